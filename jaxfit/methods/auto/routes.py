"""The default method: search with the voltage clamped, then release it as far as will hold."""

import dataclasses

from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.auto.channel_ablation import channel_needs
from jaxfit.methods.auto.exact import exact_fit
from jaxfit.methods.auto.predictive import predictive_fit
from jaxfit.methods.search import clamped_minima


def auto(task: Task, *, search: bool = True) -> Estimate:
    """Clamped search, then least squares if the model can follow the data, else a robust fit."""
    starts = clamped_minima(task) if search else [task.start]
    estimate, route = exact_fit(task, starts[0]), "exact"
    if estimate is None:
        estimate, route = predictive_fit(task, starts), "predictive"
    task.monitor.keep(lambda: estimate.model)
    details = {"route": route, "channels": channel_needs(task, estimate.model, route == "exact")}
    return dataclasses.replace(estimate, details={**estimate.details, **details})
