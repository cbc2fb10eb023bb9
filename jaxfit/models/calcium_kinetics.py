"""Gates of calcium-activated potassium channels, in the form of Wells et al. (2023)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfit.models.kinetics import Kinetics
from jaxfit.models.parameter import Parameter, parameter_field
from jaxfit.models.special import logistic


class CalciumShifted(Kinetics):
    """A BK gate, whose voltage curve calcium (uM) moves by up to 130 mV:

    steady = (1 + tanh((V - v_half + 130 (1 + tanh(Ca / 0.2)) - 250) / width)) / 2.

    It is instantaneous unless `tau` is given.
    """

    kind: ClassVar[str] = "calcium-shifted"
    uses_calcium: ClassVar[bool] = True
    v_half: Parameter = parameter_field("mV")
    width: Parameter = parameter_field("mV", "non-zero")
    tau: Parameter | None = parameter_field("ms", "positive", optional=True)

    @property
    def instantaneous(self) -> bool:
        return self.tau is None

    def steady_state(self, v: Array, calcium: Array) -> Array:
        shift = 260 * logistic(10 * calcium) - 250
        return logistic((v - self.v_half.value + shift) * (2 / self.width.value))

    def time_constant(self, v: Array, calcium: Array) -> Array:
        assert self.tau is not None
        return self.tau.value + jnp.zeros_like(v)


class CalciumTanh(Kinetics):
    """An SK gate: steady = (1 + tanh((Ca - half) / width)) / 2; instantaneous without `tau`."""

    kind: ClassVar[str] = "calcium-tanh"
    uses_calcium: ClassVar[bool] = True
    half: Parameter = parameter_field("uM", "non-negative")
    width: Parameter = parameter_field("uM", "non-zero")
    tau: Parameter | None = parameter_field("ms", "positive", optional=True)

    @property
    def instantaneous(self) -> bool:
        return self.tau is None

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return logistic((calcium - self.half.value) * (2 / self.width.value))

    def time_constant(self, v: Array, calcium: Array) -> Array:
        assert self.tau is not None
        return self.tau.value + jnp.zeros_like(v)
