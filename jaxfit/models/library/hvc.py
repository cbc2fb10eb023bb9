"""The songbird HVC neuron that Nogaret (2022) outlines, after Meliza et al. (2014).

The review names the channels and the shapes of their time constants. The equations, values and
bounds are this project's own.

Both calcium currents are Goldman-Hodgkin-Katz currents. The gate `k2.h` is `Rectifying`, and
`cat.h` is `BiExponential`.
"""

from jaxfit.models.asymmetric_kinetics import BiExponential, Rectifying
from jaxfit.models.channel import Channel, Gate, GHKChannel
from jaxfit.models.compartment import Compartment
from jaxfit.models.library.shorthand import linear, log
from jaxfit.models.library.tanh_gates import tanh_gate
from jaxfit.models.neuron import Neuron


def hvc() -> Neuron:
    """Songbird HVC neuron: NaT, NaP, K1, K2, K3, CaL, CaT, HCN and leak (Nogaret 2022)."""
    # fmt: off
    nat_m = tanh_gate("m", 3, (-36, -45, -15), (15, 5, 35), (26, 8, 60),
                      (0.04, 0.02, 0.4), (0.16, 0.05, 2))
    nat_h = tanh_gate("h", 1, (-50, -75, -38), (-12, -30, -5), (20, 8, 60),
                      (0.35, 0.15, 3), (5.5, 2, 60))
    nap_m = tanh_gate("m", 1, (-47, -58, -20), (10, 4, 25), (22, 8, 60),
                      (0.3, 0.02, 1.5), (1.1, 0.1, 5))
    k1_m = tanh_gate("m", 4, (-29, -45, 5), (25, 12, 55), (43, 8, 60),
                     (0.5, 0.05, 2), (2.4, 0.2, 12))
    k2_m = tanh_gate("m", 4, (-52, -68, -15), (22, 8, 50), (27, 8, 60),
                     (0.9, 0.05, 3), (2.8, 0.2, 12))
    k3_m = tanh_gate("m", 1, (-35, -60, -20), (14, 5, 35), (25, 8, 60),
                     (13, 1, 40), (42, 3, 200))
    cal_m = tanh_gate("m", 2, (-23, -40, 10), (14, 5, 35), (24, 8, 60),
                      (1.1, 0.1, 3), (2.9, 0.2, 10))
    cat_m = tanh_gate("m", 2, (-61, -75, -35), (12, 5, 30), (25, 8, 60),
                      (1.1, 0.1, 4), (5.5, 0.5, 20))
    hcn_h = tanh_gate("h", 1, (-77, -110, -62), (-13, -30, -5), (24, 8, 60),
                      (14, 1, 60), (60, 10, 1500))
    k2_h = Rectifying(linear(-74, -90, -40), linear(-13, -30, -5), linear(23, 8, 60),
                      log(12, 1, 40), log(70, 5, 250), linear(19, 0, 30))
    cat_h = BiExponential(linear(-81, -95, -55), linear(-10, -25, -4), linear(35, 5, 50),
                          linear(12, 5, 50), log(18, 2, 50), log(110, 10, 400))
    # fmt: on
    channels = [
        Channel("leak", log(0.11, 0.005, 0.6), linear(-80, -100, -50)),
        Channel("nat", log(75, 5, 300), linear(50, 20, 65), [nat_m, nat_h]),
        Channel("nap", log(0.06, 0.002, 0.4), "nat.reversal", [nap_m]),
        Channel("k1", log(27, 1, 150), linear(-86, -110, -70), [k1_m]),
        Channel("k2", log(5, 0.05, 50), "k1.reversal", [k2_m, Gate("h", k2_h)]),
        Channel("k3", log(0.9, 0.01, 5), "k1.reversal", [k3_m]),
        GHKChannel("cal", log(1.2, 0.01, 10), [cal_m]),
        GHKChannel("cat", log(0.5, 0.01, 4), [cat_m, Gate("h", cat_h)]),
        Channel("hcn", log(0.14, 0.002, 2), linear(-39, -50, -15), [hcn_h]),
    ]
    return Neuron("hvc", [Compartment("soma", channels, 1.0)], area=log(6500, 1000, 100000))
