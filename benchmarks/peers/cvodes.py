"""Both models in Myokit, compiled to C and solved by CVODES: the simulator of PINTS's users.

It needs a C compiler and SUNDIALS (`libsundials-dev` on Debian).
"""

import time

import myokit
import numpy as np

from peers.common import FARADAY, GATES, INSIDE_MM, OUTSIDE_MM, PER_AREA, PER_MV, Box

_RVLM = f"""
v = {PER_AREA} * pace / area - ohmic - cat
ohmic = leak_g * (V - leak_reversal) + nat_g * nat_m^3 * nat_h * (V - nat_reversal) + potassium
potassium = k_g * k_n^4 * (V - k_reversal) + hcn_g * hcn_z * (V - hcn_reversal)
z = {PER_MV} * V + 1e-9
flux = z * ({INSIDE_MM} - {OUTSIDE_MM} * exp(-z)) / (1 - exp(-z))
cat = {2e-4 * FARADAY} * cat_permeability * cat_q^2 * cat_r * flux
dot(V) = v
"""
_GATE = """
X_steady = 1 / (1 + exp(-2 * (V - X_v_half) / X_width))
X_side = 1 / (1 + exp(-2 * (V - X_v_half) / X_tau_width))
dot(X) = (X_steady - X) / (X_tau_min + 4 * X_tau_amp * X_side * (1 - X_side))
"""
# From 3000.1 to 6500.1 ms the command is the sum of sines of Beattie et al. (2018).
_HERG = """
s = time - 2500.1
V = if(pace < 1000, pace, -30 + 54 * sin(0.007 * s) + 26 * sin(0.037 * s) + 10 * sin(0.19 * s))
dot(a) = herg_a_p1 * exp(herg_a_p2 * V) * (1 - a) - herg_a_p3 * exp(-herg_a_p4 * V) * a
dot(r) = herg_r_p7 * exp(-herg_r_p8 * V) * (1 - r) - herg_r_p5 * exp(herg_r_p6 * V) * r
"""
_SINES_MS, _SINES = (3000.1, 6500.1), 1000.0
# Per ms. A faster rate between -120 and 60 mV is implausible and stiff, so it is not simulated.
_FASTEST_RATE = 1000.0


class Misses:
    """The model's response less the data, at a point of the unit box; NaN where it fails."""

    def __init__(self, trial, tolerance=1e-8):
        began = time.perf_counter()
        (self.sweep,), self.box = trial.recording.sweeps, Box(trial.model)
        self._herg = trial.recording.clamp == "voltage"
        self._kept = np.ones(len(self.sweep), bool) if self.sweep.mask is None else ~self.sweep.mask
        gates = [gate.replace(".", "_") for gate in GATES]
        if self._herg:
            self._reversal = trial.model.values["herg.reversal"]
            sines = (self.sweep.time > _SINES_MS[0] - 1e-6) & (
                self.sweep.time < _SINES_MS[1] - 1e-6
            )
            text, states, levels = _HERG, ["a", "r"], np.where(sines, _SINES, self.sweep.voltage)
        else:
            text = _RVLM + "".join(_GATE.replace("X", gate) for gate in gates)
            states, levels = ["V", *gates], self.sweep.current
        self._simulation = myokit.Simulation(
            _model(text, states, self.box.names), _protocol(levels, self.sweep.dt)
        )
        self._simulation.set_tolerance(tolerance, tolerance)
        trial.compilation.append(time.perf_counter() - began)

    def __call__(self, point):
        values = self.box.values(point)
        try:
            return (self._current(values) if self._herg else self._voltage(values))[self._kept]
        except (myokit.SimulationError, ArithmeticError):
            return np.full(self._kept.sum(), np.nan)

    def _run(self, values, state, *logged):
        self._simulation.reset()
        self._simulation.set_state(state)
        for name, value in values.items():
            self._simulation.set_constant(f"c.{name.replace('.', '_')}", value)
        names, time = [f"c.{name}" for name in logged], self.sweep.time
        log = self._simulation.run(time[-1] + self.sweep.dt, log=names, log_times=time)
        return [np.asarray(log[name]) for name in names]

    def _voltage(self, values):
        first = self.sweep.voltage[0]
        gates = [np.tanh((first - values[f"{g}.v_half"]) / values[f"{g}.width"]) for g in GATES]
        return self._run(values, [first, *(1 + np.array(gates)) / 2], "V")[0] - self.sweep.voltage

    def _current(self, values):
        p = np.array([value for name, value in values.items() if name != "herg.g"])
        if max(p[::2] * np.exp(p[1::2] * [60, 120, 60, 120])) > _FASTEST_RATE:
            raise OverflowError
        k1, k2, k3, k4 = p[::2] * np.exp(p[1::2] * [1, -1, 1, -1] * self.sweep.voltage[0])
        a, r = self._run(values, [k1 / (k1 + k2), k4 / (k3 + k4)], "a", "r")
        return values["herg.g"] * a * r * (self.sweep.voltage - self._reversal) - self.sweep.current


def _model(equations, states, parameters):
    lines = ["[[model]]", *(f"c.{state} = 0" for state in states), "[c]"]
    lines += ["time = 0 bind time", "pace = 0 bind pace"]
    lines += [f"{name.replace('.', '_')} = 1" for name in parameters]
    return myokit.parse_model("\n".join(lines) + equations)


def _protocol(levels, dt):
    """An event for each level, so that the solver restarts at every jump."""
    protocol, starts = myokit.Protocol(), np.r_[0, np.flatnonzero(np.diff(levels)) + 1]
    for level, length in zip(levels[starts], np.diff(np.r_[starts, len(levels)]), strict=True):
        protocol.add_step(level, length * dt)
    return protocol
