"""Releasing the clamp completely, for a model that can follow its data spike for spike."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxfit.analysis.uncertainty import information
from jaxfit.estimators.excerpts import informative_excerpts
from jaxfit.estimators.search import EXCERPT_MS, redraw_channels
from jaxfit.estimators.settling import barrier_weights
from jaxfit.estimators.shooting import (
    FINAL_BARRIER,
    free_run_fit,
    least_squares_estimate,
)
from jaxfit.estimators.task import Estimate, Task
from jaxfit.optimize.loop import Descent, minimize
from jaxfit.optimize.loss import Loss
from jaxfit.optimize.losses import block_pull
from jaxfit.optimize.mesh import Segment
from jaxfit.optimize.problem import LONGEST_STEP
from jaxfit.optimize.sampling import Trace, adaptive, every_sample
from jaxfit.optimize.trajectory import Setting

_BLOCKS_MS = (1.5, 6.0, 25.0)
_SHORT_BLOCK_MS = 0.1
# In mV. A model that misses by this much beyond the noise is an approximation of its cell.
_MODEL_ERROR = 0.35
# In mV: as exact as the integrator and the digits in a file allow.
_EXACT = 2e-5
# In mV: too little to warn about, or to linger over before the last stage.
_SLIGHT = 1e-3
# Residuals that stay correlated over this many samples are not just noise.
_STRUCTURED = 2.0
# Steps times parameters, summed over redraws.
_WORK = 8e6


def exact_fit(task: Task, point: np.ndarray) -> Estimate | None:
    """The least-squares fit of whole sweeps, or None if the model is too far from the cell."""
    excerpts = informative_excerpts(task.holdout.training, EXCERPT_MS)
    for block, loss in _ladder(task, excerpts):
        best = task.monitor.descend(
            f"blocks of {block:g} ms", loss, point, 4e-3, _SLIGHT, steps=20, tolerance=2e-3
        )
        point = best.point
        # A reset to a noisy sample near threshold magnifies the noise.
        if best.cost > (_MODEL_ERROR + 2.5 * task.noise) ** 2:
            return None
        if best.cost < _EXACT**2:
            break
    blocked, blocked_cost = loss, best.cost
    loss, best = _release(task, point)
    if best.cost > (_MODEL_ERROR + 1.2 * task.noise) ** 2:
        return None
    if min(best.cost, blocked_cost) > _EXACT**2:
        # The coarse mesh will do where noise hides its error.
        if information(loss, best.point).correlation_samples > _STRUCTURED:
            blocked = _whole_in_blocks(task, _BLOCKS_MS[1])
        loss, best = _search_again(task, blocked, loss, best)
    if not best.converged:
        # A channel that the protocol hardly opens leaves a long valley, slow but sure to follow.
        best = task.monitor.descend(
            "whole window, continued", loss, best.point, FINAL_BARRIER, steps=400, tolerance=2e-5
        )
    estimate = least_squares_estimate(task, loss, best)
    if best.cost > _SLIGHT**2 and estimate.details["correlation_samples"] > _STRUCTURED:
        warning = (
            f"The residual of {best.cost**0.5:.2g} mV is correlated. Unless the noise is too, the "
            "model lacks something or a weak channel is in a local minimum; try another --seed."
        )
        return dataclasses.replace(estimate, warnings=(warning,))
    return estimate


def _ladder(task: Task, excerpts: list[Trace]) -> Iterator[tuple[float, Loss]]:
    """Losses with ever longer blocks, each of which the true model would pass."""
    dts = [one.dt for one in excerpts]
    mesh = [adaptive(excerpt, fine=0.02, coarse=0.2) for excerpt in excerpts]
    # An abrupt upstroke magnifies the error of second-order steps, and in all but short
    # blocks that of a coarse mesh too. Either would pass for the model's own.
    abrupt = task.problem.equations.has_instantaneous
    if abrupt:
        yield _SHORT_BLOCK_MS, _in_blocks(task, mesh, dts, _SHORT_BLOCK_MS, substeps=1)
        mesh = [every_sample(excerpt, LONGEST_STEP) for excerpt in excerpts]
    for block in (_SHORT_BLOCK_MS,) * abrupt + _BLOCKS_MS:
        yield block, _in_blocks(task, mesh, dts, block, substeps=int(abrupt))


def _in_blocks(
    task: Task, segments: list[Segment], dts: list[float], block: float, substeps: int = 0
) -> Loss:
    pulls = [block_pull(one, math.ceil(block / dt)) for one, dt in zip(segments, dts, strict=True)]
    return task.problem.loss(segments, pulls, Setting(substeps=substeps))


def _whole_in_blocks(task: Task, block: float) -> Loss:
    dts = [trace.dt for trace in task.problem.traces]
    return _in_blocks(task, task.problem.whole(), dts, block, substeps=1)


def _release(task: Task, point: np.ndarray) -> tuple[Loss, Descent]:
    block = 2 * _BLOCKS_MS[-1]
    while block < max(trace.duration for trace in task.problem.traces) / 2:
        loss, name = _whole_in_blocks(task, block), f"blocks of {block:g} ms"
        point = task.monitor.descend(
            name, loss, point, 4e-4, _SLIGHT, steps=20, tolerance=2e-3
        ).point
        block *= 8
    return free_run_fit(task, point)


def _recentred(loss: Loss, point: np.ndarray) -> np.ndarray:
    """Refit under a heavy barrier, to draw a parameter off the bound that has trapped it."""
    size, point = len(loss.names), point.copy()
    point[:size][np.abs(point[:size] - 0.5) > 0.48] = 0.5
    for total in (1.2, 0.12):
        weights = barrier_weights(loss, total)
        # The initial states are already good, and need not be near the settled ones.
        weights[size:] = 4e-3
        point = minimize(loss, point, barrier=weights, steps=80, tolerance=2e-4).point
    return point


def _search_again(task: Task, fine: Loss, loss: Loss, best: Descent) -> tuple[Loss, Descent]:
    """Look for a weak channel that the clamped search could not resolve."""
    budget = int(_WORK / (len(fine.names) * sum(len(one.dt) for one in fine.segments)))
    if budget < 2:
        return loss, best

    def refit(start: np.ndarray, barriers: tuple[float, ...] = (0.03, 4e-4)) -> Descent:
        for barrier in barriers:
            found = task.monitor.settle(fine, start, barrier, steps=40, tolerance=2e-3)
            start = found.point
        return found

    with task.monitor.stage("second search", budget) as entry:
        before = refit(best.point, (4e-4,))
        shaken = refit(_recentred(fine, best.point), (4e-4,)) if fine.setting.substeps else before
        better = shaken if shaken.value < before.value - 0.1 else before
        after, count = redraw_channels(task, fine, better, refit, budget, 12, _EXACT**2)
        entry.update(residual=after.cost**0.5, steps=count)
    if after is before:
        return loss, best
    return min((loss, best), _release(task, after.point), key=lambda pair: pair[1].cost)
