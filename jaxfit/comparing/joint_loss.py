"""One model for two recordings, but for some differences. What it misses in both then cancels."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.analysis.jackknife import independent_parts
from jaxfit.analysis.membrane import membrane_at
from jaxfit.comparing.differences import Difference, applied
from jaxfit.comparing.settings import SETTINGS
from jaxfit.losses.locked.loss import LockedLoss, total, values_and_slopes
from jaxfit.optimize.gauss_newton import Daring, levenberg_marquardt
from jaxfit.optimize.loop import Descent, minimize, quadratic_model
from jaxfit.optimize.objective import Linearization
from jaxfit.simulation.steady import resting_state

# Barriers, against the logarithm of the cost: on all shared parameters together, and on each
# difference, where they keep a weak channel from changing without limit.
_SHARED_BARRIER = 0.35
_BARRIERS = {"drift": 0.02, "conductance": 0.08, "gating": 0.08, "size": 0.08}
_TOLERANCE = 2e-3


class Explanation(NamedTuple):
    """A minimum, over the coordinates that are `free`."""

    free: np.ndarray
    point: np.ndarray
    # The logarithm of the cost with its barriers, and its derivatives by every coordinate.
    objective: Linearization
    cost: float

    @property
    def barrier(self) -> float:
        return self.value - math.log(self.cost)

    @property
    def value(self) -> float:
        return float(self.objective.cost)

    def forecast(self, free: np.ndarray) -> float:
        """The value to expect with these coordinates free, and all others at no difference."""
        _, gradient, curvature = self.objective
        step = (0.5 - self.point) * ~free
        pull = (gradient + curvature @ step)[free]
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], pull)
        return self.value + float(gradient @ step + step @ curvature @ step / 2)


@dataclass(frozen=True, eq=False)
class JointLoss:
    """Its point is in a unit box: the shared parameters, then the differences, with none at 0.5."""

    sides: tuple[LockedLoss, LockedLoss]
    differences: Sequence[Difference]
    # The side whose values the shared parameters are.
    anchor: int

    @property
    def shared(self) -> int:
        return len(self.sides[0].space.free)

    @property
    def start(self) -> np.ndarray:
        """The anchor's fit, on both sides."""
        space = self.sides[0].space
        return np.r_[space.locate(space.values).clip(0.003, 0.997), [0.5] * len(self.differences)]

    @functools.cached_property
    def own_cost(self) -> float:
        """What to expect of both sides, if the other could be fitted as well as the anchor."""
        own = slice(self.shared)
        alone = self.sides[self.anchor]
        return 2 * _descend(alone, self.start[own], self.barriers[own], SETTINGS.first_steps).cost

    @property
    def barriers(self) -> np.ndarray:
        each = _SHARED_BARRIER / max(self.shared, 30)
        return np.r_[np.full(self.shared, each), [_BARRIERS[one.kind] for one in self.differences]]

    def values(self, point: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Every parameter on one side, with its slopes."""
        loss, sign = self.sides[0], side - self.anchor
        values, slopes = values_and_slopes(loss.space, point[: self.shared])
        shares = sign * (2 * point[self.shared :] - 1)
        values, factors, by_share = applied(
            loss.problem.equations.names, values, self.differences, shares
        )
        return values, np.c_[factors[:, None] * slopes, 2 * sign * by_share]

    def capacitance(self, point: np.ndarray, side: int) -> float:
        problem, values = self.sides[side].problem, self.values(point, side)[0]
        rest = resting_state(problem.equations, values, problem.traces[0].holding)
        return membrane_at(problem.equations, values, rest).capacitance()

    def linearize(self, point: np.ndarray) -> Linearization:
        sweeps = [
            sweep
            for side, loss in enumerate(self.sides)
            for sweep in loss.sweeps_at(*self.values(point, side))
        ]
        return total([sweep.share for sweep in sweeps])

    def parts(self, point: np.ndarray) -> list[Linearization]:
        """Independent ones. Like sweeps of the two sides go together."""
        before, after = (
            independent_parts(loss, *self.values(point, side))
            for side, loss in enumerate(self.sides)
        )
        if len(before) != len(after):
            return before + after
        return [total(pair) for pair in zip(before, after, strict=True)]

    def explain(self, free: np.ndarray, start: np.ndarray, steps: int) -> Explanation:
        """Differences that are not `free` are none. Shared parameters that are not, stay."""
        start = np.where(free | (np.arange(len(free)) < self.shared), start, 0.5)
        part = _Restricted(self, free)
        best = _descend(part, start, self.barriers * free, steps)
        point, linear = best.point, part.seen[best.point.tobytes()]
        objective = map(np.asarray, quadratic_model(linear, point, self.barriers))
        return Explanation(free, point, Linearization(*objective), float(linear.cost))  # type: ignore[arg-type]

    def explain_each(
        self, frees: Sequence[np.ndarray], start: np.ndarray, steps: int
    ) -> list[Explanation]:
        return parallel_map(lambda free: self.explain(free, start, steps), frees)


def _descend(loss: Any, start: np.ndarray, barrier: np.ndarray, steps: int) -> Descent:
    optimizer = levenberg_marquardt(0.3, 0.2, 1.0, Daring(corrections=0, easing=3.0))
    return minimize(loss, start, optimizer, steps=steps, tolerance=_TOLERANCE, barrier=barrier)


class _Restricted:
    """Flat along the coordinates that are not free. Leaving them out would need a compilation."""

    def __init__(self, loss: JointLoss, free: np.ndarray):
        self._loss, self._free = loss, free
        self.seen: dict[bytes, Linearization] = {}

    def linearize(self, point: np.ndarray) -> Linearization:
        cost, gradient, curvature = self.seen[point.tobytes()] = self._loss.linearize(point)
        return Linearization(
            cost, gradient * self._free, curvature * np.outer(self._free, self._free)
        )
