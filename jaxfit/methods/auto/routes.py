"""The default method: search with the voltage clamped, then release it as far as will hold."""

import dataclasses
from contextlib import nullcontext

from jaxfit._parallel import meanwhile
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.locked.mesh import locked_mesh
from jaxfit.methods.auto.channel_ablation import channel_needs
from jaxfit.methods.auto.exact import compile_free_runs, exact_fit
from jaxfit.methods.auto.predictive import predictive_fit
from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.methods.auto.stages import fluctuates
from jaxfit.methods.search import clamped_minima
from jaxfit.models.library.soma import is_general


def auto(task: Task, *, search: bool = True) -> Estimate:
    """Clamped search, then least squares if the model can follow the data, else a robust fit."""
    # The general model can follow a quiet cell closely, and is no more its true model for that.
    may_be_exact = not is_general(task.model)
    starts = [task.start]
    if search:
        # Compiling the search leaves a core idle.
        with meanwhile(lambda: compile_free_runs(task)) if may_be_exact else nullcontext():
            starts = clamped_minima(task, _search_effort(task), may_be_exact)
    estimate = exact_fit(task, starts[0]) if may_be_exact else None
    if estimate is None and search and len(starts) == 1 and not task.informed:
        # The search was too hasty.
        starts = clamped_minima(task)
        estimate = exact_fit(task, starts[0])
    if estimate is None:
        estimate, details = predictive_fit(task, starts), {"route": "predictive"}
    else:
        model = estimate.model
        task.monitor.keep(lambda: model)
        details = {"route": "exact", "channels": channel_needs(task, model)}  # type: ignore[dict-item]
    return dataclasses.replace(estimate, details={**estimate.details, **details})


def _search_effort(task: Task) -> float:
    traces = task.problem.traces
    little = sum(trace.duration for trace in traces) < SETTINGS.short_family
    if not little or task.informed or not is_general(task.model):
        return 1.0
    driven = fluctuates([locked_mesh(trace, task.spike) for trace in traces])
    return 1.0 if driven else SETTINGS.brief_search
