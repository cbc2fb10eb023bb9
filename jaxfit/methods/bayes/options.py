"""Checks on the numbers that the samplers take."""

from numbers import Real
from typing import Any

from jaxfit.errors import InputError


def check_range(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"The option {name} is {value!r}; give a number from {low:g} to {high:g}.")


def number_or_pair(name: str, value: Any, low: float, high: float) -> tuple[float, float]:
    """A range within `low` and `high`. One number is a range of no width."""
    pair = tuple(value) if isinstance(value, list | tuple) else (value, value)
    for edge in pair:
        check_range(name, edge, low, high)
    if len(pair) != 2 or pair[0] > pair[1]:
        raise InputError(f"The option {name} is {value!r}; give one number, or [low, high].")
    return float(pair[0]), float(pair[1])
