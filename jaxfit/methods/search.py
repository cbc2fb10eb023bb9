"""The global search, with the voltage clamped to the data.

Clamped, the model cannot fire at the wrong time, so the loss is smooth. Its residual is the
current balance, low-passed so that noise in dV/dt does not swamp it.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxfit._batching import map_members
from jaxfit.fitting.task import Task
from jaxfit.losses.grids.sampling import adaptive
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.optimize.loop import Descent

EXCERPT_MS = 4000.0
_SMOOTHING_MS = 0.4
# A heavy barrier at first draws any start towards mid-range, past most local minima.
_BARRIERS = (1.2, 0.12)
_STARTS, _WIDER_STARTS = 4, 20
_STEPS, _PATIENCE = 30, 8
# Steps times parameters, summed over descents. It bounds the search on large problems, and unlike
# a time limit gives the same answer on every machine.
_WORK = 5e6
# As a share of each parameter's range.
_SAME_PLACE = 0.2
_MOST_DESCENTS = 40
# Another minimum must lower log(cost) by this much to displace the one in hand. On real cells a
# smaller gain comes from channels swapping roles, and predicts no better.
_CLEAR_GAIN = 0.15
_SAME_MINIMUM, _OTHER_MINIMUM = 5e-4, 0.02


def clamped_search(task: Task) -> np.ndarray:
    """The best point found for the free parameters, in the unit box."""
    return search_with_states(task)[: len(task.start)]


def search_with_states(task: Task) -> np.ndarray:
    """As `clamped_search`, followed by the initial states of the excerpts that it used."""
    return clamped_minima(task)[0]


def clamped_minima(task: Task, effort: float = 1.0, hasty: bool = False) -> list[np.ndarray]:
    """As `search_with_states`, and then where the search's other starts ended.

    `effort` is the share of the usual excerpt, and of the usual steps, that the search takes.
    A `hasty` search ends, with one minimum, if its first two starts both find that.
    """
    loss, budget = _clamped_loss(task, effort)
    with task.monitor.stage("clamped search", budget) as entry:
        if task.informed:
            found, count = [_descend(task, loss, task.start, (0.012,), effort)], 1
        else:
            found, count = _search(task, loss, budget, effort, hasty)
        entry.update(residual=found[0].cost ** 0.5, steps=count)
    # The states of a shorter excerpt would not suit the stages that follow.
    return [one.point[: len(task.start) if effort < 1 else None] for one in found]


def _search(
    task: Task, loss: Loss, budget: int, effort: float, hasty: bool
) -> tuple[list[Descent], int]:
    """The minima with the best first, and the number of descents."""
    starts = _starts(task, loss, task.start, _STARTS)
    found = _from_starts(task, loss, starts[:2], effort) if hasty else []
    if found and _same(found[0], found[1], len(loss.names)):
        return found[:1], len(found)
    found += _from_starts(task, loss, starts[len(found) :], effort)
    best = min(found, key=lambda one: one.value - _CLEAR_GAIN * (one is found[0]))
    others = sorted((one for one in found if one is not best), key=lambda one: one.value)
    refit = functools.partial(_descend, task, loss, barriers=_BARRIERS[1:], effort=effort)
    best, count = redraw_channels(task, loss, best, refit, budget - _STARTS, gain=_CLEAR_GAIN)
    return [best, *others], count + _STARTS


def _same(one: Descent, other: Descent, size: int) -> bool:
    apart = np.abs(one.point - other.point)[:size].max()
    return bool(abs(one.value - other.value) < _OTHER_MINIMUM and apart < _SAME_PLACE)


def wider_search(task: Task, point: np.ndarray) -> np.ndarray | None:
    """A lower minimum than that near `point`, from many new starts; None if there is none.

    Two channels that have swapped roles fit nearly as well, and redrawing one cannot part them.
    """
    loss, budget = _clamped_loss(task)
    count = min(budget, _WIDER_STARTS)
    starts = _starts(task, loss, point, count)
    with task.monitor.stage("wider search", count) as entry:
        held = _descend(task, loss, point, _BARRIERS[1:])
        best = min(_from_starts(task, loss, starts), key=lambda one: one.value)
        entry.update(residual=best.cost**0.5, steps=count)
    return best.point if best.value < held.value - _OTHER_MINIMUM else None


def _clamped_loss(task: Task, effort: float = 1.0) -> tuple[Loss, int]:
    """The loss, and how many descents of it a search can afford."""
    excerpts = informative_excerpts(task.holdout.training, effort * EXCERPT_MS)
    segments = [adaptive(excerpt, fine=0.04, coarse=0.4) for excerpt in excerpts]
    setting = Setting(_SMOOTHING_MS, outlier_scale=task.outlier_scale)
    loss = task.problem.loss(segments, [1.0] * len(segments), setting)
    budget = int(effort**2 * _WORK / (len(loss.names) * sum(len(one.dt) for one in segments)))
    return loss, min(_MOST_DESCENTS, max(_STARTS, budget))


def _starts(task: Task, loss: Loss, first: np.ndarray, count: int) -> list[np.ndarray]:
    return [first, *task.random.uniform(0.05, 0.95, (count - 1, len(loss.names)))]


def _from_starts(
    task: Task, loss: Loss, starts: list[np.ndarray], effort: float = 1.0
) -> list[Descent]:
    return map_members(lambda start: _descend(task, loss, start, _BARRIERS, effort), starts)


def redraw_channels(
    task: Task,
    loss: Loss,
    best: Descent,
    refit: Callable[[np.ndarray], Descent],
    budget: int,
    patience: int = _PATIENCE,
    good_enough: float = 0.0,
    gain: float = _SAME_MINIMUM,
) -> tuple[Descent, int]:
    """Draw one channel's parameters afresh, refit, and keep what improves on `best`."""
    owners = [_owner(name, loss) for name in loss.names]
    gated = [name for name, channel in loss.model.channels.items() if channel.gates]
    channels = [name for name in gated if name in owners]
    queue: list[str] = []
    count = misses = 0
    task.monitor.keep(lambda: loss.model_at(best.point))
    while channels and count < budget and misses < patience and best.cost > good_enough:
        starts: list[np.ndarray] = []
        for _ in range(2):
            queue = queue or list(task.random.permutation(channels))
            redrawn = np.flatnonzero(np.array(owners) == queue.pop())
            start = best.point[: len(owners)].copy()
            # A parameter pressed against a bound is often what holds a wrong minimum in place.
            start[np.abs(start - 0.5) > 0.48] = 0.5
            if not count + len(starts) and (start != best.point[: len(owners)]).any():
                starts.append(np.r_[start, best.point[len(owners) :]])
                continue
            start[redrawn] = task.random.uniform(0.1, 0.9, len(redrawn))
            starts.append(start)
        found = min(map_members(refit, starts), key=lambda descent: descent.value)
        count, misses = count + 2, misses + 2
        if found.value < best.value - gain:
            best, misses = found, 0
        task.monitor.report(count, best.cost**0.5)
    return best, count


def _owner(parameter: str, loss: Loss) -> str:
    return next((name for name in loss.model.channels if parameter.startswith(f"{name}.")), "")


def _descend(
    task: Task, loss: Loss, start: np.ndarray, barriers: tuple[float, ...], effort: float = 1.0
) -> Descent:
    steps = round(effort * _STEPS)
    for barrier in barriers:
        best = task.monitor.settle(loss, start, barrier, steps=steps, tolerance=2e-3)
        start = best.point
    return best
