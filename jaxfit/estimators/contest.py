"""Nudged fits to part or all of the data, ranked by their free runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.estimators.judge import Judge
from jaxfit.estimators.nudging import Nudge, NudgedData
from jaxfit.estimators.task import Task
from jaxfit.estimators.timing import (
    best_of_scan,
    neighbours,
    step_shape,
    threshold_scan,
    tune_timing,
)
from jaxfit.optimize.loss import Loss
from jaxfit.optimize.sampling import Trace

BARRIER = 0.15
# Beyond this many steps a recording is long: it gets fewer iterations and fewer finalists.
_LONG = 50_000
# The left-out data's say in each choice, against that of the fitted data.
_HELD_OUT_WEIGHT = 0.35
_SCAN_MV = 1.2


class Candidate(NamedTuple):
    nudge: Nudge
    loss: Loss
    point: np.ndarray
    shape: np.ndarray
    # The mean over its neighbours, which is steadier than a single free run.
    distance: float


class Contest:
    """Fits see `traces`, which are the task's sweeps up to `cuts`. The judge sees the rest too."""

    def __init__(self, task: Task, judge: Judge, traces: Sequence[Trace], cuts: Sequence[int]):
        self.task, self._judge = task, judge
        self._data = self.nudged(traces)
        self.is_long = self._data.steps > _LONG
        whole = list(zip(task.problem.traces, cuts, strict=True))
        self._fitted = [slice(0, int(cut * trace.dt)) for trace, cut in whole]
        self._has_held_out = any(cut < len(trace.observed) for trace, cut in whole)

    def nudged(self, traces: Sequence[Trace]) -> NudgedData:
        return NudgedData(self.task.problem, traces, self.task.spike.width, self.task.noise)

    def refit(self, nudge: Nudge, point: np.ndarray) -> Candidate:
        loss, steps = self._data.loss(nudge), 10 if self.is_long else 15
        monitor = self.task.monitor
        best = monitor.descend(str(nudge), loss, point, BARRIER, steps=steps, tolerance=2e-3)
        return self._judged(
            Candidate(nudge, loss, best.point, step_shape(loss, best.point), np.inf)
        )

    def winner(self, candidates: Sequence[Candidate]) -> Candidate:
        """The best candidate, after the leaders have had their spike timing tuned."""
        best, *others = sorted(candidates, key=lambda one: one.distance)
        self.task.monitor.keep(lambda: best.loss.model_at(best.point))
        finalists = [best] if self.is_long else [best, *others[:1]]
        # A long recording has one finalist, so its last contest can spend twice as much on it.
        effort = 2 if self.is_long and not self._has_held_out else 1
        for one in finalists if self.task.spike_count else ():
            point, size = one.point.copy(), len(one.shape)
            point[:size] = tune_timing(
                self.task, self._judge, point[:size], one.shape, self._fitted, effort
            )
            best = min(best, self._judged(one._replace(point=point)), key=lambda one: one.distance)
        return best

    def _judged(self, one: Candidate) -> Candidate:
        point, size = one.point.copy(), len(one.shape)
        parts = [self._fitted, [slice(span.stop, None) for span in self._fitted]]
        if self.is_long:
            # One run is steady enough here, so the others can correct a bias in the firing rate.
            points = threshold_scan(self.task, point[:size], _SCAN_MV, 16)
            distances = self._judge.distances(points, parts)
            chosen = best_of_scan(np.average(distances, 0, [1, _HELD_OUT_WEIGHT]))
            point[:size], (seen, unseen) = points[chosen], distances[:, chosen].tolist()
            one = one._replace(point=point)
        else:
            points = neighbours(self.task, point[:size], one.shape / 2, 32)
            seen, unseen = self._judge.distances(points, parts).mean(axis=1).tolist()
        self.task.monitor.history[-1].update(distance=seen)
        if not self._has_held_out:
            return one._replace(distance=seen)
        self.task.monitor.history[-1].update(held_out_distance=unseen)
        return one._replace(distance=(1 - _HELD_OUT_WEIGHT) * seen + _HELD_OUT_WEIGHT * unseen)
