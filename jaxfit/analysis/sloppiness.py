"""Which combinations of parameters the data determine, from the fit's sensitivities."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.at_fit import loss_at_fit, require_current_clamp
from jaxfit.analysis.uncertainty import bounded_inverse, uncertainty
from jaxfit.errors import InputError
from jaxfit.results.result import Result

# As shares of the range between the bounds, as for a single parameter's trust.
UNDETERMINED = 0.15
_FLAT = 12**-0.5
# Of JᵀJ with a unit diagonal. Smaller eigenvalues are rounding error.
_ROUNDING = 1e-13
# A direction is named by the parameters that make up this share of it.
_NAMED = 0.9


class Direction(NamedTuple):
    """A way to move the parameters together. Everything is in shares of their ranges."""

    # What the data and the bounds leave open; 0.29 if the data say nothing.
    stderr: float
    # The leading parameters, with their weights in the unit vector.
    weights: dict[str, float]

    def __str__(self) -> str:
        terms = (f"{'−' if w < 0 else '+'} {abs(w):.2f} {name}" for name, w in self.weights.items())
        return " ".join(terms).removeprefix("+ ")


@dataclass(frozen=True, eq=False)
class Sloppiness:
    names: list[str]
    # Of the sensitivities: how many directions change the response at all.
    rank: int
    # One for each parameter, the least determined first.
    directions: list[Direction]
    # In mV.
    noise: float

    @property
    def determined(self) -> int:
        """How many directions the data pin down at this noise."""
        return sum(direction.stderr <= UNDETERMINED for direction in self.directions)


def sloppiness(result: Result, noise: float | None = None) -> Sloppiness:
    """The principal directions of a fit, with its initial states unknown.

    `noise` (mV) asks what white noise of that size would leave, in place of the fit's residual.

    Returns:
        The `rank` of the sensitivities, and the `directions`, least determined first. Each has a
        `stderr`, as a share of the bounds, and the `weights` of its leading parameters.
    """
    require_current_clamp(result, "Sensitivity analysis")
    if noise is not None and not 0 < noise < math.inf:
        raise InputError(f"The noise is {noise!r} mV; give a size above 0, such as 0.25.")
    loss, point = loss_at_fit(result)
    cost, _, curvature = map(np.asarray, loss.linearize(point))
    if not np.isfinite(curvature).all():
        raise InputError("The fitted model's sensitivities are not finite; fit a shorter --window.")
    if noise is None:
        noise, samples = max(float(cost), 1e-16) ** 0.5, uncertainty(loss, point)[2]
    else:
        samples = loss.total_weight
    size = len(loss.names)
    covariance = bounded_inverse(curvature * samples / (2 * noise**2))[:size, :size]
    variances, axes = np.linalg.eigh(covariance)
    directions = [
        Direction(min(math.sqrt(max(variance, 0.0)), _FLAT), _leading(loss.names, axis))
        for variance, axis in zip(variances[::-1], axes.T[::-1], strict=True)
    ]
    rank = _rank(curvature) - _rank(curvature[size:, size:])
    return Sloppiness(loss.names, rank, directions, noise)


def _rank(curvature: np.ndarray) -> int:
    scale = np.sqrt(np.diag(curvature))
    scale = np.where(scale > 1e-12 * scale.max(), scale, np.inf)
    return int((np.linalg.eigvalsh(curvature / np.outer(scale, scale)) > _ROUNDING).sum())


def _leading(names: list[str], axis: np.ndarray) -> dict[str, float]:
    order = np.argsort(-np.abs(axis))
    count = min(6, int(np.searchsorted(np.cumsum(axis[order] ** 2), _NAMED)) + 1)
    return {names[i]: float(axis[i] * np.sign(axis[order[0]])) for i in order[:count]}
