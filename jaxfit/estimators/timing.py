"""Tuning free-run spike timing and rate, which have no useful gradient.

An evolution strategy takes small steps within the uncertainty of a nudged fit, so that it moves
only what the voltage left undecided.
"""

from collections.abc import Sequence

import numpy as np

from jaxfit.analysis.uncertainty import bounded_inverse, information
from jaxfit.estimators.judge import Judge
from jaxfit.estimators.task import Task
from jaxfit.optimize.loss import Loss

# In standard errors. Longer steps leave the curved valley in which the fit lies.
_SPREAD = 0.4
# Keeps undetermined parameters within a tenth of their range.
_STIFFNESS = 100.0
_MARGIN = 2e-3
_MOST_ROUNDS = 12
# Members times integration steps, summed over rounds.
_WORK = 8e7


def step_shape(loss: Loss, point: np.ndarray) -> np.ndarray:
    """A matrix that turns standard normal draws into steps of the free parameters."""
    known, size = information(loss, point).matrix, len(loss.names)
    covariance = bounded_inverse(known + _STIFFNESS * np.eye(len(known)))[:size, :size]
    sizes, axes = np.linalg.eigh(covariance)
    return _SPREAD * axes * np.sqrt(np.maximum(sizes, 0))


def neighbours(task: Task, centre: np.ndarray, shape: np.ndarray, count: int) -> np.ndarray:
    """Points around `centre`, in mirrored pairs."""
    steps = task.random.standard_normal((count // 2, len(centre))) @ shape.T
    return np.clip(centre + np.concatenate([steps, -steps]), _MARGIN, 1 - _MARGIN)


def tune_timing(
    task: Task, judge: Judge, centre: np.ndarray, shape: np.ndarray, spans: Sequence[slice]
) -> np.ndarray:
    """Move `centre` towards its neighbours that best match the data in `spans`."""
    members = 48 if judge.steps < 2e5 else 32
    rounds = int(np.clip(_WORK / (members * judge.steps), 1, _MOST_ROUNDS))
    weights = np.log((members + 1) / 2 / np.arange(1, members // 2 + 1))
    with task.monitor.stage("spike timing", rounds) as entry:
        for done in range(rounds):
            points = neighbours(task, centre, shape, members)
            (distances,) = judge.distances(points, [spans])
            centre = np.average(points[np.argsort(distances)[: len(weights)]], 0, weights)
            task.monitor.report(done + 1)
        entry.update(steps=rounds)
    return centre
