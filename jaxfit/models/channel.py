"""Gates, and the channels made of them."""

import abc
import re
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit.errors import InputError
from jaxfit.models.kinetics import Kinetics, check_exponent
from jaxfit.models.parameter import Parameter, parameter_field
from jaxfit.models.special import exprel

FARADAY = 96485.33212
GAS_CONSTANT = 8.314462618


class Gate(eqx.Module):
    """One gating variable. It enters its channel's open fraction raised to `power`."""

    name: str = eqx.field(static=True)
    kinetics: Kinetics
    power: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        check_exponent(f"power of gate {self.name!r}", self.power)


class AbstractChannel(eqx.Module):
    """A current, outward positive: open fraction × conductance(V) × (V - reversal)."""

    kind: ClassVar[str]
    # The field that scales the whole current.
    strength: ClassVar[str]
    name: eqx.AbstractVar[str]
    gates: eqx.AbstractVar[tuple[Gate, ...]]

    def __check_init__(self) -> None:
        check_names("gate", self.gates)

    @abc.abstractmethod
    def open_conductance(self, v: Array) -> Array:
        """The chord conductance with all gates open."""

    @abc.abstractmethod
    def reversal_potential(self) -> Array: ...


class Channel(AbstractChannel):
    """An ohmic channel. Without gates it is a leak."""

    kind: ClassVar[str] = "ohmic"
    strength: ClassVar[str] = "g"
    name: str = eqx.field(static=True)
    g: Parameter = parameter_field("mS/cm2", "non-negative")
    reversal: Parameter = parameter_field("mV")
    gates: tuple[Gate, ...] = eqx.field(converter=tuple, default=())

    def open_conductance(self, v: Array) -> Array:
        return self.g.value

    def reversal_potential(self) -> Array:
        return self.reversal.value


class GHKChannel(AbstractChannel):
    """A Goldman-Hodgkin-Katz current between fixed concentrations, in a per-area model."""

    kind: ClassVar[str] = "ghk"
    strength: ClassVar[str] = "permeability"
    name: str = eqx.field(static=True)
    permeability: Parameter = parameter_field("um/s", "non-negative")
    gates: tuple[Gate, ...] = eqx.field(converter=tuple, default=())
    inside_mM: float = eqx.field(static=True, default=2.4e-4)
    outside_mM: float = eqx.field(static=True, default=2.0)
    valence: int = eqx.field(static=True, default=2)
    kelvin: float = eqx.field(static=True, default=298.15)

    def __check_init__(self) -> None:
        sizes = (self.inside_mM, self.outside_mM, self.kelvin)
        positive = all(isinstance(size, int | float) and 0 < size < 1e4 for size in sizes)
        if not positive or self.valence not in (-2, -1, 1, 2, 3):
            raise InputError(
                f"Channel {self.name!r} needs positive inside_mM, outside_mM and kelvin, "
                "and a valence of -2, -1, 1, 2 or 3; correct them."
            )

    @property
    def thermal_voltage(self) -> float:
        """RT / zF, in mV."""
        return 1e3 * GAS_CONSTANT * self.kelvin / (self.valence * FARADAY)

    def open_conductance(self, v: Array) -> Array:
        # The exact GHK flux over (V - reversal); both of its 0/0 points cancel inside exprel.
        v = jnp.clip(v, -1e3, 1e3)
        per_mv = 1 / self.thermal_voltage
        rectification = exprel((self.reversal_potential() - v) * per_mv) / exprel(-v * per_mv)
        # um/s × mM × C/mol is 1e-4 uA/cm2.
        flux = 1e-4 * self.permeability.value * self.inside_mM * self.valence * FARADAY
        return flux * per_mv * rectification

    def reversal_potential(self) -> Array:
        return self.thermal_voltage * jnp.log(self.outside_mM / self.inside_mM)


CHANNELS: dict[str, type[AbstractChannel]] = {cls.kind: cls for cls in (Channel, GHKChannel)}


def check_names(what: str, parts: Iterable[Any]) -> None:
    """Names become parameter names, CSV headers and exported code, so they stay plain."""
    seen = set()
    for name in (part.name for part in parts):
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
            raise InputError(
                f"The {what} name {name!r} cannot be used; start with a letter and use up to 32 "
                "letters, digits and underscores."
            )
        if name.lower() in seen:
            raise InputError(f"Two {what}s are named {name!r}; rename one.")
        seen.add(name.lower())
