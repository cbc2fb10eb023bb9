"""A peak-based method, after the outline of Lee et al. (2006) in Csercsik et al. (2012)."""

import numpy as np

from jaxfit.errors import InputError
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.voltage_clamp.conventional import (
    curves_from_peaks,
    exponential_fits,
    steady_columns,
)
from jaxfit.methods.voltage_clamp.family import FEWEST_LEVELS, Family, solve
from jaxfit.methods.voltage_clamp.time_constants import (
    TimeConstants,
    conventional_starts,
    standard_errors,
    with_laws,
)

# A peak must stand this share of itself above both ends of its trace.
_PROMINENCE = 0.05


def lee(task: Task, *, leak: str = "model", blank: float = 0.0) -> Estimate:
    """Match four readings of each trace: its peak's time and size, its half decay, and its end."""
    family = Family(task, leak, blank)
    readings = {step: _readings(family, step) for step in range(len(family.level))}
    found = {step: one for step, one in readings.items() if one is not None}
    if len(family.powers) < 2 or len(found) < FEWEST_LEVELS:
        raise InputError(
            f"The method lee needs two gates and a peak in at least {FEWEST_LEVELS} traces, but "
            f"{len(found)} of {len(readings)} have one. Use decomposition or auto."
        )
    steps = list(found)
    time, current = np.stack(list(found.values()), axis=1)
    # The current is level at its peak: the same just before it and just after.
    time = np.column_stack([time, time[:, :1] * [0.999, 1.001]])

    def spread(own: np.ndarray, elsewhere: float) -> np.ndarray:
        whole = np.full((2, len(family.level)), elsewhere)
        whole[:, steps] = own
        return whole

    def misses(point: np.ndarray, tau: np.ndarray) -> np.ndarray:
        model = family.response(family.curves(point)._replace(tau=spread(tau, 1.0)), time, steps)
        return np.r_[(model[:, :3] - current).ravel(), (model[:, 4] - model[:, 3]) / 0.002]

    with task.monitor.stage("peaks", 2) as entry:
        fits, columns = exponential_fits(family), steady_columns(family)
        start = curves_from_peaks(family, fits)
        tried = [
            solve(misses, start, columns, np.log(tau[:, steps]))
            for tau in conventional_starts(fits)
        ]
        point, best = min(tried, key=lambda one: one[1].cost)
        entry.update(steps=best.nfev, converged=bool(best.success))
    errors = standard_errors(best.jac, 2 * best.cost / len(steps))
    tau, error = (row[columns.sum() :].reshape(2, -1) for row in (np.exp(best.x), errors))
    left_out = [f"{family.level[step]:g}" for step in readings if step not in found]
    note = f"The traces at {', '.join(left_out)} mV have no peak, and were left out."
    constants = TimeConstants(spread(tau, 1.0), spread(error, np.inf))
    return with_laws(family, point, constants, best.success, (note,) if left_out else ())


def _readings(family: Family, step: int) -> np.ndarray | None:
    """The times, and the currents, at the peak, half-way down from it, and at the end."""
    time, current = (row[step, : family.bins[step]] for row in (family.time, family.current))
    size = current * np.sign(family.drive[step])
    top = int(np.argmax(size))
    if size[top] <= 0 or max(size[0], size[-1]) > (1 - _PROMINENCE) * size[top]:
        return None
    near = slice(max(top - 3, 0), top + 4)
    crest = np.polynomial.Polynomial.fit(time[near], current[near], min(4, len(time[near]) - 1))
    fine = np.linspace(time[top - 1], time[top + 1], 2001)
    peak = fine[np.argmax(crest(fine) * np.sign(family.drive[step]))]
    half = top + int(np.argmax(size[top:] <= (size[top] + size[-1]) / 2))
    return np.array([[peak, time[half], time[-1]], [crest(peak), current[half], current[-1]]])
