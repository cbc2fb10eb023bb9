"""Single shooting: least squares on the free-running model."""

import math
from collections.abc import Sequence

import numpy as np

from jaxfit.analysis.at_fit import follows
from jaxfit.fitting.task import Estimate, Task, estimate_at
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.search import search_with_states
from jaxfit.optimize.loop import Descent

# So light that the answer is the least-squares one, yet it keeps unknowns off the very bounds.
FINAL_BARRIER = 1e-5
# In mV. Below it, the integrator's own error is worth halving the step for.
_NEARLY_EXACT = 0.01
# In mV: residuals that may be the integrator's own, and so are not worth many steps.
_NEGLIGIBLE, _NEGLIGIBLE_IF_ADAPTIVE = 1e-6, 1e-3


def shooting(task: Task, *, search: bool = True, steps: int = 100) -> Estimate:
    """Single shooting. One misplaced spike traps it, so it needs a good start."""
    loss, best = free_run_fit(task, search_with_states(task) if search else task.start, steps)
    return least_squares_estimate(task, loss, best)


def free_run_fit(
    task: Task, point: np.ndarray, steps: int = 100, segments: Sequence[Segment] | None = None
) -> tuple[Loss, Descent]:
    """Fit whole sweeps with fourth-order steps, and with finer ones if the data are that clean."""
    segments = task.problem.whole() if segments is None else segments
    # With instantaneous gates the steps adapt, so a finer stage would add nothing.
    adaptive = task.problem.equations.has_instantaneous
    negligible = _NEGLIGIBLE_IF_ADAPTIVE if adaptive else _NEGLIGIBLE
    for substeps in (1,) if adaptive else (1, 3):
        loss = task.problem.loss(segments, setting=Setting(substeps=substeps))
        name = "whole window" if substeps == 1 else "whole window, fine steps"
        best = task.monitor.descend(
            name, loss, point, FINAL_BARRIER, negligible, steps=steps, tolerance=2e-5
        )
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
