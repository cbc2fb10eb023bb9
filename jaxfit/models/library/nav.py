"""A fast sodium channel. The nominal values and the bounds are this project's own."""

from collections.abc import Sequence

from jaxfit.models.channel import Channel, Gate
from jaxfit.models.kinetics import Boltzmann
from jaxfit.models.library.patch import conductance, patch
from jaxfit.models.library.shorthand import linear, log
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording


def nav(recordings: Sequence[Recording] = ()) -> Neuron:
    """Fast sodium channel (m³h) and a leak, for voltage clamp."""
    m = Boltzmann(
        v_half=linear(-45, -80, 0),
        slope=log(9, 2, 25),
        tau_min=log(0.03, 0.003, 1),
        tau_max=log(0.6, 0.02, 20),
        delta=linear(0.5, 0, 1),
    )
    h = Boltzmann(
        v_half=linear(-70, -110, -20),
        slope=linear(-6, -20, -2),
        tau_min=log(0.3, 0.02, 5),
        tau_max=log(30, 0.5, 500),
        delta=linear(0.5, 0, 1),
    )
    gates = [Gate("m", m, power=3), Gate("h", h)]
    channels = [
        Channel("na", conductance(0.3, recordings, (0.1, 100)), linear(60, 0, 120), gates),
        Channel("leak", conductance(0.001, recordings, (1e-5, 1)), linear(0, -120, 60)),
    ]
    return patch("nav", channels, recordings)
