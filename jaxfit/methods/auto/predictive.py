"""The route of `auto` for a model that only approximates its cell.

Least squares on a free run is ruined by one misplaced spike. So the run is phase-locked to the
recorded spikes: first firmly, for their shape, and then so lightly that it is all but the free run.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.scores import paired, score_sweeps
from jaxfit.analysis.uncertainty import locked_uncertainty
from jaxfit.estimators.excerpts import informative_excerpts
from jaxfit.estimators.task import Estimate, Task
from jaxfit.methods.auto.settings import SETTINGS, Stage
from jaxfit.models.equations import value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.locked.descent import descend
from jaxfit.optimize.locked.loss import LockedLoss
from jaxfit.optimize.locked.mesh import FINEST, Mesh, locked_mesh
from jaxfit.optimize.loop import Descent
from jaxfit.optimize.sampling import Trace
from jaxfit.recordings import Sweep
from jaxfit.simulation.inputs import starting_states
from jaxfit.simulation.predict import NamedState, predict, state_names
from jaxfit.simulation.steady import state_at


def predictive_fit(task: Task, point: np.ndarray) -> Estimate:
    traces, (cuts, training) = task.problem.traces, task.holdout
    coarse, fine = meshes(task, training)
    stage = SETTINGS.timing if _fluctuates(coarse) else SETTINGS.firing
    _, point = run_stage(task, SETTINGS.shape, coarse, point[: len(task.start)])
    loss, point = run_stage(task, stage, fine, point)
    scores: dict[str, Any] = {}
    details: dict[str, Any] = {}
    if any(cut < len(trace.observed) for trace, cut in zip(traces, cuts, strict=True)):
        scores["held_out"], details["held_out"] = _held_out(task, loss.model_at(point))
        stage = dataclasses.replace(stage, name="all the data", steps=SETTINGS.final_steps)
        loss, point = run_stage(task, stage, meshes(task, traces)[1], point)
        details["refitted_on_all"] = True
    model, errors = loss.model_at(point), locked_uncertainty(loss, point)
    details |= {"chosen_stage": stage.name, "correlation_samples": errors.correlation_samples}
    states = _initial_states(task, model)
    return Estimate(model, True, "", errors.covariance, states, scores, details=details)


def meshes(task: Task, traces: Sequence[Trace]) -> tuple[list[Mesh], list[Mesh]]:
    """The coarsest that will do, and the finest that is affordable."""
    traces = informative_excerpts(traces, SETTINGS.longest)
    coarse = [locked_mesh(trace, task.spike) for trace in traces]
    fineness = np.clip(SETTINGS.mesh_steps / sum(len(one.kept) for one in coarse), 1, FINEST)
    return coarse, [locked_mesh(trace, task.spike, float(fineness)) for trace in traces]


def stage_loss(task: Task, stage: Stage, meshes: Sequence[Mesh]) -> LockedLoss:
    settings = task.spike, task.noise, stage.locking, stage.emphasis
    return LockedLoss(task.problem, meshes, *settings, task.problem.space)


def run_stage(
    task: Task, stage: Stage, meshes: Sequence[Mesh], point: np.ndarray
) -> tuple[LockedLoss, np.ndarray]:
    first, monitor = stage_loss(task, stage, meshes), task.monitor
    steps = round(stage.steps * min(1.0, 1.3 * SETTINGS.mesh_steps / first.steps) ** 0.5)

    def on_step(best: Descent) -> bool:
        monitor.keep(lambda: first.model_at(best.point))
        monitor.report(min(best.steps, steps))
        return monitor.stopped.is_set()

    with monitor.stage(stage.name, steps) as entry:
        loss, best = descend(first, point, stage.barrier, steps, SETTINGS.tolerance, on_step)
        entry.update(cost=best.cost, steps=best.steps, converged=best.converged)
    return loss, best.point


def _fluctuates(meshes: Sequence[Mesh]) -> bool:
    """Whether the stimulus is changing at most spikes."""
    driven = np.concatenate([mesh.driven for mesh in meshes])
    return bool(2 * driven.sum() > len(driven))


def _held_out(task: Task, model: Neuron) -> tuple[dict[str, Any], list[list[float]]]:
    """The scores of a free run over the left-out data, and where those lie."""
    cuts, parts, first = task.holdout.cuts, {}, 0
    for recording in task.recordings:
        left = {
            index: sweep
            for index, sweep in enumerate(recording.sweeps, first)
            if cuts[index] < len(sweep)
        }
        first += len(recording.sweeps)
        if left:
            run = predict(model, dataclasses.replace(recording, sweeps=tuple(left.values())))
            for index, (sweep, voltage) in zip(left, paired(run), strict=True):
                parts[index] = sweep.slice(cuts[index]), voltage[cuts[index] :]
    spans = [[index, sweep.start, sweep.end] for index, (sweep, _) in parts.items()]
    return score_sweeps(list(parts.values())), spans


def _initial_states(task: Task, model: Neuron) -> tuple[NamedState | None, ...]:
    """As in any prediction, unless a sweep begins in mid-stimulus or far from the model's rest."""
    equations, values = task.problem.equations, value_vector(model)

    def chosen(trace: Trace, sweep: Sweep, rest: float) -> NamedState | None:
        first, cut_short = trace.observed[0, 0], sweep.start > 0 and sweep.holding is None
        if not cut_short and abs(rest - first) < SETTINGS.near_rest:
            return None
        voltage = np.float64(min(first, task.spike.threshold - 5) if task.spike_count else first)
        return state_names(equations, state_at(equations, values, voltage, trace.holding))

    sweeps = [sweep for recording in task.recordings for sweep in recording.sweeps]
    rests = [
        float(state.core[0])
        for recording in task.recordings
        for state in starting_states(model, equations, values, recording)
    ]
    return tuple(map(chosen, task.problem.traces, sweeps, rests))
