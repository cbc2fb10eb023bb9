"""From short blocks between resets of the voltage, to the free run of whole sweeps."""

import math

import numpy as np

from jaxfit.fitting.task import Task
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.named import block_pull
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.auto.guarded import guarded_fit, held_share
from jaxfit.methods.free_run import SLIGHT, free_run_fit
from jaxfit.optimize.loop import Descent

# In mV. A model that misses by this much beyond the noise is an approximation of its cell.
MODEL_ERROR = 0.35
# In blocks this long, a small error can decide whether a marginal spike fires. Among hundreds of
# spikes that happens even to the true model, so large misses count for less.
_FLIPPING_MS = 20.0
_SAFE_BLOCK_MS, _LONG_BLOCK_MS = 6.0, 50.0
# In ms. A longer sweep is likely to hold such a spike.
_LONG_SWEEP_MS = 800.0
# A cost this many times that of an easier loss has been trapped by one.
_SETBACK = 2.0
# A fit that leaves out more than this share of the data is not of the cell's true model.
_MOST_HELD = 0.15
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


def is_long(task: Task) -> bool:
    return max(trace.duration for trace in task.problem.traces) > _LONG_SWEEP_MS


def release(task: Task, best: Descent) -> tuple[Loss, Descent] | None:
    """The free run's fit, or None if it strays from the data.

    Where a few marginal spikes spoil only the free run, the answer is that of the rest of the data.
    """
    noise_cost = (SLIGHT + 1.1 * task.noise) ** 2
    guarded = guarded_fit(task, best.point) if is_long(task) else None
    before = guarded[1] if guarded else _in_long_blocks(task, best, noise_cost)
    loss, best = free_run_fit(task, before.point, affordable(task, 100))
    if best.cost > max(noise_cost, _SETBACK * before.cost):
        guarded = guarded or guarded_fit(task, before.point)
        if 0 < held_share(guarded[0]) < _MOST_HELD and guarded[1].cost < _SETBACK * noise_cost:
            return guarded
    return (loss, best) if best.cost <= (MODEL_ERROR + 1.2 * task.noise) ** 2 else None


def _in_long_blocks(task: Task, before: Descent, noise_cost: float) -> Descent:
    def descend(block: float, point: np.ndarray) -> Descent:
        loss, name = whole_in_blocks(task, block), f"free runs of {block:g} ms"
        limits = {"steps": affordable(task, 20), "tolerance": 2e-3}
        return task.monitor.descend(name, loss, point, 4e-4, SLIGHT, **limits)

    if max(trace.duration for trace in task.problem.traces) <= 2 * _LONG_BLOCK_MS:
        return before
    best = descend(_LONG_BLOCK_MS, before.point)
    if best.cost > _SETBACK * max(before.cost, noise_cost):
        return descend(_LONG_BLOCK_MS, descend(_SAFE_BLOCK_MS, before.point).point)
    return best
