"""The vertebrate motoneuron of Booth et al. (1997), as in Vavoulis et al. (2012), Table 2.

The N-type current is m²h, and inward calcium current fills the pool (Eq. 40 lacks the sign). The
paper prints no reversal potentials; these are Na 55, K -80 and Ca 80 mV. Sodium activation is
instantaneous, and the dendrite's N-type gates share the soma's kinetics.

The bounds are the paper's, and what it holds fixed stays fixed until it is given bounds. A run
starts at -60 mV with settled gates.
"""

from jaxfit.models.channel import Channel, Gate
from jaxfit.models.compartment import CalciumPool, Compartment
from jaxfit.models.kinetics import Boltzmann, Hill
from jaxfit.models.library.shorthand import Range, linear, log
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter

# The soma's share of the membrane, and the coupling per area of the whole cell in mS/cm2.
_SOMA_SHARE = 0.1
_COUPLING = 0.1


def _gate(name: str, power: int, v_half: float, slope: Range, *timing: Parameter | float) -> Gate:
    return Gate(name, Boltzmann(linear(v_half, -60, -20), linear(*slope), *timing), power)


def _like_soma(name: str, power: int) -> Gate:
    """An N-type gate of the dendrite, which shares the kinetics of the soma's."""
    shared = (f"can.{name}.{field}" for field in ("v_half", "slope", "tau_min"))
    return Gate(name, Boltzmann(*shared), power)


def _pool(*sources: str) -> CalciumPool:
    # The paper's f (-a I - k Ca), with f = 0.01, a = 0.009 and k = 2.
    return CalciumPool(sources, influx=9e-5, tau=50.0, rest=0.0)


def _soma() -> Compartment:
    na_m = _gate("m", 3, -35, (7.8, 5, 25))
    na_h = _gate("h", 1, -55, (-7, -25, -5), 0.0, linear(30.3, 0.01, 70), linear(0.6, 0, 1))
    k_timing = linear(0.65, 0.01, 1), linear(6.3, 0.01, 10), linear(0.7, 0, 1)
    can_m = _gate("m", 2, -30, (5, 3, 23), linear(4, 0.01, 10))
    can_h = _gate("h", 1, -45, (-5, -23, -3), linear(40, 0.01, 70))
    channels = [
        Channel("leak", 0.51, -60.0),
        Channel("na", linear(120, 0, 150), 55.0, [na_m, na_h]),
        Channel("k", linear(100, 0, 150), -80.0, [_gate("m", 4, -28, (15, 5, 25), *k_timing)]),
        Channel("kca", linear(5, 0, 20), "k.reversal", [Gate("c", Hill(0.2))]),
        Channel("can", linear(14, 0, 20), 80.0, [can_m, can_h]),
    ]
    return Compartment("soma", channels, 1.0, _pool("can"))


def _dendrite() -> Compartment:
    cal_m = _gate("m", 1, -40, (7, 5, 25), linear(40, 0.01, 70))
    channels = [
        Channel("leak", "leak.g", "leak.reversal"),
        Channel("kca", linear(1.1, 0, 5), "k.reversal", [Gate("c", Hill("kca.c.half"))]),
        Channel("can", linear(0.3, 0, 1), "can.reversal", [_like_soma("m", 2), _like_soma("h", 1)]),
        Channel("cal", linear(0.33, 0, 1), "can.reversal", [cal_m]),
    ]
    return Compartment(
        "dendrite",
        channels,
        1.0,
        _pool("can", "cal"),
        coupling=_COUPLING / _SOMA_SHARE,
        size=(1 - _SOMA_SHARE) / _SOMA_SHARE,
    )


def motoneuron() -> Neuron:
    """Vertebrate motoneuron: soma and dendrite, each with a calcium pool (Vavoulis et al. 2012)."""
    area = log(10000, 100, 300000)
    return Neuron("motoneuron", [_soma(), _dendrite()], area=area, initial_voltage=-60.0)
