"""The hERG model of Beattie et al. (2018), at Clerx et al.'s (2019) sine-wave fit of cell 5."""

import math
from collections.abc import Sequence

from jaxfit.models.channel import FARADAY, GAS_CONSTANT, Channel, Gate
from jaxfit.models.clamp_kinetics import ActivationRates, InactivationRates
from jaxfit.models.library.patch import conductance, patch
from jaxfit.models.library.shorthand import log
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter
from jaxfit.recordings import Recording

# Nernst, for 4 mM outside and 130 mM inside at 21.4 °C.
_POTASSIUM_REVERSAL = 1e3 * GAS_CONSTANT * (273.15 + 21.4) / FARADAY * math.log(4 / 130)


def _rate(at_zero: float, per_mv: float) -> tuple[Parameter, Parameter]:
    return log(at_zero, 1e-7, 10), log(per_mv, 1e-3, 0.4)


def herg(recordings: Sequence[Recording] = ()) -> Neuron:
    """hERG potassium channel with exponential rates p1 to p8 (Beattie et al. 2018)."""
    a = Gate("a", ActivationRates(*_rate(2.2602e-4, 6.9926e-2), *_rate(3.4490e-5, 5.4614e-2)))
    r = Gate("r", InactivationRates(*_rate(8.7332e-2, 8.9333e-3), *_rate(5.1497e-3, 3.1560e-2)))
    channel = Channel("herg", conductance(0.15243, recordings), _POTASSIUM_REVERSAL, [a, r])
    return patch("herg", [channel], recordings)
