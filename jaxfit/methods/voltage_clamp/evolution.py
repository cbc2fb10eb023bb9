"""Differential evolution, from SciPy, with each generation evaluated as one batch."""

import math

import numpy as np
from scipy.optimize import OptimizeResult, differential_evolution
from scipy.stats import qmc

from jaxfit.errors import InputError
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.voltage_clamp.loss import ClampLoss
from jaxfit.methods.voltage_clamp.descents import polished
from jaxfit.methods.voltage_clamp.preparing import prepared


def evolution(
    task: Task,
    *,
    population: int = 96,
    generations: int = 600,
    polish: bool = True,
    leak: str = "model",
    blank: float = 0.0,
    series_resistance: float | str = 0.0,
) -> Estimate:
    """A global search of the bounds on binned data; `polish` ends it with Gauss-Newton steps."""
    if not (8 <= population <= 10_000 and 1 <= generations <= 100_000):
        raise InputError("Give a population of 8 to 10,000, and 1 to 100,000 generations.")
    task = prepared(task, leak, blank, series_resistance)
    loss = ClampLoss(task.model, task.recordings, binned=True)

    def costs(members: np.ndarray) -> np.ndarray:
        power, overlap = loss.moments(members.T)
        return np.nan_to_num(np.maximum(power - 2 * overlap + 1, 0), nan=math.inf)

    def on_generation(intermediate_result: OptimizeResult) -> bool:
        best = intermediate_result
        task.monitor.keep(lambda: loss.model_at(best.x))
        task.monitor.report(best.nit, loss.rms(best.fun))
        return task.monitor.stopped.is_set()

    with task.monitor.stage("evolution", generations) as entry:
        found = differential_evolution(
            costs,
            [(0, 1)] * len(loss.names),
            strategy="randtobest1bin",
            maxiter=generations,
            tol=1e-3,
            atol=1e-9,
            mutation=(0.5, 0.9),
            recombination=0.9,
            seed=task.random,
            callback=on_generation,
            polish=False,
            init=qmc.LatinHypercube(len(loss.names), seed=task.random).random(population),
            x0=loss.start(task.model),
            updating="deferred",
            vectorized=True,
        )
        entry.update(residual=loss.rms(found.fun), steps=found.nit, converged=bool(found.success))
    if polish:
        return polished(task, loss, np.clip(found.x, 1e-6, 1 - 1e-6))
    message = f"The population was still spread out after {found.nit} generations; allow more."
    return Estimate(loss.model_at(found.x), bool(found.success), message)
