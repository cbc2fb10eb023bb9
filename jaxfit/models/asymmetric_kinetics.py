"""Gates with the steady state of `Tanh`, and a time constant that is not a symmetric bell."""

from typing import ClassVar

from jaxtyping import Array

from jaxfit.models.kinetics import Kinetics
from jaxfit.models.parameter import Parameter, parameter_field
from jaxfit.models.special import bounded_exp, logistic


class Rectifying(Kinetics):
    """steady = (1 + tanh((V - v_half) / width)) / 2, and a bell that levels off on the right:

    tau = tau_min + tau_amp (1 - tanh²(x / tau_width)),

    where x is V - v_half up to `plateau`, and then stays there. The corner is about 1 mV wide.
    """

    v_half: Parameter = parameter_field("mV")
    width: Parameter = parameter_field("mV", "non-zero")
    tau_width: Parameter = parameter_field("mV", "non-zero")
    tau_min: Parameter = parameter_field("ms", "positive")
    tau_amp: Parameter = parameter_field("ms", "non-negative")
    plateau: Parameter = parameter_field("mV")

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return logistic((v - self.v_half.value) * (2 / self.width.value))

    def time_constant(self, v: Array, calcium: Array) -> Array:
        beyond = v - self.v_half.value - self.plateau.value
        x = self.plateau.value + beyond * logistic(-2 * beyond)
        side = logistic(x * (2 / self.tau_width.value))
        return self.tau_min.value + 4 * self.tau_amp.value * side * (1 - side)


class BiExponential(Kinetics):
    """steady = (1 + tanh(x / width)) / 2 with x = V - v_half, and a bell with unequal flanks:

    tau = tau_min + 2 tau_amp / (exp(-x / tau_rise) + exp(x / tau_fall)).
    """

    kind: ClassVar[str] = "bi-exponential"
    v_half: Parameter = parameter_field("mV")
    width: Parameter = parameter_field("mV", "non-zero")
    tau_rise: Parameter = parameter_field("mV", "positive")
    tau_fall: Parameter = parameter_field("mV", "positive")
    tau_min: Parameter = parameter_field("ms", "positive")
    tau_amp: Parameter = parameter_field("ms", "non-negative")

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return logistic((v - self.v_half.value) * (2 / self.width.value))

    def time_constant(self, v: Array, calcium: Array) -> Array:
        x = v - self.v_half.value
        flanks = bounded_exp(-x / self.tau_rise.value) + bounded_exp(x / self.tau_fall.value)
        return self.tau_min.value + 2 * self.tau_amp.value / flanks
