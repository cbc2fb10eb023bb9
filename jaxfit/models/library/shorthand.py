"""Short ways to write a free parameter, so that a model reads like a table."""

from jaxfit.models.parameter import Parameter

# A value, a low bound and a high bound.
Range = tuple[float, float, float]


def linear(value: float | None, low: float, high: float) -> Parameter:
    return Parameter(value, (low, high))


def log(value: float | None, low: float, high: float) -> Parameter:
    return Parameter(value, (low, high), "log")
