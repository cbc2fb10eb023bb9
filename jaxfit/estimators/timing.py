"""Tuning free-run spike timing and rate, which have no useful gradient.

An evolution strategy takes small steps within the uncertainty of a nudged fit, so that it moves
what the voltage left undecided, and in the few knobs that set the cell's excitability.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from jaxfit.analysis.uncertainty import bounded_inverse, information
from jaxfit.estimators.judge import Judge
from jaxfit.estimators.task import Task
from jaxfit.models.channel import Channel
from jaxfit.optimize.loss import Loss

# In standard errors. Longer steps leave the curved valley in which the fit lies.
_SPREAD = 0.4
# Keeps undetermined parameters within a tenth of their range.
_STIFFNESS = 100.0
# Of the knobs that set excitability: the threshold in mV, and each conductance's logarithm.
_THRESHOLD_STEP, _STRENGTH_STEP = 0.15, 0.02
_THRESHOLD_REACH = 0.45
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
    steps = task.random.standard_normal((count // 2, shape.shape[1])) @ shape.T
    return np.clip(centre + np.concatenate([steps, -steps]), _MARGIN, 1 - _MARGIN)


def tune_timing(
    task: Task,
    judge: Judge,
    centre: np.ndarray,
    shape: np.ndarray,
    spans: Sequence[slice],
    effort: int,
) -> np.ndarray:
    """Move `centre` towards its neighbours that best match the data in `spans`."""
    members = 48 if judge.steps < 2e5 else 32
    rounds = int(np.clip(effort * _WORK / (members * judge.steps), 1, effort * _MOST_ROUNDS))
    weights = np.log((members + 1) / 2 / np.arange(1, members // 2 + 1))
    knobs = np.diag(_THRESHOLD_STEP * _threshold_direction(task) + _strength_steps(task))
    with task.monitor.stage("spike timing", rounds) as entry:
        for done in range(rounds):
            # Wide steps in the knobs at first, to correct the firing rate; then ever finer ones.
            both = np.hstack([shape, knobs * 0.2 ** (done / rounds)])
            points = neighbours(task, centre, both, members)
            (distances,) = judge.distances(points, [spans])
            centre = np.average(points[np.argsort(distances)[: len(weights)]], 0, weights)
            task.monitor.report(done + 1)
        entry.update(steps=rounds)
    return centre


def tune_threshold(task: Task, centre: np.ndarray) -> np.ndarray:
    """Scan the spike threshold on all the data, with steps so fine that they do not shift it."""
    judge = Judge(task.problem, task.spike, fineness=4)
    points = threshold_scan(task, centre, _THRESHOLD_REACH, 32 if judge.steps < 1e6 else 16)
    with task.monitor.stage("spike threshold", 1) as entry:
        (distances,) = judge.distances(points, [[slice(0, None)] * len(task.problem.traces)])
        chosen = best_of_scan(distances)
        entry.update(steps=1, distance=float(distances[chosen]))
    return points[chosen]


def threshold_scan(task: Task, centre: np.ndarray, reach: float, count: int) -> np.ndarray:
    """Points whose spike threshold runs from `reach` mV below that of `centre` to as far above."""
    shifts = np.linspace(-reach, reach, count)[:, None]
    return np.clip(centre + shifts * _threshold_direction(task), _MARGIN, 1 - _MARGIN)


def best_of_scan(distances: np.ndarray) -> int:
    """The middle of a good stretch, which predicts better than a lucky point."""
    logs = np.log(np.minimum(distances, 1e6) + 1e-3)
    return int(ndimage.gaussian_filter1d(logs, len(logs) / 16, mode="nearest").argmin())


def _threshold_direction(task: Task) -> np.ndarray:
    """One mV, in the unit box, of the half-activation voltage of the largest inward current."""
    inward = {
        f"{name}.{channel.gates[0].name}.v_half": channel.g.value
        for name, channel in task.model.channels.items()
        if isinstance(channel, Channel) and channel.gates and channel.reversal.value > 0
    }
    chosen = max(inward, key=inward.__getitem__, default="")
    return (_free_names(task) == chosen) / task.problem.space.span


def _strength_steps(task: Task) -> np.ndarray:
    channels, space = task.model.channels.items(), task.problem.space
    strengths = [f"{name}.{channel.strength}" for name, channel in channels if channel.gates]
    return _STRENGTH_STEP * np.isin(_free_names(task), strengths) * space.log / space.span


def _free_names(task: Task) -> np.ndarray:
    return np.array(task.problem.equations.names)[task.problem.space.free]
