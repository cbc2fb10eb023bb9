"""One fitted parameter, and a word for how far to trust it."""

import math
from dataclasses import dataclass
from typing import Literal

from jaxfit.models.parameter import Parameter

Trust = Literal["fixed", "unknown", "at bound", "undetermined", "loose", "good"]
# Shares of the range between the bounds. A flat prior over it has a deviation of 0.29.
_AT_BOUND, _UNDETERMINED = 0.005, 0.15
# A good estimate is within this many mV, or else within this share of its value.
_GOOD_MV, _GOOD_SHARE = 2.0, 0.1


@dataclass(frozen=True)
class ParameterEstimate:
    value: float
    unit: str
    stderr: float | None
    free: bool
    bounds: tuple[float, float] | None
    at_bound: bool
    trust: Trust

    @classmethod
    def of(cls, parameter: Parameter, stderr: float | None) -> "ParameterEstimate":
        value, unit = float(parameter.value), parameter.unit
        if not parameter.free or parameter.bounds is None:
            return cls(value, unit, None, False, parameter.bounds, False, "fixed")
        low, high = parameter.bounds
        place, span = (value - low) / (high - low), high - low
        if parameter.scale == "log":
            place, span = math.log(value / low) / math.log(high / low), value * math.log(high / low)
        at_bound = not _AT_BOUND < place < 1 - _AT_BOUND
        trust: Trust
        if at_bound:
            trust = "at bound"
        elif stderr is None or not math.isfinite(stderr):
            trust = "unknown"
        elif stderr > _UNDETERMINED * span:
            trust = "undetermined"
        else:
            limit = _GOOD_MV if unit == "mV" else _GOOD_SHARE * abs(value)
            trust = "good" if stderr <= limit else "loose"
        return cls(value, unit, stderr, True, parameter.bounds, at_bound, trust)
