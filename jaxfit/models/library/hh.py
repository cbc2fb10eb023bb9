"""The Hodgkin-Huxley neuron in the form of Vavoulis et al. (2012), Table 1.

The paper's conductances are bounded below by 0; here they have a log scale and a small floor.
"""

from jaxfit.models.channel import Channel, Gate
from jaxfit.models.compartment import Compartment
from jaxfit.models.kinetics import Boltzmann
from jaxfit.models.library.shorthand import linear, log
from jaxfit.models.neuron import Neuron


def _kinetics(
    v_half: float, slope: float, tau_min: float, tau_max: float, delta: float
) -> Boltzmann:
    return Boltzmann(
        linear(v_half, -70, -30),
        linear(slope, 5, 25) if slope > 0 else linear(slope, -25, -5),
        log(tau_min, 0.008, 1),
        log(tau_max, 0.01, 20),
        linear(delta, 0, 1),
    )


def hh() -> Neuron:
    """Hodgkin-Huxley neuron with Boltzmann gates: Na, K and leak (Vavoulis et al. 2012)."""
    m = Gate("m", _kinetics(-39.6, 9.5, 0.0093, 1.0, 0.4), power=3)
    h = Gate("h", _kinetics(-62.2, -7.1, 0.4, 16.1, 0.4))
    n = Gate("n", _kinetics(-51.5, 16.4, 0.5, 8.9, 0.8), power=4)
    # The paper's conductances run from 0; a log scale needs a floor.
    channels = [
        Channel("leak", log(0.3, 0.01, 150), linear(-54.4, -100, 0)),
        Channel("na", log(120, 0.1, 150), linear(55, 0, 100), [m, h]),
        Channel("k", log(36, 0.1, 150), linear(-77, -100, 0), [n]),
    ]
    soma = Compartment("soma", channels, 1.0)
    return Neuron("hh", [soma], area=log(10000, 100, 300000), initial_voltage=-65.0)
