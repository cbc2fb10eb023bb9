"""The free run of a long recording, held to the data only where it strays.

Among hundreds of spikes some are marginal, and the least error in the parameters flips them. Resets
at fixed times do not mend that, since a reset to a noisy sample flips them too. So the stretches in
which the run strays are clamped and left out. They dwindle as the rest corrects the parameters.
"""

import numpy as np
from scipy import ndimage

from jaxfit.fitting.task import Task
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.free_run import FINAL_BARRIER, SLIGHT
from jaxfit.optimize.loop import Descent

# A run has strayed where it misses by this many mV, and this many deviations of the noise.
_STRAY_MV, _STRAY_NOISE = 1.5, 6.0
# In ms: the clamp reaches this far to either side.
_MARGIN = 10.0
_ROUNDS, _STEPS, _LOOKS = 6, 4, 3
# Only samples with some weight are clamped.
_NEXT_TO_NOTHING = 1e-12


def guarded_fit(task: Task, point: np.ndarray) -> tuple[Loss, Descent]:
    """The loss pulls where the run still strayed in the last round."""
    for count in range(1, _ROUNDS + 1):
        loss, name = _guarded(task, point), f"runs held where they stray, round {count}"
        limits = {"steps": _STEPS, "tolerance": 1 / loss.total_weight}
        best = task.monitor.descend(name, loss, point, FINAL_BARRIER, SLIGHT, **limits)
        point = best.point
        if not held_share(loss) or task.monitor.stopped.is_set():
            break
    return loss, best


def held_share(loss: Loss) -> float:
    return float(np.mean(np.hstack(list(loss.pulls))))


def _guarded(task: Task, point: np.ndarray) -> Loss:
    segments = task.problem.whole()
    setting = Setting(substeps=1, outlier_scale=task.outlier_scale)
    held = [np.zeros(len(one.dt), bool) for one in segments]
    loss = task.problem.loss(segments, setting=setting)
    limit = _STRAY_MV + _STRAY_NOISE * task.noise
    for _ in range(_LOOKS):
        strays = [
            ~clamped & ~(np.abs(path.residual[1:, 0]) < limit)
            for clamped, path in zip(held, loss.paths(point), strict=True)
        ]
        if not any(map(np.any, strays)):
            break
        held = [
            clamped | ndimage.maximum_filter1d(new, 2 * round(_MARGIN / one.dt[0]) + 1)
            for clamped, new, one in zip(held, strays, segments, strict=True)
        ]
        kept = [
            one._replace(weight=one.weight * np.where(clamped, _NEXT_TO_NOTHING, 1.0)[:, None])
            for clamped, one in zip(held, segments, strict=True)
        ]
        loss = task.problem.loss(kept, [clamped.astype(float) for clamped in held], setting)
    return loss
