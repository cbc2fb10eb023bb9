"""Least squares on all traces at once: from many starts on binned data, then on every sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.uncertainty import autocorrelation_time, bounded_inverse, in_own_units
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.voltage_clamp.loss import ClampLoss
from jaxfit.optimize.loop import Descent, minimize

# Random points screened for each start, and the starts that must agree before the search ends.
_SCREENED, _AGREEING = 16, 4
# Costs within this share of each other, or both below the second figure, are one minimum.
_SAME, _EXACT = 2e-3, 1e-7
_POLISH_STEPS = 300


def many_starts(task: Task, loss: ClampLoss, starts: int, name: str = "search") -> Descent:
    """The best of up to `starts` descents: from the model's values, then from drawn points.

    Every other start redraws only one gate of the best fit, which frees a single stuck gate.
    """
    with task.monitor.stage(name, starts) as entry:
        best = _descend(task, loss, loss.start(loss.model))
        gates = _gate_columns(loss)
        agreeing, count, unchallenged = 1, 1, 0
        while count < starts and not (agreeing >= _AGREEING and unchallenged >= 4 * len(gates)):
            task.monitor.keep(lambda at=best.point: loss.model_at(at))  # type: ignore[misc]
            task.monitor.report(count, loss.rms(best.cost))
            draws = task.random.uniform(0.02, 0.98, (_SCREENED, len(loss.names)))
            fresh = count % 2 == 1 or not gates
            if not fresh:
                draws = np.where(gates[count // 2 % len(gates)], draws, best.point)
            found = _descend(task, loss, _most_promising(loss, draws))
            count, unchallenged = count + 1, unchallenged + 1
            if _clearly_below(found.cost, best.cost):
                agreeing, unchallenged = 1, 0
            elif not _clearly_below(best.cost, found.cost):
                agreeing += 1
            best = min(best, found, key=lambda one: one.cost)
        entry.update(residual=loss.rms(best.cost), steps=count, agreeing=agreeing)
    return best


def polished(
    task: Task, coarse: ClampLoss, point: np.ndarray, details: Mapping[str, Any] | None = None
) -> Estimate:
    """The least-squares fit of every sample, from a point of the binned loss."""
    loss = ClampLoss(coarse.model, task.recordings)

    def on_step(best: Descent) -> bool:
        task.monitor.keep(lambda: loss.model_at(best.point))
        task.monitor.report(best.steps, loss.rms(best.cost))
        return task.monitor.stopped.is_set()

    with task.monitor.stage("every sample", _POLISH_STEPS) as entry:
        best = minimize(
            loss, point, steps=_POLISH_STEPS, tolerance=1e-6, barrier=1e-8, on_step=on_step
        )
        entry.update(residual=loss.rms(best.cost), steps=best.steps, converged=best.converged)
    covariance, correlation = _covariance(loss, best.point)
    return Estimate(
        loss.model_at(best.point),
        best.converged or best.cost < 1e-14,
        f"The fit was still moving after {best.steps} steps. Run it again with --start on this "
        "result, or fix the parameters that the data leave undetermined.",
        covariance,
        details={"correlation_samples": correlation, **(details or {})},
    )


def _descend(task: Task, loss: ClampLoss, point: np.ndarray) -> Descent:
    def stop(best: Descent) -> bool:
        return best.cost < _EXACT / 100 or task.monitor.stopped.is_set()

    for barrier, tolerance in ((0.05, 1e-2), (2e-4, 2e-4)):
        found = minimize(
            loss, point, steps=80, tolerance=tolerance, barrier=barrier / len(point), on_step=stop
        )
        point = found.point
    return found


def _clearly_below(cost: float, other: float) -> bool:
    return cost < (1 - _SAME) * other and other > _EXACT


def _gate_columns(loss: ClampLoss) -> Sequence[np.ndarray]:
    gates = [f"{name}.{g.name}." for name, one in loss.model.channels.items() for g in one.gates]
    columns = [np.char.startswith(loss.names, gate) for gate in gates]
    return [one for one in columns if one.any()]


def _most_promising(loss: ClampLoss, points: np.ndarray) -> np.ndarray:
    """The point whose current has the best shape, with its conductances scaled to the data."""
    power, overlap = loss.moments(points)
    strengths = [f"{name}.{one.strength}" for name, one in loss.model.channels.items()]
    scaled = np.isin(loss.names, strengths)
    factor = np.ones(len(points))
    if scaled.any():
        factor = np.clip(np.nan_to_num(overlap / np.maximum(power, 1e-300)), 1e-3, 1e3)
    index = np.argmin(np.nan_to_num(factor * (factor * power - 2 * overlap), nan=np.inf))
    space, point, factor = loss.space, points[index], factor[index]
    shift = np.where(space.log, np.log(factor), (space.low + space.span * point) * (factor - 1))
    return np.clip(point + scaled * shift / space.span, 0.01, 0.99)


def _covariance(loss: ClampLoss, point: np.ndarray) -> tuple[np.ndarray, float]:
    """σ² τ (JᵀJ)⁻¹, with τ the number of samples over which the misses stay correlated."""
    (cost, _, curvature), misses = loss.linearize_with_misses(point)
    observed = np.concatenate(misses)[: len(loss.mesh.weight)][loss.mesh.weight > 0]
    correlation = autocorrelation_time([observed])
    independent = max(len(observed) / correlation, 1.0)
    information = np.asarray(curvature) * independent / (2 * max(float(cost), 1e-20))
    return in_own_units(loss.space, point, bounded_inverse(information)), correlation
