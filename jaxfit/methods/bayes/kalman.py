"""Maximum likelihood for a neuron with voltage noise, by the extended Kalman filter.

Least squares takes such noise for a fault of the parameters, and the smoother's particles thin out
beyond a handful of them. This likelihood has neither bias, and can be climbed by Gauss-Newton.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.analysis.uncertainty import bounded_inverse, in_own_units
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.bayes.innovations import InnovationLoss
from jaxfit.methods.bayes.moments import predictive_band
from jaxfit.methods.bayes.noisy_runs import misfit, noise_doubts, noisy_runs
from jaxfit.methods.bayes.noisy_state import NOISE, Levels, mesh, noise_levels, with_noise
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.methods.search import redraw_channels
from jaxfit.optimize.loop import Descent, minimize

# The search sees the first of these lengths of data, in ms; its answer is refined on the second.
_SEARCH_MS, _REFINE_MS = 300.0, 2500.0
_STARTS, _REDRAWS, _PATIENCE = 4, 28, 16
# For each unknown. A heavy barrier at first draws any start towards mid-range.
_BARRIERS = (0.04, 0.004, 0.0004)
# High voltage noise ties the filter to the data, as a clamp would, while the parameters are poor.
_FIRST_VOLTAGE_NOISE = 0.9


def kalman(
    task: Task,
    *,
    voltage_noise: float | Sequence[float] = (0.01, 10.0),
    observation_noise: float | Sequence[float] = (0.01, 100.0),
    step: float = 0.025,
) -> Estimate:
    """Fit the parameters and both noise levels. Options: docs/reference/methods.md."""
    levels = noise_levels(task.problem.equations, voltage_noise, observation_noise)
    loss, best = likelihood_peak(task, levels, step)
    return _estimate(task, loss, levels, best)


def likelihood_peak(task: Task, levels: Levels, step: float) -> tuple[InnovationLoss, Descent]:
    problem = task.problem
    space, names = with_noise(problem, levels)
    system = (problem.model, problem.equations, problem.signals, space, names)
    whole = InnovationLoss(*system, *mesh(problem.traces, step))

    def on_excerpts(duration: float) -> InnovationLoss:
        segments = mesh(informative_excerpts(problem.traces, duration), step)[0]
        return dataclasses.replace(whole, segments=segments)

    start = np.r_[task.start, np.full(len(names) - len(task.start), _FIRST_VOLTAGE_NOISE)]
    if NOISE in names:
        start[-1] = np.clip(space.locate(np.r_[space.values[:-1], task.noise])[-1], 0.05, 0.95)
    point = start if task.informed else _search(task, on_excerpts(_SEARCH_MS), start)
    if sum(trace.duration for trace in problem.traces) > 2 * _REFINE_MS:
        point = _climb(task, "likelihood of excerpts", on_excerpts(_REFINE_MS), point).point
    return whole, _climb(task, "likelihood", whole, point)


def _search(task: Task, loss: Any, start: np.ndarray) -> np.ndarray:
    def descend(point: np.ndarray, barriers: Sequence[float] = _BARRIERS) -> Descent:
        for barrier in barriers:
            options: dict[str, Any] = {"steps": 30, "tolerance": 1e-3, "barrier": barrier}
            best = minimize(loss, point, **options, on_step=lambda _: task.monitor.stopped.is_set())
            point = best.point
        return best

    def refit(point: np.ndarray) -> Descent:
        return descend(np.r_[point[:free], start[free:]], _BARRIERS[1:])

    free = len(task.start)
    drawn = task.random.uniform(0.1, 0.9, (_STARTS - 1, free))
    with task.monitor.stage("search", _REDRAWS) as entry:
        found = parallel_map(descend, [start, *(np.r_[one, start[free:]] for one in drawn)])
        best = min(found, key=lambda descent: descent.value)
        best, count = redraw_channels(task, loss, best, refit, _REDRAWS, _PATIENCE)
        entry.update(residual=best.cost**0.5, steps=_STARTS + count)
    return best.point


def _climb(task: Task, name: str, loss: InnovationLoss, point: np.ndarray) -> Descent:
    def on_step(best: Descent) -> bool:
        task.monitor.keep(lambda: loss.model_at(best.point))
        task.monitor.report(best.steps, best.cost**0.5)
        return task.monitor.stopped.is_set()

    # log(cost) moves by this much when the log likelihood moves by a half.
    unit = 1 / loss.samples
    with task.monitor.stage(name, 100) as entry:
        best = minimize(loss, point, tolerance=unit, barrier=unit / 10, on_step=on_step)
        entry.update(residual=best.cost**0.5, steps=best.steps, converged=best.converged)
    return best


def _estimate(task: Task, loss: InnovationLoss, levels: Levels, best: Descent) -> Estimate:
    model, values, totals = (
        loss.model_at(best.point),
        loss.values(best.point),
        loss.totals(best.point),
    )
    noise = {name: values.get(name, low) for name, (low, _) in levels.items()}
    covariance = in_own_units(loss.space, best.point, bounded_inverse(totals.information))
    runs = noisy_runs(task, model, noise, int(task.random.integers(2**31)))
    faults = misfit(task, [one.observed[:, 0] for one in task.problem.traces], runs, noise[NOISE])
    if not best.converged:
        faults.insert(0, "The likelihood had not reached a peak; refit from this result.")
    passed = (
        f"The filter follows the data with {noise['voltage_noise']:.3g} mV/√ms of voltage noise "
        f"and {noise[NOISE]:.3g} mV of observation noise."
    )
    free = len(task.start)
    return Estimate(
        model,
        not faults,
        " ".join(faults) or passed,
        covariance[:free, :free],
        warnings=tuple(noise_doubts(levels, noise)),
        details={"log_likelihood": -float(totals.surprise), "noise": noise},
        arrays={f"predictive/{at}": predictive_band(r, noise[NOISE]) for at, r in enumerate(runs)},
        judge_free_run=False,
    )
