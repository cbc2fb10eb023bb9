"""Releasing the clamp part of the way, for a model that only approximates its cell.

Least squares on a free run is ruined by one misplaced spike, and no one gain suits every cell. So
several nudged fits are made, and the choice among them is by how well each predicts.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.scores import paired, score_sweeps
from jaxfit.estimators.excerpts import informative_excerpts
from jaxfit.estimators.judge import Judge
from jaxfit.estimators.nudging import Nudge, NudgedData
from jaxfit.estimators.search import EXCERPT_MS
from jaxfit.estimators.task import Estimate, Task, estimate_at
from jaxfit.estimators.timing import neighbours, step_shape, tune_threshold, tune_timing
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loss import Loss
from jaxfit.simulation.inputs import starting_state
from jaxfit.simulation.predict import NamedState, predict, state_names
from jaxfit.simulation.steady import state_at

_FIRST = Nudge(gain=1.0, spike_gain=1.0, outlier_scale=0.7)
# Each ladder lowers the gain. Unforced spikes tend to give too many, and forced ones too few.
_LADDERS = [
    [Nudge(gain, spike_gain, scale) for gain in (0.3, 0.1, 0.03)]
    for spike_gain, scale in ((0.0, 1.5), (1.0, 0.7), (5.0, 0.7))
]
BARRIER = 0.15
# Beyond this many steps a recording is long: it gets fewer iterations and fewer finalists.
_LONG = 50_000
# The left-out data's say in each choice, against that of the fitted data.
_HELD_OUT_WEIGHT = 0.35
# In mV. A sweep that starts closer than this to the model's rest is taken to start at rest.
_NEAR_REST = 8.0


class Candidate(NamedTuple):
    nudge: Nudge
    loss: Loss
    point: np.ndarray
    shape: np.ndarray
    # The mean over its neighbours, which is steadier than a single free run.
    distance: float


def predictive_fit(task: Task, point: np.ndarray) -> Estimate:
    traces, (cuts, training) = task.problem.traces, task.holdout
    judge = Judge(task.problem, task.spike)
    fitted = [slice(0, int(cut * trace.dt)) for trace, cut in zip(traces, cuts, strict=True)]
    left_out = [slice(span.stop, None) for span in fitted]
    has_held_out = any(cut < len(one.observed) for one, cut in zip(traces, cuts, strict=True))

    def nudged(traces: list) -> NudgedData:
        return NudgedData(task.problem, traces, task.spike.width, task.noise)

    data = nudged(training)
    steps, finalists, probes = (8, 1, 16) if data.steps > _LONG else (15, 2, 32)

    def judged(nudge: Nudge, loss: Loss, point: np.ndarray, shape: np.ndarray) -> Candidate:
        points = neighbours(task, point[: len(shape)], shape / 2, probes)
        seen, unseen = judge.distances(points, [fitted, left_out]).mean(axis=1)
        distance = seen + has_held_out * _HELD_OUT_WEIGHT * (unseen - seen)
        task.monitor.history[-1].update(distance=seen, held_out_distance=unseen)
        return Candidate(nudge, loss, point, shape, distance)

    def refit(nudge: Nudge, data: NudgedData, point: np.ndarray) -> Candidate:
        loss = data.loss(nudge)
        best = task.monitor.descend(str(nudge), loss, point, BARRIER, steps=steps, tolerance=2e-3)
        return judged(nudge, loss, best.point, step_shape(loss, best.point))

    def tuned(one: Candidate, spans: list[slice]) -> Candidate:
        point, size = one.point.copy(), len(one.shape)
        point[:size] = tune_timing(task, judge, point[:size], one.shape, spans)
        return judged(one.nudge, one.loss, point, one.shape)

    def best_of(candidates: list[Candidate]) -> Candidate:
        best = min(candidates, key=lambda one: one.distance)
        task.monitor.keep(lambda: best.loss.model_at(best.point))
        return best

    first = nudged(informative_excerpts(training, 2 * EXCERPT_MS)).loss(_FIRST)
    point = task.monitor.descend(str(_FIRST), first, point, BARRIER, steps=20, tolerance=2e-3).point
    candidates: list[Candidate] = []
    for ladder in _LADDERS if task.spike_count else _LADDERS[:1]:
        for rung, nudge in enumerate(ladder):
            candidates.append(refit(nudge, data, candidates[-1].point if rung else point))
            if rung and candidates[-1].distance > 1.1 * candidates[-2].distance:
                break
    best = best_of(candidates)
    if task.spike_count:
        leaders = sorted(candidates, key=lambda one: one.distance)[:finalists]
        best = best_of([best, *(tuned(one, fitted) for one in leaders)])

    scores, details = {}, {}
    if has_held_out:
        scores["held_out"], details["held_out"] = _held_out(task, best.loss.model_at(best.point))
        # What was left out has had its say, and is too good to waste.
        again = refit(best.nudge, nudged(traces), best.point)
        timed = [tuned(again, [slice(0, None)] * len(traces))] if task.spike_count else []
        chosen = best_of([best, again, *timed])
        details["refitted_on_all"], best = chosen is not best, chosen

    point, size = best.point.copy(), len(best.shape)
    if task.spike_count:
        point[:size] = tune_threshold(task, point[:size])
    estimate = estimate_at(best.loss, point, converged=True)
    details |= {**estimate.details, "chosen_stage": str(best.nudge)}
    states = _initial_states(task, estimate.model)
    return dataclasses.replace(estimate, initial_states=states, scores=scores, details=details)


def _held_out(task: Task, model: Neuron) -> tuple[dict[str, Any], list[list[float]]]:
    """The scores of a free run over the left-out data, and where those lie."""
    pairs = [pair for one in task.recordings for pair in paired(predict(model, one))]
    parts = {
        index: (sweep.slice(cut), voltage[cut:])
        for index, ((sweep, voltage), cut) in enumerate(zip(pairs, task.holdout.cuts, strict=True))
        if cut < len(sweep)
    }
    spans = [[index, sweep.start, sweep.end] for index, (sweep, _) in parts.items()]
    return score_sweeps(list(parts.values())), spans


def _initial_states(task: Task, model: Neuron) -> tuple[NamedState | None, ...]:
    """Rest, as in any prediction, unless a sweep begins far from it."""
    problem = task.problem
    values = np.array(list(model.values.values()))
    states: list[NamedState | None] = []
    for trace in problem.traces:
        system, first = (problem.equations, values), trace.observed[0, 0]
        rest = starting_state(model, *system, trace.holding)
        settled = state_names(problem.equations, state_at(*system, first, trace.holding))
        states.append(None if abs(rest.core[0] - first) < _NEAR_REST else settled)
    return tuple(states)
