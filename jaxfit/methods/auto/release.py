"""From short blocks between resets of the voltage, to the free run of whole sweeps."""

import math

import numpy as np

from jaxfit.fitting.task import Task
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.named import block_pull
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.free_run import SLIGHT, free_run_fit
from jaxfit.optimize.loop import Descent

# In mV. A model that misses by this much beyond the noise is an approximation of its cell.
MODEL_ERROR = 0.35
# In blocks this long, a small error can decide whether a marginal spike fires. Among hundreds of
# spikes that happens even to the true model, so large misses count for less.
_FLIPPING_MS = 20.0
_SAFE_BLOCK_MS, _FIRST_BLOCK_MS, _GROWTH = 6.0, 50.0, 8
# A cost this many times that of shorter blocks has been trapped by such a spike.
_SETBACK = 2.0
# Samples times iterations that one stage may take, and the iterations that it always gets.
_WORK, _FEWEST_STEPS = 8e6, 8


def in_blocks(
    task: Task, segments: list[Segment], dts: list[float], block: float, substeps: int = 0
) -> Loss:
    pulls = [block_pull(one, math.ceil(block / dt)) for one, dt in zip(segments, dts, strict=True)]
    setting = Setting(substeps=substeps)
    if block >= _FLIPPING_MS:
        setting = setting._replace(outlier_scale=task.outlier_scale)
    return task.problem.loss(segments, pulls, setting)


def whole_in_blocks(task: Task, block: float) -> Loss:
    dts = [trace.dt for trace in task.problem.traces]
    return in_blocks(task, task.problem.whole(), dts, block, substeps=1)


def affordable(task: Task, steps: int) -> int:
    """Fewer steps for a long recording, which starts closer to its answer."""
    samples = sum(len(trace.observed) for trace in task.problem.traces)
    return min(steps, max(_FEWEST_STEPS, int(_WORK / samples)))


def release(task: Task, best: Descent) -> tuple[Loss, Descent] | None:
    """The free run's fit, or None if it strays from the data.

    Where a few marginal spikes spoil only the free run, the answer is that of the longest blocks.
    """

    def descend(block: float, point: np.ndarray) -> tuple[Loss, Descent]:
        loss, name = whole_in_blocks(task, block), f"free runs of {block:g} ms"
        limits = {"steps": affordable(task, 20), "tolerance": 2e-3}
        return loss, task.monitor.descend(name, loss, point, 4e-4, SLIGHT, **limits)

    noise_cost = (SLIGHT + 1.1 * task.noise) ** 2
    block, stages = _FIRST_BLOCK_MS, []
    while block < max(trace.duration for trace in task.problem.traces) / 2:
        before, (loss, best) = best, descend(block, best.point)
        if block == _FIRST_BLOCK_MS and best.cost > _SETBACK * max(before.cost, noise_cost):
            loss, best = descend(block, descend(_SAFE_BLOCK_MS, before.point)[1].point)
        stages.append((loss, best))
        block *= _GROWTH
    loss, best = free_run_fit(task, best.point, affordable(task, 100))
    for stage in reversed(stages):
        spoiled = best.cost > max(noise_cost, _SETBACK * stage[1].cost)
        if spoiled and _mostly_at_the_noise(task, *stage):
            return stage
    return (loss, best) if best.cost <= (MODEL_ERROR + 1.2 * task.noise) ** 2 else None


def _mostly_at_the_noise(task: Task, loss: Loss, best: Descent) -> bool:
    """Nine samples in ten of white noise lie within 1.645 deviations."""
    misses = [
        path.residual[1:, 0][segment.weight[:, 0] > 0]
        for path, segment in zip(loss.paths(best.point), loss.segments, strict=True)
    ]
    return bool(np.quantile(np.abs(np.concatenate(misses)), 0.9) <= SLIGHT + 2 * task.noise)
