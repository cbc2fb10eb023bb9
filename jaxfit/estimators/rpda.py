"""Recursive piecewise data assimilation (Wells et al. 2023)."""

import numpy as np

from jaxfit.errors import InputError
from jaxfit.estimators.search import clamped_search
from jaxfit.estimators.shooting import free_run_fit, least_squares_estimate, tracks_data
from jaxfit.estimators.task import Estimate, Task
from jaxfit.optimize.losses import block_pull

# The paper adds 2 to the block each time. Growing it fourfold takes six stages for its 5,000.
_GROWTH = 4


def rpda(task: Task, *, search: bool = True, block: int = 2, restarts: int = 3) -> Estimate:
    """Reset the voltage to the data in growing blocks; on failure, begin from a larger block."""
    if block < 1 or restarts < 0:
        raise InputError("RPDA needs a block of at least 1 sample and 0 or more restarts.")
    start = clamped_search(task) if search else task.start
    attempts = []
    for attempt in range(restarts + 1):
        point = grow_blocks(task, start, block * 2**attempt, 0.012 if search else 1.2)
        attempts.append(free_run_fit(task, point))
        if tracks_data(task, attempts[-1][1].cost):
            break
    return least_squares_estimate(task, *min(attempts, key=lambda pair: pair[1].cost))


def grow_blocks(task: Task, point: np.ndarray, block: int, barrier: float) -> np.ndarray:
    """Refit as the block grows from `block` samples to nearly a whole sweep."""
    segments = task.problem.whole()
    while block < max(one.position[-1] for one in segments) / 2:
        loss = task.problem.loss(segments, [block_pull(one, block) for one in segments])
        name = f"blocks of {block}"
        point = task.monitor.descend(name, loss, point, barrier, steps=40, tolerance=2e-3).point
        block, barrier = block * _GROWTH, max(barrier / 10, 1e-3)
    return point
