"""Kinetics in the forms that voltage-clamp studies report."""

from typing import ClassVar

from jaxtyping import Array

from jaxfit.models.kinetics import Kinetics
from jaxfit.models.parameter import Parameter, parameter_field
from jaxfit.models.special import bounded_exp, logistic


class Gaussian(Kinetics):
    """steady = 1 / (1 + exp((v_half - V) / slope)), and a Gaussian time constant:

    tau = tau_base + (tau_peak - tau_base) exp(-((V - v_peak) / tau_width)²).

    Both ends are positive, so tau is too, whether the curve is a bell or a dip.
    """

    v_half: Parameter = parameter_field("mV")
    slope: Parameter = parameter_field("mV", "non-zero")
    tau_base: Parameter = parameter_field("ms", "positive")
    tau_peak: Parameter = parameter_field("ms", "positive")
    v_peak: Parameter = parameter_field("mV")
    tau_width: Parameter = parameter_field("mV", "positive")

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return logistic((v - self.v_half.value) / self.slope.value)

    def time_constant(self, v: Array, calcium: Array) -> Array:
        bell = bounded_exp(-(((v - self.v_peak.value) / self.tau_width.value) ** 2))
        return self.tau_base.value + (self.tau_peak.value - self.tau_base.value) * bell


class ActivationRates(Kinetics):
    """Opens at p1 exp(p2 V) and closes at p3 exp(-p4 V), as in Beattie et al. (2018)."""

    kind: ClassVar[str] = "activation-rates"
    p1: Parameter = parameter_field("1/ms", "positive")
    p2: Parameter = parameter_field("1/mV", "non-negative")
    p3: Parameter = parameter_field("1/ms", "positive")
    p4: Parameter = parameter_field("1/mV", "non-negative")

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return _rate(self.p1, self.p2, v) * self.time_constant(v, calcium)

    def time_constant(self, v: Array, calcium: Array) -> Array:
        return 1 / (_rate(self.p1, self.p2, v) + _rate(self.p3, self.p4, -v))


class InactivationRates(Kinetics):
    """Inactivates at p5 exp(p6 V) and recovers at p7 exp(-p8 V), as in Beattie et al. (2018)."""

    kind: ClassVar[str] = "inactivation-rates"
    p5: Parameter = parameter_field("1/ms", "positive")
    p6: Parameter = parameter_field("1/mV", "non-negative")
    p7: Parameter = parameter_field("1/ms", "positive")
    p8: Parameter = parameter_field("1/mV", "non-negative")

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return _rate(self.p7, self.p8, -v) * self.time_constant(v, calcium)

    def time_constant(self, v: Array, calcium: Array) -> Array:
        return 1 / (_rate(self.p5, self.p6, v) + _rate(self.p7, self.p8, -v))


def _rate(at_zero: Parameter, per_mv: Parameter, v: Array) -> Array:
    return at_zero.value * bounded_exp(per_mv.value * v)
