"""A cost over the parameters and the states along the whole path, with the states solved for.

The cost is the mean square miss of the data, plus `weight` times the mean square model error. For
each trial of the parameters, Newton steps on the banded system find the best states. What is left
is a small least-squares problem in the parameters, which `minimize` takes like any other.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxfit._parallel import parallel_map
from jaxfit.losses.all_states.banded import BandedSystem
from jaxfit.losses.all_states.links import Links, Rows, Transcription, chain, state_scales
from jaxfit.losses.all_states.path_parts import clamped_states, opening_residuals
from jaxfit.losses.base import ModelLoss
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.problem import Problem
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import values_and_slopes

# Steps in a page of links. Pages have one shape, so that any length shares the compiled code.
_PAGE_STEPS = 512
# Error in a gate counts as this many mV. Were it cheaper, a huge conductance behind a nearly shut
# gate could turn it into any current, and the fit would drift that way.
_MV_PER_GATE = 3000.0
# A trial's cost must be known to within this share of its distance from the best cost.
_SETTLED = 0.05
_PLAIN_MISS = 1.02
_JOINT_STEPS, _JOINT_DAMPING = 2, 10.0
_NEWTON_STEPS, _FIRST_NEWTON_STEPS = 5, 15


class Errors(NamedTuple):
    """Root mean squares: the miss of the data in mV, and the model's defect in mV/ms."""

    data: float
    model: float


class _Iterate(NamedTuple):
    states: np.ndarray
    system: BandedSystem
    # The Newton step, its length in mV, and the cost that it promises.
    step: np.ndarray
    reach: float
    least_cost: float

    @property
    def cost(self) -> float:
        return self.system.cost


class _Solved(NamedTuple):
    """The best states at a point, to first order in any change of that point."""

    point: np.ndarray
    states: np.ndarray
    response: np.ndarray
    residual: np.ndarray

    def states_at(self, point: np.ndarray) -> np.ndarray:
        return self.states + (self.response @ (point - self.point)).reshape(self.states.shape)


class PathLoss(ModelLoss):
    """Unlike a `Loss` it is not pure: each solve starts from the states of the one before."""

    def __init__(
        self, problem: Problem, segments: Sequence[Segment], form: Transcription, point: np.ndarray
    ):
        self.problem, self.segments, self.form = problem, segments, form
        self.model, self.equations, self.space = problem.model, problem.equations, problem.space
        self._links, firsts = chain(segments, form.steps)
        self.first_nodes = firsts * form.nodes
        self.total_weight = float(self._links.weight.sum())
        self._scales = state_scales(problem.equations, _MV_PER_GATE)
        self.weight, self.prior, self.tolerance = 1.0, 0.0, 1e-4
        # The multipliers of an augmented Lagrangian, as a shift of each weighted defect.
        self._shift = np.zeros((len(self._links.dt), form.nodes * len(self._scales)))
        self.point, self.states = point, clamped_states(problem, segments, form, point)
        self._pages = self._paged(self._links)
        self._kept: _Solved | None = None
        self._last: _Solved | None = None
        self._kept_cost = self._last_cost = np.inf

    def update_multipliers(self) -> None:
        self._shift = self._defects() + self._shift

    def restart(self, weight: float) -> None:
        """Begin a new descent, with this weight of model error."""
        self._shift = self._shift * np.sqrt(self.weight / weight)
        self.weight, self._kept_cost, self._last = float(weight), np.inf, None

    def anticipate(self) -> None:
        """Take joint steps in the states and the parameters, as a much larger weight calls for.

        With the parameters held, the states could obey the model only by leaving the data.
        """
        tolerance, self.tolerance = self.tolerance, np.inf
        for _ in range(_JOINT_STEPS):
            cost, gradient, curvature = map(np.asarray, self.linearize(self.point))
            if self._last is None or not np.isfinite(cost):
                break
            damping = _JOINT_DAMPING * max(float(cost), 1e-16) * np.eye(len(gradient))
            step = np.linalg.solve(curvature + damping, -gradient)
            self.point = np.clip(self.point + step, self.point / 10, 1 - (1 - self.point) / 10)
            self.states = self._last.states_at(self.point)
        self.tolerance, self._last = tolerance, None

    def retarget(self, segments: Sequence[Segment]) -> None:
        """Take other data on the same mesh."""
        self._pages = self._paged(chain(segments, self.form.steps)[0])
        self.restart(self.weight)

    def keep(self, point: np.ndarray) -> None:
        """Note that `point` is the best so far. Later solves start from it, or from the last."""
        if self._last is not None and np.array_equal(point, self._last.point):
            self._kept, self._kept_cost = self._last, self._last_cost
            self.point, self.states = point, self._last.states

    def errors(self) -> Errors:
        assert self._kept is not None
        first = self._shift.shape[1]
        misses = self._kept.residual[:, first : first + self._links.weight[0].size]
        sums = np.square(misses).sum(), np.square(self._defects()).sum() / self.weight
        return Errors(*(float(np.sqrt(one / self.total_weight)) for one in sums))

    def path(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's time in its sweep, and its unknowns. Sweeps follow one another."""
        spacing = self.form.steps // self.form.nodes
        times = [np.r_[0, np.cumsum(one.dt)][::spacing] for one in self.segments]
        nodes = [
            first + np.arange(len(t)) for first, t in zip(self.first_nodes, times, strict=True)
        ]
        return np.concatenate(times), self.states[np.concatenate(nodes)]

    def linearize(self, point: Point) -> Linearization:
        point = np.asarray(point)
        values, slopes = values_and_slopes(self.problem.space, point)
        with np.errstate(all="ignore"):
            found, cost = self._settle(values, slopes, self._guess(point))
            if found is None:
                return Linearization(np.inf, 0 * point, np.eye(len(point)))  # type: ignore[arg-type]
            response, curvature, gradient, residuals = found.system.reduced()
        residual = np.concatenate(residuals[: len(self._pages)])
        self._last = _Solved(point, found.states + found.step, response, residual)
        self._last_cost, scale = cost, 1 / self.total_weight
        return Linearization(cost * scale, 2 * scale * gradient, 2 * scale * curvature)  # type: ignore[arg-type]

    def _guess(self, point: np.ndarray) -> np.ndarray:
        known = [one for one in (self._kept, self._last) if one is not None]
        if not known or not np.isfinite(self._kept_cost):
            return self.states
        return min(known, key=lambda one: np.abs(one.point - point).max()).states_at(point)

    def _settle(
        self, values: Array, slopes: Array, states: np.ndarray
    ) -> tuple[_Iterate | None, float]:
        """Newton's method on the states, until the least cost is known well enough to compare."""
        last, fraction = None, 1.0
        for _ in range(_NEWTON_STEPS if np.isfinite(self._kept_cost) else _FIRST_NEWTON_STEPS):
            trial = self._iterate(values, slopes, states)
            # Under a large weight a good step can raise the cost, but it shortens the next step.
            if trial and (last is None or trial.cost < last.cost or trial.reach < last.reach):
                least = trial.least_cost
                doubt = trial.cost - least
                if last is not None and fraction == 1:
                    doubt = min(doubt, abs(least - last.least_cost))
                change = abs(least - self._kept_cost) if np.isfinite(self._kept_cost) else 0.0
                known = doubt <= self.tolerance * (least + 1e-300) + _SETTLED * min(change, least)
                # A plain miss is better corrected in the parameters than in the states alone.
                if known or least > _PLAIN_MISS * self._kept_cost:
                    return trial, least
                last, fraction = trial, 1.0
            elif last is None:
                return None, np.inf
            else:
                fraction /= 4
            states = last.states + fraction * last.step
        return last, np.inf if last is None else last.cost

    def _iterate(self, values: Array, slopes: Array, states: np.ndarray) -> _Iterate | None:
        count, nodes, size = len(self._links.dt), self.form.nodes, len(self._pages[0].dt)
        model = (self.problem.equations, self.problem.signals, values, slopes)
        weights = self.weight * self._scales**2

        def rows(index: int) -> Rows:
            links = index * size + np.arange(size)
            windows = states[nodes * np.minimum(links, count - 1)[:, None] + np.arange(nodes + 1)]
            page = self.form.rows(*model, windows, self._pages[index], weights)
            shift = self._shift[links[0] : links[-1] + 1]
            residual = page.residual[: len(shift)].copy()
            residual[:, : shift.shape[1]] += shift
            return Rows(
                residual, page.by_states[: len(shift)], lambda: page.by_parameters()[: len(shift)]
            )

        pages = parallel_map(rows, range(len(self._pages)))
        stride = nodes * states.shape[1]
        placed = [(index * size * stride, page) for index, page in enumerate(pages)]
        system = BandedSystem(placed + self._openings(values, slopes, states), stride, states.size)
        if (flat := system.solve()) is None or not np.isfinite(system.cost):
            return None
        step = flat.reshape(states.shape)
        reach = float(np.linalg.norm(step[:, : len(self._scales)] * self._scales))
        return _Iterate(states, system, step, reach, max(system.cost + system.gradient @ flat, 0))

    def _openings(self, values: Array, slopes: Array, states: np.ndarray) -> list[tuple[int, Rows]]:
        """A page for the first node of each sweep."""
        root = np.sqrt(self.prior * self.total_weight / len(self.first_nodes))
        nodes = states[self.first_nodes]
        found = opening_residuals(self.problem.equations, values, slopes, nodes, root)
        parts = zip(*(np.asarray(one)[:, None] for one in found), strict=True)
        return [
            (node * states.shape[1], Rows(residual, by_node, by_point.copy))
            for node, (residual, by_node, by_point) in zip(self.first_nodes, parts, strict=True)
        ]

    def _defects(self) -> np.ndarray:
        assert self._kept is not None
        return self._kept.residual[:, : self._shift.shape[1]] - self._shift

    def _paged(self, links: Links) -> list[Links]:
        size = max(1, _PAGE_STEPS // self.form.steps)
        padded = [
            np.pad(field, [(0, -len(field) % size)] + [(0, 0)] * (field.ndim - 1))
            for field in links
        ]
        starts = range(0, len(padded[0]) + 1, size)
        return jax.device_put(
            [Links(*(field[a:b] for field in padded)) for a, b in itertools.pairwise(starts)]
        )
