"""Releasing the clamp part of the way, for a model that only approximates its cell."""

import numpy as np

from jaxfit.estimators.task import Estimate, Task, estimate_at
from jaxfit.optimize.losses import gain_pull
from jaxfit.optimize.sampling import adaptive
from jaxfit.optimize.trajectory import Setting

_GAINS = (1.0, 0.3, 0.1)


def predictive_fit(task: Task, point: np.ndarray) -> Estimate:
    segments = [adaptive(trace, 0.05, 0.5) for trace in task.problem.traces]
    for gain in _GAINS:
        pulls = [gain_pull(one, gain) for one in segments]
        loss = task.problem.loss(segments, pulls, Setting(outlier_scale=2.0))
        best = task.monitor.descend(f"gain {gain:g}", loss, point, 0.15, steps=25, tolerance=2e-3)
        point = best.point
    return estimate_at(loss, point, True)
