"""The hippocampal CA1 neuron of Wells et al. (2023), Appendix B.

The paper gives the equations only. The values and bounds are this project's own.

They are plausible, but not measured from a cell. NaT is m³h. Both BK gates are `CalciumShifted`,
which mends the paper's misplaced brackets, and SK's is `CalciumTanh`. The pool has a time constant
of its own, apart from that of BK inactivation. Its influx is the printed 1/4w with w = 1 um, taken
as 0.25 uM cm2/nC.
"""

from jaxfit.models.calcium_kinetics import CalciumShifted, CalciumTanh
from jaxfit.models.channel import Channel, Gate
from jaxfit.models.compartment import CalciumPool, Compartment
from jaxfit.models.library.shorthand import linear, log
from jaxfit.models.library.tanh_gates import tanh_gate
from jaxfit.models.neuron import Neuron

# The paper's 1 / 4w, for a shell of w = 1 um.
_INFLUX = 0.25


def ca1() -> Neuron:
    """Hippocampal CA1 neuron: nine channels, with a calcium pool, BK and SK (Wells et al. 2023)."""
    # fmt: off
    nat_m = tanh_gate("m", 3, (-37, -45, -20), (14, 8, 30), (34, 10, 45),
                      (0.04, 0.02, 0.3), (0.22, 0.03, 0.5))
    nat_h = tanh_gate("h", 1, (-50, -75, -40), (-13, -30, -6), (21, 10, 50),
                      (0.3, 0.15, 2), (9, 1, 25))
    nap_m = tanh_gate("m", 1, (-49, -70, -40), (9, 5, 20), (18, 10, 50),
                      (0.4, 0.05, 1), (1.7, 0.2, 4))
    k_n = tanh_gate("n", 4, (-34, -45, -5), (27, 10, 35), (39, 10, 50),
                    (0.5, 0.25, 2.5), (3.6, 0.5, 8))
    ka_a = tanh_gate("a", 1, (-21, -50, -10), (19, 10, 40), (24, 10, 50),
                     (0.6, 0.1, 1.5), (2.2, 0.3, 5))
    ka_b = tanh_gate("b", 1, (-69, -90, -60), (-13, -30, -6), (38, 10, 50),
                     (11, 2, 20), (16, 8, 80))
    ca_m = tanh_gate("m", 2, (-26, -35, 0), (14, 7, 30), (21, 10, 50),
                     (0.3, 0.15, 1.5), (0.9, 0.4, 4))
    ca_h = tanh_gate("h", 1, (-42, -65, -30), (-22, -30, -6), (37, 10, 50),
                     (9, 5, 60), (75, 10, 150))
    hcn_z = tanh_gate("z", 1, (-83, -92, -60), (-13, -30, -6), (22, 10, 50),
                      (14, 2, 30), (66, 10, 150))
    # fmt: on
    bk_m = Gate("m", CalciumShifted(linear(-23, -40, 20), linear(22, 10, 50)), 2)
    bk_h = Gate("h", CalciumShifted(linear(-49, -70, -10), linear(-38, -50, -10), log(7, 3, 40)))
    sk_c = Gate("c", CalciumTanh(linear(0.62, 0.2, 0.8), linear(0.37, 0.1, 0.5)))
    channels = [
        Channel("leak", log(0.08, 0.01, 0.2), linear(-73, -85, -50)),
        Channel("nat", log(55, 10, 120), linear(48, 40, 65), [nat_m, nat_h]),
        Channel("nap", log(0.1, 0.01, 0.3), "nat.reversal", [nap_m]),
        Channel("k", log(13, 1, 40), linear(-85, -105, -75), [k_n]),
        Channel("ka", log(3, 0.2, 10), "k.reversal", [ka_a, ka_b]),
        Channel("ca", log(0.045, 0.015, 0.4), linear(124, 90, 140), [ca_m, ca_h]),
        Channel("bk", log(3.2, 0.2, 10), "k.reversal", [bk_m, bk_h]),
        Channel("sk", log(0.25, 0.02, 0.6), "k.reversal", [sk_c]),
        Channel("hcn", log(0.13, 0.01, 0.4), linear(-29, -50, -20), [hcn_z]),
    ]
    pool = CalciumPool(["ca"], _INFLUX, log(24, 4, 60), linear(0.05, 0.02, 0.12))
    return Neuron("ca1", [Compartment("soma", channels, 1.0, pool)], area=log(13000, 4000, 100000))
