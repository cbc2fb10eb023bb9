"""The B4 motoneuron of the pond snail, from Vavoulis et al. (2012), Table 3.

The table's conductances are read as mS/uF and multiplied by the capacitance, 2.89 nF. Sodium
activation is instantaneous. The bounds are the paper's, and a run starts at -65 mV with settled
gates.
"""

from jaxfit.models.channel import Channel, Gate
from jaxfit.models.compartment import Compartment
from jaxfit.models.kinetics import Boltzmann
from jaxfit.models.library.shorthand import linear
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter

_CAPACITANCE_NF = 2.89


def _gate(name: str, power: int, v_half: float, slope: float, tau_max: float | None = None) -> Gate:
    curve = linear(v_half, -70, 0), linear(slope, 5, 25) if slope > 0 else linear(slope, -25, -5)
    timing = () if tau_max is None else (0.0, linear(tau_max, 0.01, 60), 0.5)
    return Gate(name, Boltzmann(*curve, *timing), power)


def _conductance(per_capacitance: float) -> Parameter:
    """In uS, from the paper's figure, which is in mS/uF."""
    return linear(round(per_capacitance * _CAPACITANCE_NF, 6), 0, round(60 * _CAPACITANCE_NF, 6))


def b4() -> Neuron:
    """Pond snail B4 motoneuron, whole-cell: Na, K, A-type and leak (Vavoulis et al. 2012)."""
    sodium = [_gate("m", 3, -25.1, 6.6), _gate("h", 1, -24.1, -6.5, 22.9)]
    transient = [_gate("m", 4, -10.2, 6.8, 29.5), _gate("h", 1, -53.6, -20.1, 49.9)]
    channels = [
        Channel("leak", 0.11, -65.0),
        Channel("na", _conductance(24.9), 35.0, sodium),
        Channel("k", _conductance(21.5), -67.0, [_gate("m", 4, -23.1, 11.0, 32.0)]),
        Channel("ka", _conductance(23.3), "k.reversal", transient),
    ]
    soma = Compartment("soma", channels, _CAPACITANCE_NF)
    return Neuron("b4", [soma], units="whole-cell", initial_voltage=-65.0)
