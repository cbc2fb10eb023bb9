"""The default method: search with the voltage clamped, then release it as far as will hold."""

import dataclasses

from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.auto.channel_ablation import channel_needs
from jaxfit.methods.auto.exact import exact_fit
from jaxfit.methods.auto.predictive import predictive_fit
from jaxfit.methods.search import clamped_minima
from jaxfit.models.library.soma import is_general


def auto(task: Task, *, search: bool = True) -> Estimate:
    """Clamped search, then least squares if the model can follow the data, else a robust fit."""
    starts = clamped_minima(task) if search else [task.start]
    # The general model can follow a quiet cell closely, and is no more its true model for that.
    estimate = None if is_general(task.model) else exact_fit(task, starts[0])
    if estimate is None:
        estimate, details = predictive_fit(task, starts), {"route": "predictive"}
    else:
        model = estimate.model
        task.monitor.keep(lambda: model)
        details = {"route": "exact", "channels": channel_needs(task, model)}  # type: ignore[dict-item]
    return dataclasses.replace(estimate, details={**estimate.details, **details})
