"""Profile likelihoods: hold one parameter away from its estimate, and refit all the others."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._parallel import parallel_map
from jaxfit.analysis.at_fit import loss_at_fit, require_current_clamp
from jaxfit.analysis.uncertainty import bounded_inverse, uncertainty
from jaxfit.errors import InputError
from jaxfit.losses.shooting.loss import Loss
from jaxfit.optimize.loop import minimize
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.results.result import Result

# χ² with one degree of freedom, at 95%.
THRESHOLD = 3.841
_MOST_POINTS, _EDGE, _BARRIER = 12, 1e-4, 1e-7
# Each step aims to raise the root of χ² by this much.
_RISE = 0.8


class Profile(NamedTuple):
    """`low` and `high` end the 95% interval; None where the data do not close it."""

    values: np.ndarray
    chi_square: np.ndarray
    low: float | None
    high: float | None


@dataclass(frozen=True)
class _Pinned:
    """A loss in which one coordinate stays put, whatever the point says."""

    loss: Loss
    index: int
    place: float

    def __call__(self, point: Point) -> Array:
        return self.loss(jnp.asarray(point).at[self.index].set(self.place))

    def linearize(self, point: Point) -> Linearization:
        loose = np.arange(np.size(point)) != self.index
        cost, gradient, curvature = self.loss.linearize(np.where(loose, point, self.place))
        return Linearization(cost, gradient * loose, curvature * np.outer(loose, loose))


def profile(result: Result, parameters: str | Iterable[str]) -> dict[str, Profile]:
    """The profile of each free parameter that matches these names or globs.

    Args:
        result: A least-squares fit.
        parameters: One name or glob, or a list of them.

    Returns:
        By name: the `values` tried, in the parameter's unit, the `chi_square` at each, and the 95%
        interval from `low` to `high`. An end that the data leave open is None.
    """
    require_current_clamp(result, "A profile likelihood")
    names = [name for name in result.model.matching(parameters) if name in result.free]
    if not names:
        raise InputError("None of those parameters was free in the fit; name one that was.")
    loss, point = loss_at_fit(result)
    samples = uncertainty(loss, point).independent_samples
    tolerance = 0.1 / samples
    best = minimize(loss, point, steps=40, tolerance=tolerance, barrier=_BARRIER)
    floor = max(best.cost, 1e-16)

    def spread_at(point: np.ndarray, index: int) -> np.ndarray:
        curvature = np.asarray(loss.linearize(point).curvature)
        return bounded_inverse(curvature * samples / (2 * floor))[index]

    def walk(job: tuple[str, int]) -> list[tuple[float, float]]:
        index, sign = loss.names.index(job[0]), job[1]
        point, root, found = best.point, 0.0, []
        stride = _RISE * math.sqrt(spread_at(point, index)[index])
        for _ in range(_MOST_POINTS):
            place = float(np.clip(point[index] + sign * stride, _EDGE, 1 - _EDGE))
            if sign * (place - point[index]) <= 0:
                break
            # The other unknowns follow the valley's floor, which saves most of the refit.
            along = spread_at(point, index)
            start = point + along / along[index] * (place - point[index])
            start = start.clip(point / 2, (1 + point) / 2)
            pinned = _Pinned(loss, index, place)
            refit = minimize(pinned, start, steps=40, tolerance=tolerance, barrier=_BARRIER)
            chi_square = samples * math.log(max(refit.cost, 1e-16) / floor)
            rise = math.sqrt(max(chi_square, 0.0)) - root
            if rise > 4 * _RISE:
                # Too long a stride to place the threshold, or to be sure of the refit.
                stride = abs(place - point[index]) / 3
                continue
            found.append((place, chi_square))
            if chi_square > 1.2 * THRESHOLD:
                break
            point, root = np.where(np.arange(len(point)) == index, place, refit.point), root + rise
            stride *= np.clip(_RISE / max(rise, 1e-9), 0.5, 2.5)
        return found

    sides = parallel_map(walk, [(name, sign) for name in names for sign in (-1, 1)])
    profiles = {}
    for name, below, above in zip(names, sides[::2], sides[1::2], strict=True):
        centre = (best.point[loss.names.index(name)], 0.0)
        places, chi_square = np.array([*below[::-1], centre, *above]).T
        chi_square -= chi_square.min()
        at, lowest = result.model.parameters[name].at, int(chi_square.argmin())
        ends = [_crossing(places[lowest::way], chi_square[lowest::way]) for way in (-1, 1)]
        low, high = (None if end is None else at(end) for end in ends)
        profiles[name] = Profile(np.array([at(place) for place in places]), chi_square, low, high)
    return profiles


def _crossing(places: np.ndarray, chi_square: np.ndarray) -> float | None:
    """Where χ² last passes the threshold. Its root is linear wherever it is a parabola."""
    inside = np.flatnonzero(chi_square < THRESHOLD)[-1]
    if inside == len(places) - 1:
        return None
    pair = slice(inside, inside + 2)
    return float(np.interp(math.sqrt(THRESHOLD), np.sqrt(chi_square[pair]), places[pair]))
