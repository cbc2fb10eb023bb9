"""The last stage of most methods: least squares on the free-running model, and its verdict."""

import math
from collections.abc import Sequence

import numpy as np

from jaxfit.analysis.at_fit import follows
from jaxfit.fitting.task import Estimate, Task, estimate_at
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.optimize.loop import Descent

# So light that the answer is the least-squares one, yet it keeps unknowns off the very bounds.
FINAL_BARRIER = 1e-5
# In mV: too little to warn about, or to linger over before the last stage.
SLIGHT = 1e-3
# In mV. Below it, the integrator's own error is worth halving the step for.
_NEARLY_EXACT = 0.01
# In mV: residuals that may be the integrator's own, and so are not worth many steps.
_NEGLIGIBLE, _NEGLIGIBLE_IF_ADAPTIVE = 1e-6, 1e-3


def free_run_fit(
    task: Task, point: np.ndarray, steps: int = 100, segments: Sequence[Segment] | None = None
) -> tuple[Loss, Descent]:
    """Fit whole sweeps with fourth-order steps, and with finer ones if the data are that clean."""
    segments = task.problem.whole(task.solver) if segments is None else segments
    # With instantaneous gates the steps adapt, so a finer stage would add nothing.
    own_steps = task.problem.equations.has_instantaneous or task.solver is not None
    negligible = _NEGLIGIBLE_IF_ADAPTIVE if own_steps else _NEGLIGIBLE
    for substeps in (1,) if own_steps else (1, 3):
        loss = task.problem.loss(segments, setting=Setting(substeps=substeps, solver=task.solver))
        name = "whole window" if substeps == 1 else "whole window, fine steps"
        best = task.descend(name, loss, point, FINAL_BARRIER, steps, 2e-5, negligible)
        point = best.point
        if best.cost > _NEARLY_EXACT**2:
            break
    return loss, best


def least_squares_estimate(task: Task, loss: Loss, best: Descent) -> Estimate:
    if not follows(task.problem.traces, best.cost):
        message = (
            f"The free run misses the data by {math.sqrt(best.cost):.3g} mV RMS: a local minimum, "
            "or a model that cannot follow this cell spike for spike. Try --method auto."
        )
        return estimate_at(loss, best.point, False, message)
    stalled = "The optimizer was still moving when it ran out of steps; refit from this result."
    return estimate_at(loss, best.point, best.converged, "" if best.converged else stalled)
