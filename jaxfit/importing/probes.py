"""Trying an imported formula over the range in which a cell works."""

from collections.abc import Mapping

import numpy as np

from jaxfit.models.formulas.terms import Term, numbers
from jaxfit.models.parameter import Parameter

# Off round numbers, where a rate may be 0/0.
_GRID = {
    "v": np.arange(-120.01377, 60.5)[:, None, None],
    "calcium": np.array([0.031, 0.11, 1.3, 17.0])[:, None],
    "celsius": np.array([21.1, 36.3]),
}


def probed(formula: Term, parameters: Mapping[str, Parameter] | None = None) -> np.ndarray:
    return numbers(formula, _GRID | {name: one.value for name, one in (parameters or {}).items()})


def rounded(number: float) -> float:
    """Without the noise that a change of units leaves in the last digits."""
    return float(f"{number:.12g}")
