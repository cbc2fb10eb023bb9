"""Single shooting: least squares on the free-running model."""

from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.free_run import free_run_fit, least_squares_estimate
from jaxfit.methods.search import search_with_states


def shooting(task: Task, *, search: bool = True, steps: int = 100) -> Estimate:
    """Single shooting. One misplaced spike traps it, so it needs a good start."""
    loss, best = free_run_fit(task, search_with_states(task) if search else task.start, steps)
    return least_squares_estimate(task, loss, best)
