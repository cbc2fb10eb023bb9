"""The benchmark of Csercsik et al. (2012), Appendix B, which they took from Lee et al. (2006)."""

from collections.abc import Sequence

from jaxfit.models.channel import Channel
from jaxfit.models.library.csercsik import gaussian_gate
from jaxfit.models.library.patch import conductance, patch
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording


def csercsik_benchmark(recordings: Sequence[Recording] = ()) -> Neuron:
    """The channel on which Csercsik et al. (2012) compare voltage-clamp methods."""
    m = gaussian_gate("m", 10, 10, 2.5, 2.5 + 3, -10, 20)
    h = gaussian_gate("h", -10, -10, 105, 105 - 45, 5, 160)
    channel = Channel("channel", conductance(0.5, recordings), 0.0, [m, h])
    return patch("csercsik_benchmark", [channel], recordings)
