"""The rostral ventrolateral medulla neuron of Wells et al. (2023).

Sodium is m³h, and each time constant has its own width. The GHK current keeps the denominator that
the paper's Eq. 8 drops, with 0.24 uM inside, 2 mM outside, 298.15 K and a permeability of 1.035
um/s. The area is 29,000 um2. The bounds hold every true value, which those of Taylor et al. (2020)
do not.

The paper's wrong models ErrM1 and ErrM2 are `with_power("nat.m", 2)` and `with_power("nat.m", 1)`.
ErrM3 and ErrM4 add `load_model("ca1").channels["ka"]` to the true model and to ErrM1. Give that
channel `with_bounds({"ka.g": (0, 10)})`, so that a fit can remove it.
"""

from jaxfit.models.channel import Channel, GHKChannel
from jaxfit.models.compartment import Compartment
from jaxfit.models.library.shorthand import linear, log
from jaxfit.models.library.tanh_gates import tanh_gate
from jaxfit.models.neuron import Neuron


def rvlm() -> Neuron:
    """Rostral ventrolateral medulla neuron: NaT, K, HCN, CaT and leak (Wells et al. 2023)."""
    # fmt: off
    m = tanh_gate("m", 3, (-39.92, -49, -27), (10, 5, 32), (23.39, 5, 40),
                  (0.143, 0.02, 0.7), (1.099, 0.012, 7))
    h = tanh_gate("h", 1, (-65.37, -79, -39), (-17.65, -35, -5), (27.22, 4, 43),
                  (0.701, 0.02, 90), (12.9, 1, 470))
    n = tanh_gate("n", 4, (-34.58, -69, -21), (22.17, 5, 34), (23.58, 5, 34),
                  (1.291, 0.01, 5.4), (4.314, 0.002, 23))
    z = tanh_gate("z", 1, (-76, -90, -40), (-5.5, -30, -3), (20.27, 5, 40),
                  (6.31, 0.1, 500), (55.05, 0.1, 5000))
    q = tanh_gate("q", 2, (-65.5, -80, -35), (12.4, 5, 39), (27, 10, 57),
                  (0.719, 0.02, 2), (13.05, 0.5, 97))
    r = tanh_gate("r", 1, (-86, -100, -55), (-8.06, -34, -3), (16.71, 3, 55),
                  (28.17, 5, 190), (288.68, 0.5, 7000))
    # fmt: on
    channels = [
        Channel("leak", log(0.465, 0.01, 1), linear(-65, -110, -50)),
        Channel("nat", log(69, 10, 200), linear(41, 30, 60), [m, h]),
        Channel("k", log(6.9, 0.5, 100), linear(-100, -120, -70), [n]),
        Channel("hcn", log(0.15, 0.001, 10), linear(-43, -60, -5), [z]),
        GHKChannel("cat", log(1.035, 0.01, 80), [q, r]),
    ]
    return Neuron("rvlm", [Compartment("soma", channels, 1.0)], area=log(29000, 4000, 100000))
