"""The demo's cell. Its kinetics are of other forms than those of `soma`."""

from jaxfit.models.channel import Channel, Gate
from jaxfit.models.compartment import Compartment
from jaxfit.models.kinetics import AlphaBeta, Rate, Tanh
from jaxfit.models.neuron import Neuron


def adapting() -> Neuron:
    """Traub and Miles's sodium and potassium currents, with an M-current; 150 pF."""
    m = AlphaBeta(Rate("linoid", 1.28, -43, 4), Rate("linoid", 1.4, -16, -5))
    h = AlphaBeta(Rate("exponential", 0.128, -39, -18), Rate("sigmoid", 4, -16, 5))
    n = AlphaBeta(Rate("linoid", 0.16, -41, 5), Rate("exponential", 0.5, -46, -40))
    p = Tanh(-35, 20, tau_width=40, tau_min=20, tau_amp=120)
    channels = [
        Channel("leak", 0.06, -70),
        Channel("na", 50, 50, [Gate("m", m, 3), Gate("h", h)]),
        Channel("k", 6, -90, [Gate("n", n, 4)]),
        Channel("km", 0.12, -90, [Gate("p", p)]),
    ]
    return Neuron("adapting", [Compartment("soma", channels, 1.0)], 15_000)
