"""Recursive piecewise data assimilation (Wells et al. 2023)."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxfit.errors import InputError
from jaxfit.fitting.settling import barrier_weights, point_for
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.named import block_pull
from jaxfit.losses.problem import LONGEST_STEP, longest_step
from jaxfit.losses.shooting.loss import Loss
from jaxfit.methods.free_run import SLIGHT, free_run_fit, least_squares_estimate
from jaxfit.methods.published.adaptive_sampling import (
    Sampling,
    samples_used,
    without_skipped_samples,
)
from jaxfit.methods.published.noise_regularization import NoiseRegularization
from jaxfit.methods.search import clamped_search
from jaxfit.optimize.loop import Descent, minimize

# The paper adds 2 to the block each time. Growing it fourfold takes six stages for its 5,000.
_GROWTH = 4
_LIGHT_BARRIER = 4e-4
# Noise is swept at this block, in samples: long enough to feel weak channels, yet well behaved.
_NOISE_BLOCK = 64
# In mV: an attempt that ends this close to the noise needs no restart.
_CLOSE = 2e-4


def rpda(
    task: Task,
    *,
    search: bool = True,
    block: int = 2,
    restarts: int = 3,
    steps: int = 150,
    time_step: float = LONGEST_STEP,
    threshold: float | None = None,
    stride: int = 4,
    noise_amplitude: float = 0.0,
    noise_draws: int = 2,
) -> Estimate:
    """Reset the voltage to the data in growing blocks; on failure, begin from a larger block."""
    if min(block, steps) < 1 or not 0 <= restarts <= 20:
        raise InputError("RPDA needs a block and steps of at least 1, and 0 to 20 restarts.")
    noise = NoiseRegularization(noise_amplitude, noise_draws)
    usual = threshold is None and time_step == LONGEST_STEP
    sampling = Sampling(threshold, stride, longest_step(task.solver) if usual else time_step)
    segments = [without_skipped_samples(one) for one in sampling.segments(task)]
    start = clamped_search(task) if search else task.start
    barrier = 0.012 if search or task.informed else 4.0
    attempts = []
    for first in block * 2 ** np.arange(restarts + 1):
        point = _grow_blocks(task, segments, start, int(first), barrier)
        point, record = noise.escape(task, segments, point, functools.partial(_refit, task))
        loss, best = free_run_fit(task, point, steps, segments)
        attempts.append((loss, best, record | {"first_block": int(first)}))
        if best.cost <= 1.2 * task.noise**2 + _CLOSE**2:
            break
    loss, best, record = min(attempts, key=lambda attempt: attempt[1].cost)
    # On exact data the relative cost can go on falling long after the fit is done.
    best = best._replace(converged=best.converged or best.cost <= _CLOSE**2)
    estimate = least_squares_estimate(task, loss, best)
    details = {**estimate.details, **record, "samples": samples_used(segments)}
    return dataclasses.replace(estimate, details=details)


def _in_blocks(task: Task, segments: Sequence[Segment], block: int) -> Loss:
    pulls = [block_pull(one, block) for one in segments]
    return task.problem.loss(segments, pulls, task.accurate)


def _grow_blocks(
    task: Task, segments: Sequence[Segment], point: np.ndarray, block: int, barrier: float
) -> np.ndarray:
    """Refit as the block grows from `block` samples to nearly a whole sweep."""
    # On exact data only Gauss-Newton reaches the last digits cheaply.
    negligible = SLIGHT if task.first_order or task.solver else 0.0
    while block < max(one.position[-1] for one in segments) / 2:
        loss, name = _in_blocks(task, segments, block), f"blocks of {block}"
        point = task.descend(name, loss, point, barrier, 40, 2e-3, negligible).point
        block, barrier = block * _GROWTH, max(barrier / 10, _LIGHT_BARRIER)
    return point


def _refit(task: Task, segments: Sequence[Segment], point: np.ndarray) -> Descent:
    loss = _in_blocks(task, segments, _NOISE_BLOCK)
    return minimize(
        loss,
        point_for(loss, point),
        task.optimizer,
        steps=task.allowance(20),
        barrier=barrier_weights(loss, _LIGHT_BARRIER),
        on_step=lambda _: task.monitor.stopped.is_set(),
    )
