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
# In uM. It keeps a Nernst potential finite in an empty pool.
_LEAST_CALCIUM = 1e-6


class Gate(eqx.Module):
    """One gating variable. It enters its channel's open fraction raised to `power`.

    `v_shift` moves its curves to higher voltages, and `time_scale` multiplies its time constants.
    Its kinetics hold at `q10_celsius`, and are `q10` times faster for each 10 degrees above that.
    """

    name: str = eqx.field(static=True)
    kinetics: Kinetics
    power: int = eqx.field(static=True, default=1)
    v_shift: Parameter | None = parameter_field("mV", optional=True)
    time_scale: Parameter | None = parameter_field("", "positive", optional=True)
    q10: float | None = eqx.field(static=True, default=None)
    q10_celsius: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_exponent(f"power of gate {self.name!r}", self.power)
        if (self.q10 is None) != (self.q10_celsius is None):
            raise InputError(
                f"Gate {self.name!r} needs both q10 and q10_celsius, the temperature at which its "
                "kinetics hold; add the other."
            )
        if self.q10 is not None and not (isinstance(self.q10, int | float) and 0 < self.q10 <= 100):
            raise InputError(f"The q10 is {self.q10!r}; give a factor up to 100, such as 3.")
        check_celsius(self.q10_celsius)


class AbstractChannel(eqx.Module):
    """A current, outward positive: open fraction × conductance(V) × (V - reversal)."""

    kind: ClassVar[str]
    # The field that scales the whole current.
    strength: ClassVar[str]
    name: eqx.AbstractVar[str]
    gates: eqx.AbstractVar[tuple[Gate, ...]]

    def __check_init__(self) -> None:
        check_names("gate", self.gates)

    @property
    def uses_calcium(self) -> bool:
        """Whether calcium opens or closes any of its gates."""
        return any(gate.kinetics.uses_calcium for gate in self.gates)

    @abc.abstractmethod
    def open_conductance(self, v: Array) -> Array:
        """The chord conductance with all gates open."""

    @abc.abstractmethod
    def reversal_potential(self, calcium: Any = None) -> Array:
        """In mV. `calcium` is that of the compartment's pool, in uM."""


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

    def reversal_potential(self, calcium: Any = None) -> Array:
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

    def reversal_potential(self, calcium: Any = None) -> Array:
        return self.thermal_voltage * jnp.log(self.outside_mM / self.inside_mM)


class NernstChannel(AbstractChannel):
    """An ohmic calcium channel whose reversal potential follows its compartment's pool.

    It is at the model's temperature, unless it has a `kelvin` of its own.

    E = RT/2F ln(`outside_mM` / Ca). In a model file it is a channel with `reversal = "nernst"`.
    """

    kind: ClassVar[str] = "nernst"
    strength: ClassVar[str] = "g"
    name: str = eqx.field(static=True)
    g: Parameter = parameter_field("mS/cm2", "non-negative")
    gates: tuple[Gate, ...] = eqx.field(converter=tuple, default=())
    outside_mM: float = eqx.field(static=True, default=2.0)
    kelvin: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        sizes = (self.outside_mM, 1 if self.kelvin is None else self.kelvin)
        if not all(isinstance(size, int | float) and 0 < size < 1e4 for size in sizes):
            raise InputError(
                f"Channel {self.name!r} needs positive outside_mM and kelvin; correct them."
            )

    @property
    def thermal_voltage(self) -> float:
        """RT / 2F, in mV."""
        assert self.kelvin is not None
        return 1e3 * GAS_CONSTANT * self.kelvin / (2 * FARADAY)

    def open_conductance(self, v: Array) -> Array:
        return self.g.value

    def reversal_potential(self, calcium: Any = None) -> Array:
        inside = jnp.maximum(jnp.abs(calcium), _LEAST_CALCIUM)
        return self.thermal_voltage * jnp.log(1e3 * self.outside_mM / inside)


CHANNELS: dict[str, type[AbstractChannel]] = {
    cls.kind: cls for cls in (Channel, GHKChannel, NernstChannel)
}


def check_celsius(celsius: object) -> None:
    is_number = isinstance(celsius, int | float) and not isinstance(celsius, bool)
    if celsius is not None and not (is_number and -10 <= celsius <= 60):  # type: ignore[operator]
        raise InputError(
            f"The temperature is {celsius!r}; give it in degrees Celsius, from -10 to 60."
        )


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
