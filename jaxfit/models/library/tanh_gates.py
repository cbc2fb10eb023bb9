"""A gate with a bell-shaped time constant, written as one row of a table."""

from jaxfit.models.channel import Gate
from jaxfit.models.kinetics import Tanh
from jaxfit.models.library.shorthand import Range, linear, log


def tanh_gate(name: str, power: int, *ranges: Range) -> Gate:
    """The ranges are those of v_half, width, tau_width, tau_min and tau_amp."""
    v_half, width, tau_width, tau_min, tau_amp = ranges
    kinetics = Tanh(
        linear(*v_half), linear(*width), linear(*tau_width), log(*tau_min), log(*tau_amp)
    )
    return Gate(name, kinetics, power)
