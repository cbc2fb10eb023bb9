"""One stage of the predictive route: its meshes, its descent, and the free run that judges it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.scores import Pair, paired, score_sweeps
from jaxfit.fitting.task import Task
from jaxfit.losses.grids.sampling import Trace
from jaxfit.losses.locked.loss import LockedLoss
from jaxfit.losses.locked.mesh import FINEST, Mesh, locked_mesh
from jaxfit.methods.auto.between import unevenness
from jaxfit.methods.auto.descent import descend
from jaxfit.methods.auto.settings import SETTINGS, Stage
from jaxfit.methods.auto.threshold import with_matched_threshold
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.optimize.loop import Descent
from jaxfit.simulation.free_run import LONGEST_STEP
from jaxfit.simulation.predict import predict


class Judged(NamedTuple):
    stage: Stage
    loss: LockedLoss
    point: np.ndarray
    # Of the free run over all the data: each sweep with its prediction, and its errors over limits.
    pairs: list[Pair]
    errors: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.nan_to_num(self.errors @ self.errors, nan=np.inf))


def fine_meshes(task: Task, traces: Sequence[Trace]) -> list[Mesh]:
    """The finest that are affordable."""
    traces = informative_excerpts([*map(adapted, traces)], SETTINGS.longest)
    fewest = size_of([locked_mesh(trace, task.spike) for trace in traces])
    fineness = float(np.clip(SETTINGS.mesh_steps / fewest, 1, FINEST))
    return [locked_mesh(trace, task.spike, fineness) for trace in traces]


def coarse_meshes(task: Task, traces: Sequence[Trace], steps: int) -> list[Mesh]:
    """Of the most informative parts, if the whole takes more than about so many steps."""
    traces = [*map(adapted, traces)]
    share = steps / size_of([locked_mesh(trace, task.spike) for trace in traces])
    traces = informative_excerpts(traces, share * sum(trace.duration for trace in traces))
    return [locked_mesh(trace, task.spike) for trace in traces]


def size_of(meshes: Sequence[Mesh]) -> int:
    return sum(len(mesh.kept) for mesh in meshes)


def adapted(trace: Trace) -> Trace:
    count = len(trace.observed)
    if trace.duration < SETTINGS.long_sweep:
        return trace
    first = round(SETTINGS.adapting_share * count)
    # Begin between spikes, where the voltage is lowest within a second.
    first += int(trace.observed[first : first + round(1e3 / trace.dt), 0].argmin())
    return trace.cut(first, count) if trace.weight[first:, 0].mean() > 0.5 else trace


def fluctuates(meshes: Sequence[Mesh]) -> bool:
    """Whether the stimulus is changing at most spikes."""
    driven = np.concatenate([mesh.driven for mesh in meshes])
    return bool(2 * driven.sum() > len(driven))


def last_stage(meshes: Sequence[Mesh]) -> Stage:
    return SETTINGS.timing if fluctuates(meshes) else SETTINGS.firing


def stage_loss(task: Task, stage: Stage, meshes: Sequence[Mesh]) -> LockedLoss:
    settings = task.spike, task.noise, stage.locking, stage.emphasis
    return LockedLoss(task.problem, meshes, *settings, task.problem.space)


def descend_stage(
    loss: LockedLoss, stage: Stage, point: np.ndarray, on_step: Callable[[Descent], bool]
) -> tuple[LockedLoss, Descent]:
    return descend(loss, point, stage.barrier, _steps(loss, stage), SETTINGS.tolerance, on_step)


def _steps(loss: LockedLoss, stage: Stage) -> int:
    return round(stage.steps * min(1.0, 1.3 * SETTINGS.mesh_steps / loss.steps) ** 0.5)


def run_stage(
    task: Task, stage: Stage, meshes: Sequence[Mesh], point: np.ndarray
) -> tuple[LockedLoss, np.ndarray]:
    """`descend_stage`, with its progress and its entry in the history."""
    first, monitor = stage_loss(task, stage, meshes), task.monitor
    steps = _steps(first, stage)

    def on_step(best: Descent) -> bool:
        monitor.keep(lambda: first.model_at(best.point))
        monitor.report(min(best.steps, steps))
        return monitor.stopped.is_set()

    with monitor.stage(stage.name, steps) as entry:
        loss, best = descend_stage(first, stage, point, on_step)
        entry.update(cost=best.cost, steps=best.steps, converged=best.converged)
    return loss, best.point


def judged(task: Task, stage: Stage, loss: LockedLoss, point: np.ndarray) -> Judged:
    if driven := fluctuates(loss.meshes):
        point = with_matched_threshold(loss, point)
    model = loss.model_at(point)
    pairs = [
        pair for one in task.recordings for pair in paired(predict(model, one, step=LONGEST_STEP))
    ]
    scores = score_sweeps(pairs)
    errors = [one["error"] / (one["limit"] or 0.5) for one in scores["measures"].values()]
    if driven:
        errors.append((1 - (scores["gamma"] or 0.0)) / SETTINGS.gamma_shortfall)
    else:
        errors.append(unevenness(model, task.recordings) / SETTINGS.uneven)
    usable = scores["rmse"] is not None and np.isfinite(scores["rmse"])
    return Judged(stage, loss, point, pairs, np.array(errors if usable else [np.inf]))
