"""Standard experiments on a model, so that what they measure means the same in every fit.

docs/reference/results.md defines each measure. The currents of the steps are found once, for one
model. The measures are then smooth in the parameters nearby, and so have derivatives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.analysis.current_classes import CLASSES, channel_roles, class_charges, spike_phase
from jaxfit.analysis.membrane import membrane_at
from jaxfit.analysis.waveform import Waveform, clamped_currents, stretch_from
from jaxfit.models.equations import Equations, State
from jaxfit.recordings import find_spikes
from jaxfit.simulation.free_run import free_run
from jaxfit.simulation.lasting import lasting_states
from jaxfit.simulation.steady import resting_state, state_at

Measures = dict[str, np.ndarray]
# In ms: a step's length, and its samples.
_STEP, _SAMPLE = 500.0, 0.125
# In mV: the deflection that gives the input resistance, where a cell that fires at rest is held,
# and the range over which the sag's conductance opens.
_DEFLECTION, _HELD, _SAG_FROM, _SAG_TO = -10.0, -70.0, -60.0, -90.0
_BISECTIONS = 10
# In rheobases: a step that nearly fires, and one that fires.
_NEARLY, _FIRING = 0.95, 1.5
# In ms: the most that follows the first spike.
_AFTER_SPIKE = 100.0


class Protocol(NamedTuple):
    """What the recording allows, in its own unit of current."""

    holding: np.ndarray
    # Counted from the holding current. No experiment goes beyond it.
    strongest: float
    # Whether the cell fired at all, and whether it did so unprompted.
    fires: bool
    fires_at_rest: bool


class Experiments:
    def __init__(self, equations: Equations, values: np.ndarray, protocol: Protocol):
        self._equations, self._values, self._base = equations, values, protocol.holding
        self._roles = channel_roles(equations, values)
        (lasting,) = lasting_states(equations, jnp.asarray(values), [protocol.holding])
        self._rests = not protocol.fires_at_rest and np.allclose(
            lasting.core, self._rest(values).core
        )
        if not self._rests:
            self._base = self._holding_at(_HELD)
        rest = self._rest(values)
        self._test = _DEFLECTION * membrane_at(equations, values, rest).input_conductances().sum()
        self._test *= _DEFLECTION / np.diff(self._response(values, rest, self._test)[[0, -1]])[0]
        strongest = protocol.strongest + protocol.holding[0] - self._base[0]
        self._rheobase = self._find_rheobase(rest, strongest) if protocol.fires else None
        self._waveform = None
        if self._rheobase is not None:
            self._waveform = self._first_interval(rest, min(_FIRING * self._rheobase, strongest))

    def measure(self, nearby: Sequence[np.ndarray] = ()) -> Measures:
        """Each measure, for the model and then for each of these sets of all its parameters."""
        sets = np.array([self._values, *nearby])
        each = parallel_map(self._below_threshold, sets)
        found = {name: np.array([one[name] for one in each]) for name in each[0]}
        factors, hump = found.pop("factors"), found.pop("hump", None)
        if hump is not None and self._rheobase:
            # Just below the rheobase, the highest voltage tells how far off it is.
            weaker = 0.999 * _NEARLY * self._rheobase
            drop = hump[0] - self._response(sets[0], self._rest(sets[0]), weaker).max()
            slope = 0.001 * _NEARLY * self._rheobase / drop
            found["rheobase"] = self._rheobase - slope * (hump - hump[0])
        if self._waveform is not None:
            found |= self._while_firing(self._waveform, sets, factors)
        return found

    def _below_threshold(self, values: np.ndarray) -> dict[str, float | np.ndarray]:
        equations, rest = self._equations, self._rest(values)
        membrane, voltage = (
            membrane_at(equations, values, rest),
            self._response(values, rest, self._test),
        )
        deflection = voltage[0] - voltage
        level = (1 - 1 / np.e) * deflection.max()
        reached = max(int(np.argmax(deflection >= level)), 1)
        rise = np.interp(level, deflection[reached - 1 : reached + 1], [reached - 1, reached])
        opened = [
            membrane_at(equations, values, state_at(equations, values, np.float64(v), self._base))
            for v in (_SAG_FROM, _SAG_TO)
        ]
        found = {
            "factors": membrane.factors,
            "capacitance": membrane.capacitance(),
            "input_resistance": -deflection[-1] / self._test,
            "time_constant": _SAMPLE * rise,
            "passive_conductance": membrane.input_conductances() @ self._roles.passive,
            "sag_conductance": (opened[1].conductances - opened[0].conductances) @ self._roles.sag,
        }
        if self._rests:
            found["rest"] = voltage[0]
            if self._rheobase:
                found["hump"] = self._response(values, rest, _NEARLY * self._rheobase).max()
        return found

    def _while_firing(self, waveform: Waveform, sets: np.ndarray, factors: np.ndarray) -> Measures:
        in_spike = spike_phase(waveform)
        dt = waveform.dt * np.logical_or.accumulate(in_spike)
        parts = [
            class_charges(currents, dt, in_spike, self._roles)
            for currents in clamped_currents(waveform, sets)
        ]
        charges = dict(zip(CLASSES, (np.concatenate(parts, -1) * factors.T).sum(1), strict=True))
        found = {f"{name}_charge": charges[name] for name in CLASSES[:2]}
        if between := dt @ ~in_spike:
            found |= {f"{name}_current": charges[name] / between for name in CLASSES[2:4]}
        return found

    def _rest(self, values: np.ndarray) -> State:
        return resting_state(self._equations, values, self._base)

    def _holding_at(self, voltage: float) -> np.ndarray:
        equations, values, holding = self._equations, self._values, self._base.copy()
        held = state_at(equations, values, np.float64(voltage), holding)
        conductance = membrane_at(equations, values, held).input_conductances().sum()
        low, high = holding[0] + conductance * np.array([-200.0, 30.0])
        for _ in range(_BISECTIONS + 2):
            holding[0] = (low + high) / 2
            above = resting_state(equations, values, holding).core[0] > voltage
            low, high = (low, holding[0]) if above else (holding[0], high)
        holding[0] = low
        return holding

    def _drive(self, current: float, count: int) -> np.ndarray:
        return np.tile(self._base + current * (np.arange(len(self._base)) == 0), (count, 1))

    def _response(self, values: np.ndarray, rest: State, current: float) -> np.ndarray:
        drive = self._drive(current, round(_STEP / _SAMPLE) + 1)
        run = free_run(self._equations, jnp.asarray(values), rest, drive, _SAMPLE, _SAMPLE)
        return np.asarray(run.core[:, 0])

    def _find_rheobase(self, rest: State, strongest: float) -> float | None:
        def fires(current: float) -> bool:
            return len(find_spikes(self._response(self._values, rest, current), _SAMPLE)) > 0

        if strongest <= 0 or not fires(strongest):
            return None
        low, high = np.log(strongest) + np.array([-5.0, 0.0])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if fires(np.exp(middle)) else (middle, high)
        return float(np.exp(high))

    def _first_interval(self, rest: State, current: float) -> Waveform | None:
        """From the step's onset until just before its second spike."""
        peaks = _SAMPLE * find_spikes(self._response(self._values, rest, current), _SAMPLE)
        if not len(peaks):
            return None
        end = peaks[0] + max(0.9 * np.diff(peaks[:2]).min(initial=_AFTER_SPIKE / 0.9) - 1, 7.5)
        drive = self._drive(current, round(end / _SAMPLE))
        stretch = stretch_from(self._equations, self._values, rest, drive, _SAMPLE)
        return Waveform(self._equations, self._values, (stretch,)) if len(stretch.peaks) else None
