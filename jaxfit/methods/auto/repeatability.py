"""How else the fit of an approximate model might have come out.

One minimum's curvature says little, because channels trade places between equally good fits. So
the evidence is threefold: other sweeps, other starts, and the valley of nearly equal cost.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxfit._parallel import parallel_map
from jaxfit.analysis.findings import Evidence
from jaxfit.analysis.jackknife import (
    independent_parts,
    jackknife_covariance,
    leaving_out,
    shortened,
)
from jaxfit.analysis.uncertainty import bounded_inverse, in_own_units
from jaxfit.fitting.task import Task
from jaxfit.losses.locked.loss import total, values_and_slopes
from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.methods.auto.stages import Judged, coarse_meshes, descend_stage, stage_loss
from jaxfit.optimize.loop import quadratic_model


def evidence(
    task: Task, best: Judged, others: Sequence[Judged], starts: Sequence[np.ndarray]
) -> tuple[np.ndarray, Evidence]:
    """The parameters' covariance, and what it rests on. `starts` are those not yet tried."""
    fair = best.distance + SETTINGS.rival_margin
    points = [one.point for one in others if one.distance < fair]
    points += _rough_fits(task, best, starts, SETTINGS.rivals - len(others))
    nearby, apart = _near_minimum(best), np.reshape(points, (-1, len(best.point))) - best.point
    # Two independent fits differ by √2 times the error of either.
    whole = nearby + apart.T @ apart / max(2 * len(points), 1)
    nearby, whole = (in_own_units(best.loss.space, best.point, one) for one in (nearby, whole))
    return whole, Evidence(nearby, tuple(map(best.loss.model_at, points)), approximate=True)


def _near_minimum(fit: Judged) -> np.ndarray:
    """A covariance in the unit box."""
    parts = independent_parts(fit.loss, *values_and_slopes(fit.loss.space, fit.point))
    whole = total(parts)
    cost, curvature = float(whole.cost), np.asarray(whole.curvature)
    weights = np.full(len(fit.point), fit.stage.barrier / max(len(fit.point), 30))
    held = np.asarray(quadratic_model(whole, fit.point, weights).curvature)
    steps = shortened(leaving_out(parts, cost * held - curvature), held, SETTINGS.farthest_left_out)
    few = special.stdtrit(len(parts) - 1, 0.975) / 1.96
    valley = bounded_inverse(curvature / cost / (2 * SETTINGS.equal_cost))
    return few**2 * jackknife_covariance(steps) + valley


def _rough_fits(
    task: Task, best: Judged, starts: Sequence[np.ndarray], count: int
) -> list[np.ndarray]:
    """Short fits on a coarse mesh, less those that end in a clearly worse minimum."""
    if count <= 0:
        return []
    size = len(best.point)
    starts = [*(one[:size] for one in starts), *task.random.uniform(0.3, 0.7, (count, size))]
    meshes = coarse_meshes(task, task.problem.traces, SETTINGS.rough_mesh_steps)
    stages = [
        dataclasses.replace(stage, steps=steps)
        for stage, steps in zip((SETTINGS.shape, best.stage), SETTINGS.rough_steps, strict=True)
    ]
    losses = [stage_loss(task, stage, meshes) for stage in stages]

    def fitted(point: np.ndarray) -> tuple[np.ndarray, float]:
        for loss, stage in zip(losses, stages, strict=True):
            _, found = descend_stage(loss, stage, point, lambda _: task.monitor.stopped.is_set())
            point = found.point
        return point, found.cost

    with task.monitor.stage("independent fits", count) as entry:
        fits, own = parallel_map(fitted, starts[:count]), losses[-1].linearize(best.point).cost
        entry.update(steps=count, costs=[cost / float(own) for _, cost in fits])
    return [point for point, cost in fits if cost < SETTINGS.rough_margin * own]
