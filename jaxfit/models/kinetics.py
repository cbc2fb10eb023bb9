"""How a gate's steady state and time constant depend on voltage and calcium."""

import abc
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.parameter import Parameter, parameter_field
from jaxfit.models.special import bounded_exp, exprel, logistic

KINETICS: dict[str, type["Kinetics"]] = {}


class Kinetics(eqx.Module):
    """A gate relaxes to `steady_state` with `time_constant`: dx/dt = (steady - x) / tau.

    A subclass declares its fields with `parameter_field`, reads them as `self.name.value`, and
    works elementwise. Its `kind` names it in model files.

    Files and results that use a subclass load wherever it has been defined.
    """

    kind: ClassVar[str]
    uses_calcium: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any):
        super().__init_subclass__(**kwargs)
        if "kind" not in vars(cls):
            cls.kind = cls.__name__.lower()
        KINETICS[cls.kind] = cls

    @abc.abstractmethod
    def steady_state(self, v: Array, calcium: Array) -> Array:
        """The open fraction at `v` (mV) and `calcium` (uM)."""

    @abc.abstractmethod
    def time_constant(self, v: Array, calcium: Array) -> Array:
        """In ms. Never called on an instantaneous gate."""

    @property
    def instantaneous(self) -> bool:
        return False

    @property
    def inputs(self) -> frozenset[str]:
        """Which of "v", "calcium" and "celsius" it may depend on."""
        return frozenset(["v", *["calcium"] * self.uses_calcium])

    def at_temperature(self, celsius: float) -> "Kinetics":
        """These kinetics with a number in place of the temperature, if they use it."""
        return self


class Tanh(Kinetics):
    """steady = (1 + tanh((V - v_half) / width)) / 2, and a bell-shaped time constant:

    tau = tau_min + tau_amp (1 - tanh²((V - v_half - tau_shift) / tau_width)).

    With `tau_min` alone tau is constant; with no time constant the gate is instantaneous.
    """

    v_half: Parameter = parameter_field("mV")
    width: Parameter = parameter_field("mV", "non-zero")
    tau_width: Parameter | None = parameter_field("mV", "non-zero", optional=True)
    tau_min: Parameter | None = parameter_field("ms", "positive", optional=True)
    tau_amp: Parameter | None = parameter_field("ms", "non-negative", optional=True)
    tau_shift: Parameter | None = parameter_field("mV", optional=True)

    def __check_init__(self) -> None:
        if any(part is not None for part in (self.tau_width, self.tau_amp, self.tau_shift)):
            require(self, "A bell-shaped time constant", "tau_min", "tau_amp", "tau_width")

    @property
    def instantaneous(self) -> bool:
        return self.tau_min is None

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return logistic((v - self.v_half.value) * (2 / self.width.value))

    def time_constant(self, v: Array, calcium: Array) -> Array:
        assert self.tau_min is not None
        if self.tau_amp is None or self.tau_width is None:
            return self.tau_min.value + jnp.zeros_like(v)
        centre = self.v_half.value + (0.0 if self.tau_shift is None else self.tau_shift.value)
        side = logistic((v - centre) * (2 / self.tau_width.value))
        return self.tau_min.value + 4 * self.tau_amp.value * side * (1 - side)


class Boltzmann(Kinetics):
    """steady = 1 / (1 + exp(z)) with z = (v_half - V) / slope, and a skewed time constant:

    tau = tau_min + (tau_max - tau_min) steady exp(delta z).

    With `tau_min` alone tau is constant; with no time constant the gate is instantaneous.
    """

    v_half: Parameter = parameter_field("mV")
    slope: Parameter = parameter_field("mV", "non-zero")
    tau_min: Parameter | None = parameter_field("ms", "non-negative", optional=True)
    tau_max: Parameter | None = parameter_field("ms", "positive", optional=True)
    delta: Parameter | None = parameter_field("", "non-negative", optional=True)

    def __check_init__(self) -> None:
        if self.tau_max is not None or self.delta is not None:
            require(self, "A skewed time constant", "tau_min", "tau_max", "delta")

    @property
    def instantaneous(self) -> bool:
        return self.tau_min is None

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return logistic((v - self.v_half.value) / self.slope.value)

    def time_constant(self, v: Array, calcium: Array) -> Array:
        assert self.tau_min is not None
        if self.tau_max is None or self.delta is None:
            return self.tau_min.value + jnp.zeros_like(v)
        z = jnp.clip((self.v_half.value - v) / self.slope.value, -100, 100)
        bell = self.steady_state(v, calcium) * bounded_exp(self.delta.value * z)
        return self.tau_min.value + (self.tau_max.value - self.tau_min.value) * bell


class Rate(eqx.Module):
    """An opening or closing rate, per ms. With z = (V - v_half) / slope, the forms are

    exponential: rate exp(z); sigmoid: rate / (1 + exp(-z)); linoid: rate z / (1 - exp(-z)).
    """

    form: Literal["exponential", "sigmoid", "linoid"] = eqx.field(static=True)
    rate: Parameter = parameter_field("1/ms", "positive")
    v_half: Parameter = parameter_field("mV")
    slope: Parameter = parameter_field("mV", "non-zero")

    def __check_init__(self) -> None:
        if self.form not in ("exponential", "sigmoid", "linoid"):
            raise unknown_name("rate form", self.form, ("exponential", "sigmoid", "linoid"))

    def __call__(self, v: Array) -> Array:
        z = (v - self.v_half.value) / self.slope.value
        if self.form == "exponential":
            return self.rate.value * bounded_exp(z)
        return self.rate.value * (logistic(z) if self.form == "sigmoid" else 1 / exprel(-z))


class AlphaBeta(Kinetics):
    """Hodgkin and Huxley's own form: dx/dt = alpha (1 - x) - beta x."""

    kind: ClassVar[str] = "alpha-beta"
    alpha: Rate
    beta: Rate

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return self.alpha(v) * self.time_constant(v, calcium)

    def time_constant(self, v: Array, calcium: Array) -> Array:
        return 1 / (self.alpha(v) + self.beta(v))


class Hill(Kinetics):
    """A calcium-bound gate: steady = Caⁿ / (Caⁿ + halfⁿ), instantaneous unless `tau` is given."""

    uses_calcium: ClassVar[bool] = True
    half: Parameter = parameter_field("uM", "positive")
    tau: Parameter | None = parameter_field("ms", "positive", optional=True)
    coefficient: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        check_exponent("Hill coefficient", self.coefficient)

    @property
    def instantaneous(self) -> bool:
        return self.tau is None

    def steady_state(self, v: Array, calcium: Array) -> Array:
        bound = (jnp.abs(calcium) / self.half.value) ** self.coefficient
        return bound / (1 + bound)

    def time_constant(self, v: Array, calcium: Array) -> Array:
        assert self.tau is not None
        return self.tau.value + jnp.zeros_like(v)


def require(kinetics: Kinetics, purpose: str, *fields: str) -> None:
    missing = [field for field in fields if getattr(kinetics, field) is None]
    if missing:
        raise InputError(f"{purpose} needs {', '.join(fields)}; add {' and '.join(missing)}.")


def check_exponent(what: str, exponent: object) -> None:
    if isinstance(exponent, bool) or not isinstance(exponent, int) or not 1 <= exponent <= 8:
        raise InputError(f"The {what} is {exponent!r}; give a whole number from 1 to 8.")
