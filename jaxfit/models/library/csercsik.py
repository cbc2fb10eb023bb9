"""The channel of Csercsik et al. (2012), section 4.1.1 and Appendix A.

Its gates are `Gaussian`, in which `tau_base` is the paper's c_b and `tau_peak` is c_b + c_a. That
keeps the time constant positive when c_a is negative, as in `csercsik_benchmark`, the channel of
Appendix B.
"""

from collections.abc import Sequence

from jaxfit.models.channel import Channel, Gate
from jaxfit.models.clamp_kinetics import Gaussian
from jaxfit.models.library.patch import conductance, patch
from jaxfit.models.library.shorthand import linear, log
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording


def gaussian_gate(
    name: str, v_half: float, slope: float, base: float, peak: float, v_peak: float, width: float
) -> Gate:
    """A gate with bounds that cover most voltage-gated channels."""
    kinetics = Gaussian(
        linear(v_half, -110, 50),
        log(slope, 1, 40) if slope > 0 else linear(slope, -40, -1),
        log(base, 0.05, 2000),
        log(peak, 0.05, 2000),
        linear(v_peak, -150, 80),
        log(width, 4, 400),
    )
    return Gate(name, kinetics)


def csercsik(recordings: Sequence[Recording] = ()) -> Neuron:
    """One inactivating channel with Gaussian time constants (Csercsik et al. 2012)."""
    m = gaussian_gate("m", -31.932, 13.033, 0.8, 0.8 + 8.7, -78, 34)
    h = gaussian_gate("h", -44.354, -5.139, 9, 9 + 6.9, -23, 24)
    channel = Channel("channel", conductance(0.067, recordings), -93.0, [m, h])
    return patch("csercsik", [channel], recordings)
