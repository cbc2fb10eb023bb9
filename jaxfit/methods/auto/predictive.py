"""The route of `auto` for a model that only approximates its cell.

Least squares on a free run is ruined by one misplaced spike. So the run is phase-locked to the
recorded spikes: first firmly, for their shape, and then so lightly that it is all but the free run.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.scores import Pair, paired, score_sweeps
from jaxfit.analysis.uncertainty import locked_uncertainty
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.grids.sampling import Trace
from jaxfit.losses.locked.loss import LockedLoss
from jaxfit.losses.locked.mesh import FINEST, Mesh, locked_mesh
from jaxfit.methods.auto.descent import descend
from jaxfit.methods.auto.settings import SETTINGS, Stage
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.models.equations import value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loop import Descent
from jaxfit.recordings import Sweep
from jaxfit.simulation.inputs import starting_states
from jaxfit.simulation.predict import NamedState, predict, state_names
from jaxfit.simulation.steady import state_at


class _Fit(NamedTuple):
    stage: Stage
    loss: LockedLoss
    point: np.ndarray
    # Of the free run over all the data: each sweep with its prediction, and its errors over limits.
    pairs: list[Pair]
    errors: np.ndarray

    @property
    def distance(self) -> float:
        return float(np.nan_to_num(self.errors @ self.errors, nan=np.inf))


def predictive_fit(task: Task, starts: Sequence[np.ndarray]) -> Estimate:
    """`starts` are tried in order, as far as there is need and room."""
    traces, (cuts, training) = task.problem.traces, task.holdout
    best = _best_of_starts(task, fine_meshes(task, training), starts)
    scores: dict[str, Any] = {}
    details: dict[str, Any] = {}
    if any(cut < len(trace.observed) for trace, cut in zip(traces, cuts, strict=True)):
        scores["held_out"], details["held_out"] = _held_out(best.pairs, cuts)
        stage = dataclasses.replace(best.stage, name="all the data", steps=SETTINGS.final_steps)
        again = _judged(task, stage, fine_meshes(task, traces), best.point)
        details["refitted_on_all"] = again.distance < best.distance + SETTINGS.clearly_worse
        best = again if details["refitted_on_all"] else best
    model, errors = best.loss.model_at(best.point), locked_uncertainty(best.loss, best.point)
    details |= {"chosen_stage": best.stage.name, "correlation_samples": errors.correlation_samples}
    states = _initial_states(task, model)
    return Estimate(model, True, "", errors.covariance, states, scores, details=details)


def _best_of_starts(task: Task, meshes: Sequence[Mesh], starts: Sequence[np.ndarray]) -> _Fit:
    """A locked run cannot show that a free one would stall, or rest elsewhere. So that decides."""
    stage = SETTINGS.timing if _fluctuates(meshes) else SETTINGS.firing
    size, fits = sum(len(mesh.kept) for mesh in meshes), []
    for count, start in enumerate(starts, 1):
        _, point = run_stage(task, SETTINGS.shape, meshes, start[: len(task.start)])
        fits.append(_judged(task, stage, meshes, point))
        best = min(fits, key=lambda one: one.distance)
        room = SETTINGS.room_if_good if (best.errors < 1).all() else SETTINGS.room_if_poor
        if (count + 1) * size > room:
            break
    return best


def _judged(task: Task, stage: Stage, meshes: Sequence[Mesh], point: np.ndarray) -> _Fit:
    loss, point = run_stage(task, stage, meshes, point)
    model = loss.model_at(point)
    pairs = [pair for one in task.recordings for pair in paired(predict(model, one))]
    scores = score_sweeps(pairs)
    errors = [one["error"] / (one["limit"] or 0.5) for one in scores["measures"].values()]
    if _fluctuates(meshes):
        errors.append((1 - (scores["gamma"] or 0.0)) / SETTINGS.gamma_shortfall)
    usable = scores["rmse"] is not None and np.isfinite(scores["rmse"])
    return _Fit(stage, loss, point, pairs, np.array(errors if usable else [np.inf]))


def fine_meshes(task: Task, traces: Sequence[Trace]) -> list[Mesh]:
    """The finest that are affordable."""
    traces = informative_excerpts([*map(_adapted, traces)], SETTINGS.longest)
    fewest = sum(len(locked_mesh(trace, task.spike).kept) for trace in traces)
    fineness = float(np.clip(SETTINGS.mesh_steps / fewest, 1, FINEST))
    return [locked_mesh(trace, task.spike, fineness) for trace in traces]


def _adapted(trace: Trace) -> Trace:
    count = len(trace.observed)
    if trace.duration < SETTINGS.long_sweep:
        return trace
    first = round(SETTINGS.adapting_share * count)
    # Begin between spikes, where the voltage is lowest within a second.
    first += int(trace.observed[first : first + round(1e3 / trace.dt), 0].argmin())
    return trace.cut(first, count) if trace.weight[first:, 0].mean() > 0.5 else trace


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


def _held_out(pairs: list[Pair], cuts: list[int]) -> tuple[dict[str, Any], list[list[float]]]:
    """The scores of a free run over the left-out data, and where those lie."""
    parts = {
        index: (sweep.slice(cut), voltage[cut:])
        for index, ((sweep, voltage), cut) in enumerate(zip(pairs, cuts, strict=True))
        if cut < len(sweep)
    }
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
