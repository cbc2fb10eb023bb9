"""A number in a model, with its unit, bounds and scale."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

from jaxfit.errors import InputError

Scale = Literal["linear", "log"]
Domain = Literal["any", "positive", "non-negative", "non-zero"]


class Parameter(eqx.Module):
    """A value, and the range in which a fit may move it.

    A parameter with bounds is free unless `free=False`; without a value it sits mid-range.
    `same_as` names another parameter that this one follows. Wherever a model takes a parameter,
    a plain number is a fixed one and a string is `same_as`. The model fills in the unit.
    """

    value: Any
    bounds: tuple[float, float] | None = eqx.field(static=True)
    scale: Scale = eqx.field(static=True)
    free: bool = eqx.field(static=True)
    unit: str = eqx.field(static=True)
    same_as: str | None = eqx.field(static=True)

    def __init__(
        self,
        value: Any = None,
        bounds: tuple[float, float] | None = None,
        scale: Scale = "linear",
        *,
        free: bool | None = None,
        unit: str = "",
        same_as: str | None = None,
    ):
        if scale not in ("linear", "log"):
            raise InputError(f"The scale is {scale!r}; use 'linear' or 'log'.")
        self.bounds = None if bounds is None else _checked_bounds(bounds, scale)
        self.scale = scale
        self.free = (bounds is not None and same_as is None) if free is None else free
        self.unit = unit
        self.same_as = same_as
        if self.free and self.bounds is None:
            raise InputError("A free parameter needs bounds; give a low and a high one.")
        if value is None and self.bounds is not None:
            value = self.at(0.5)
        if value is None and same_as is None:
            raise InputError("A parameter needs a value or bounds; give one of them.")
        self.value = _as_float(0.0 if value is None else value)

    def at(self, place: float) -> float:
        """The value that lies a fraction `place` of the way between the bounds, on its scale."""
        assert self.bounds is not None
        low, high = self.bounds
        return low * (high / low) ** place if self.scale == "log" else low + (high - low) * place

    def replace(self, **changes: Any) -> "Parameter":
        names = ("value", "bounds", "scale", "free", "unit", "same_as")
        return Parameter(**{name: getattr(self, name) for name in names} | changes)


def parameter_field(unit: str, domain: Domain = "any", *, optional: bool = False) -> Any:
    """Declare a module's field as a `Parameter` in `unit`, whose values lie in `domain`.

    Args:
        unit: Such as "mV" or "ms".
        domain: "any", "positive", "non-negative" or "non-zero".
        optional: The field may be None, which is then its default.

    Returns:
        An Equinox field.
    """
    metadata = {"unit": unit, "domain": domain}
    if optional:
        return eqx.field(converter=_as_parameter, metadata=metadata, default=None)
    return eqx.field(converter=_as_parameter, metadata=metadata)


def parameters_field() -> Any:
    """Declare a table of parameters by name, each in the unit that it states."""
    return eqx.field(converter=_as_parameters, metadata={"parameters": True}, default_factory=dict)


def is_parameter(node: object) -> bool:
    return isinstance(node, Parameter)


def check_domain(name: str, parameter: Parameter, domain: Domain) -> None:
    """Refuse values and bounds at which the model's equations have no meaning."""
    numbers = list(parameter.bounds or ())
    if not isinstance(parameter.value, jax.core.Tracer):
        numbers.append(float(parameter.value))
    if not numbers:
        return
    low, high = min(numbers), max(numbers)
    allowed = {
        "any": True,
        "positive": low > 0,
        "non-negative": low >= 0,
        "non-zero": low * high > 0,
    }
    if not allowed[domain]:
        found = f"is {low:g}" if low == high else f"runs from {low:g} to {high:g}"
        raise InputError(f"{name} must be {domain}, but {found}. Change its value or its bounds.")


def _as_parameter(value: Any) -> Parameter | None:
    if value is None or isinstance(value, Parameter):
        return value
    return Parameter(same_as=value) if isinstance(value, str) else Parameter(value)


def _as_parameters(table: Any) -> dict[str, Parameter | None]:
    if not isinstance(table, Mapping):
        raise InputError(f"Found {table!r} where a table belongs; give names and parameters.")
    return {str(name): _as_parameter(table[name]) for name in sorted(table)}


def _as_float(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not math.isfinite(number):
        raise InputError(f"The value {value!r} is not a finite number; give one, such as 1.5.")
    return np.float64(number)


def _checked_bounds(bounds: Any, scale: Scale) -> tuple[float, float]:
    if isinstance(bounds, str | dict) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError(f"The bounds {bounds!r} are not a pair; give [low, high].")
    low, high = (float(_as_float(bound)) for bound in bounds)
    if low > high:
        raise InputError(f"The bounds {low:g} to {high:g} are inverted; give the low one first.")
    if low == high:
        raise InputError(f"Both bounds are {low:g}; widen them, or fix the parameter instead.")
    if scale == "log" and low <= 0:
        raise InputError(
            f"A log scale cannot reach the bound {low:g}; raise it above 0 or use a linear scale."
        )
    return low, high
