"""The method of Csercsik et al. (2012): steady states first, then each voltage's time constants."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.protocol_check import check_protocol
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.voltage_clamp.conventional import (
    Exponentials,
    curves_from_peaks,
    exponential_fits,
    steady_columns,
)
from jaxfit.methods.voltage_clamp.family import Family, solve
from jaxfit.methods.voltage_clamp.time_constants import (
    TimeConstants,
    conventional_starts,
    per_step,
    with_laws,
)

_STARTS, _CANDIDATES, _ROUNDS = 6, 3, 2


class Decomposed(NamedTuple):
    point: np.ndarray
    found: TimeConstants
    # Of the whole traces.
    cost: float
    converged: bool


def decomposition(task: Task, *, leak: str = "model", blank: float = 0.0) -> Estimate:
    """Conductance and curves from steady-state currents, then time constants from whole traces."""
    family = Family(task, leak, blank)
    best = decompose(family, exponential_fits(family))
    estimate = with_laws(family, best.point, best.found, best.converged)
    unmet = [one for one in check_protocol(family.task.recordings, estimate.model) if not one.met]
    warnings = tuple(f"{one.finding} {one.advice}" for one in unmet)
    return dataclasses.replace(estimate, warnings=estimate.warnings + warnings)


def decompose(family: Family, fits: Exponentials) -> Decomposed:
    """Steady-state currents can fit two channels equally well, so whole traces choose between them.

    With slopes of equal size, for one, the two gates can trade their midpoints.
    """
    monitor, columns = family.task.monitor, steady_columns(family)

    def misses(point: np.ndarray) -> np.ndarray:
        size = max(np.linalg.norm(fits.asymptote / fits.error), 1e-12)
        return (family.settled(family.curves(point)) - fits.asymptote) / (fits.error * size)

    def with_traces(point: np.ndarray, converged: bool) -> Decomposed:
        curves = family.curves(point)
        found = per_step(family, curves, conventional_starts(fits))
        return Decomposed(point, found, family.cost(curves._replace(tau=found.tau)), converged)

    with monitor.stage("steady states", _STARTS):
        draws = family.task.random.uniform(0.1, 0.9, (_STARTS, len(columns)))
        starts = [family.start, *np.where(columns, draws, family.start)]
        minima = [solve(misses, start, columns, evaluations=50) for start in starts]
        candidates = [solve(misses, curves_from_peaks(family, fits), columns, evaluations=300)]
        for point, found in sorted(minima, key=lambda one: one[1].cost):
            if all(np.abs(point - other).max() > 0.01 for other, _ in candidates):
                candidates.append((point, found))
    with monitor.stage("time constants", _CANDIDATES) as entry:
        tried = [with_traces(point, found.success) for point, found in candidates[:_CANDIDATES]]
        best = min(tried, key=lambda one: one.cost)
        # Those time constants rescue exponential fits that went astray, and so their asymptotes.
        for _ in range(_ROUNDS):
            before, fits = fits, exponential_fits(family, fits.tau, best.found.tau)
            if np.allclose(fits.asymptote, before.asymptote, rtol=1e-7, atol=0):
                break
            point, found = solve(misses, best.point, columns, evaluations=300)
            best = min(best, with_traces(point, found.success), key=lambda one: one.cost)
        entry.update(residual=family.rms(best.cost), steps=len(tried))
    return best
