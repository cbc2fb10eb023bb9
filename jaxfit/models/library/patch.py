"""What the single-channel models share: their units and size follow the recorded current."""

from collections.abc import Sequence

import numpy as np

from jaxfit.models.channel import Channel
from jaxfit.models.compartment import Compartment
from jaxfit.models.library.shorthand import log
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter
from jaxfit.recordings import Recording

# In mV: a typical driving force, which turns a current into the size of a conductance.
_DRIVE = 50.0


def patch(name: str, channels: Sequence[Channel], recordings: Sequence[Recording]) -> Neuron:
    """Channels on a whole-cell membrane; on a per-area one if the current is a density."""
    if recordings and recordings[0].current_unit == "uA/cm2":
        return Neuron(name, [Compartment("soma", channels, 1.0)])
    return Neuron(name, [Compartment("soma", channels, 0.01)], units="whole-cell")


def conductance(
    value: float, recordings: Sequence[Recording], shares: tuple[float, float] = (0.1, 1000.0)
) -> Parameter:
    """A conductance bounded by these multiples of the largest one that the recordings show."""
    currents = [
        sweep.current if sweep.mask is None else sweep.current[~sweep.mask]
        for one in recordings
        for sweep in one.sweeps
        if one.clamp == "voltage" and sweep.current is not None
    ]
    peak = max((np.nanmax(np.abs(row), initial=0.0) for row in currents), default=0.0)
    if not 0 < peak < np.inf:
        return log(value, value / 100, value * 100)
    low, high = (float(f"{share * peak / _DRIVE:.2g}") for share in shares)
    return log(float(np.clip(value, low, high)), low, high)
