"""What the peers share: the unit box of the free parameters, and the RVLM neuron's constants."""

import numpy as np

# Each ohmic channel's gates and their powers; `cat` is the Goldman-Hodgkin-Katz current.
CHANNELS = {"leak": {}, "nat": {"m": 3, "h": 1}, "k": {"n": 4}, "hcn": {"z": 1}}
CALCIUM_GATES = {"q": 2, "r": 1}
GATES = ("nat.m", "nat.h", "k.n", "hcn.z", "cat.q", "cat.r")
GATE_FIELDS = ("v_half", "width", "tau_width", "tau_min", "tau_amp")
INSIDE_MM, OUTSIDE_MM = 2.4e-4, 2.0
FARADAY = 96485.33212
# 2F / RT, per mV.
PER_MV = 2e-3 * FARADAY / (8.314462618 * 298.15)
# 1 nA/um2 in uA/cm2.
PER_AREA = 1e5


class Box:
    """The bounds and scales that jaxfit gets, as a map from [0, 1] to each free parameter."""

    def __init__(self, model):
        free = {name: one for name, one in model.parameters.items() if one.free}
        self.names, self.log = list(free), [one.scale == "log" for one in free.values()]
        rows = np.array([(*one.bounds, one.value) for one in free.values()], dtype=float)
        rows[self.log] = np.log(rows[self.log])
        self.low, self.span = rows[:, 0], rows[:, 1] - rows[:, 0]
        self.start = (rows[:, 2] - self.low) / self.span

    def values(self, point, math=np):
        """`math` is the module whose `exp` suits the point."""
        scaled = (low + span * point[i] for i, (low, span) in enumerate(self._ranges()))
        return {
            name: math.exp(value) if log else value
            for name, log, value in zip(self.names, self.log, scaled, strict=True)
        }

    def _ranges(self):
        return zip(self.low.tolist(), self.span.tolist(), strict=True)


def gate_curves(values, gate, v, math):
    """The steady state and the time constant."""
    v_half, width, tau_width, tau_min, tau_amp = (values[f"{gate}.{key}"] for key in GATE_FIELDS)
    bell = 1 - math.tanh((v - v_half) / tau_width) ** 2
    return (1 + math.tanh((v - v_half) / width)) / 2, tau_min + tau_amp * bell


def open_current(values, channel, v, math):
    """In uA/cm2, with every gate open."""
    if channel in CHANNELS:
        return values[f"{channel}.g"] * (v - values[f"{channel}.reversal"])
    # The offset keeps a sample of exactly 0 mV off the formula's 0/0.
    z = PER_MV * v + 1e-9
    flux = z * (INSIDE_MM - OUTSIDE_MM * math.exp(-z)) / -math.expm1(-z)
    return 2e-4 * FARADAY * values["cat.permeability"] * flux
