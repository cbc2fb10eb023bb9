"""A full-trace method, after the outline of Willms et al. (1999) in Csercsik et al. (2012)."""

import numpy as np

from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.voltage_clamp.conventional import (
    exponential_fits,
    steady_columns,
)
from jaxfit.methods.voltage_clamp.decomposition import decompose
from jaxfit.methods.voltage_clamp.family import Family, solve
from jaxfit.methods.voltage_clamp.time_constants import (
    TimeConstants,
    standard_errors,
    with_laws,
)


def willms(task: Task, *, leak: str = "model", blank: float = 0.0) -> Estimate:
    """With the conductance known, fit the curves and each voltage's time constants together."""
    family = Family(task, leak, blank)
    fits, is_g = exponential_fits(family), np.array(family.names) == family.g_name
    warnings: tuple[str, ...] = ()
    if is_g.any():
        warnings = (
            "The method willms takes the conductance as known, so it was estimated first, by "
            f"decomposition. If you know it, give it with --fix {family.g_name}=VALUE.",
        )
    start = decompose(family, fits)
    with task.monitor.stage("full traces", 1) as entry:
        columns = steady_columns(family) & ~is_g
        # Under rough curves, a gate that hardly moves can get any time constant.
        first = np.clip(start.found.tau, fits.tau.min(axis=0) / 3, 3 * fits.tau.max(axis=0))
        point, best = solve(
            lambda at, tau: family.misses(family.curves(at)._replace(tau=tau)),
            start.point,
            columns,
            np.log(first),
        )
        entry.update(residual=family.rms(2 * best.cost), steps=best.nfev)
    errors = standard_errors(best.jac, 2 * best.cost / family.bins.sum())
    tau, error = (row[columns.sum() :].reshape(first.shape) for row in (np.exp(best.x), errors))
    return with_laws(family, point, TimeConstants(tau, error), best.success, warnings)
