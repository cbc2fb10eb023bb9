"""Releasing the clamp part of the way, for a model that only approximates its cell.

Least squares on a free run is ruined by one misplaced spike, and no one gain suits every cell. So
several nudged fits are made, and the choice among them is by how well each predicts.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxfit.analysis.scores import paired, score_sweeps
from jaxfit.estimators.contest import BARRIER, Candidate, Contest
from jaxfit.estimators.excerpts import informative_excerpts
from jaxfit.estimators.judge import Judge
from jaxfit.estimators.nudging import Nudge
from jaxfit.estimators.search import EXCERPT_MS
from jaxfit.estimators.task import Estimate, Task, estimate_at
from jaxfit.estimators.timing import tune_threshold
from jaxfit.models.equations import value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.sampling import Trace
from jaxfit.recordings import Sweep
from jaxfit.simulation.inputs import starting_state
from jaxfit.simulation.predict import NamedState, predict

# Each ladder lowers the gain. Unforced spikes tend to give too many, and forced ones too few. A
# wide Cauchy scale attends to the spike's shape, and a narrow one to the voltage between spikes.
_LADDERS = [
    [Nudge(gain, spike_gain, scale) for gain in (1.0, 0.3, 0.1, 0.03)]
    for spike_gain, scale in ((0.0, 2.0), (1.0, 3.0), (1.0, 0.7), (5.0, 0.7))
]
_CLEARLY_WORSE = 1.3
# In mV. A sweep that starts closer than this to the model's rest is taken to start at rest.
_NEAR_REST = 8.0


def predictive_fit(task: Task, point: np.ndarray) -> Estimate:
    traces, (cuts, training) = task.problem.traces, task.holdout
    judge = Judge(task.problem, task.spike)
    contest = Contest(task, judge, training, cuts)
    candidates = _climb_ladders(contest, point)
    best = contest.winner(candidates)
    scores: dict[str, Any] = {}
    details: dict[str, Any] = {}

    if any(cut < len(trace.observed) for trace, cut in zip(traces, cuts, strict=True)):
        scores["held_out"], details["held_out"] = _held_out(task, best.loss.model_at(best.point))
        # What was left out has had its say, and is too good to waste.
        contest = Contest(task, judge, traces, [len(trace.observed) for trace in traces])
        leaders = sorted(candidates, key=lambda one: one.distance)[: 1 if contest.is_long else 4]
        again = contest.winner([contest.refit(one.nudge, one.point) for one in leaders])
        details["refitted_on_all"] = bool(again.distance < _CLEARLY_WORSE * best.distance)
        best = again if details["refitted_on_all"] else best

    point, size = best.point.copy(), len(best.shape)
    if task.spike_count:
        point[:size] = tune_threshold(task, point[:size])
    estimate = estimate_at(best.loss, point, converged=True)
    details |= {**estimate.details, "chosen_stage": str(best.nudge)}
    states = _initial_states(task, estimate)
    return dataclasses.replace(estimate, initial_states=states, scores=scores, details=details)


def _climb_ladders(contest: Contest, start: np.ndarray) -> list[Candidate]:
    task = contest.task
    excerpts = contest.nudged(informative_excerpts(task.holdout.training, 2 * EXCERPT_MS))
    candidates: list[Candidate] = []
    ladders = _LADDERS[::2] if contest.is_long else _LADDERS
    for first, *ladder in ladders if task.spike_count else ladders[:1]:
        loss = excerpts.loss(first)
        point = task.monitor.descend(
            str(first), loss, start, BARRIER, steps=20, tolerance=2e-3
        ).point
        for rung, nudge in enumerate(ladder):
            candidates.append(contest.refit(nudge, candidates[-1].point if rung else point))
            # A long recording cannot afford to follow a ladder that is already behind.
            rivals = candidates[:-1] if contest.is_long else candidates[-2:-1] * rung
            if any(candidates[-1].distance > 1.1 * rival.distance for rival in rivals):
                break
    return candidates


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


def _initial_states(task: Task, estimate: Estimate) -> tuple[NamedState | None, ...]:
    """Rest, as in any prediction, unless a sweep begins far from it or in mid-stimulus."""
    problem, estimated = task.problem, list(estimate.initial_states)
    if len(estimated) < len(problem.traces):
        fitted = iter(estimated)
        estimated = [next(fitted) if cut else None for cut in task.holdout.cuts]
    values = value_vector(estimate.model)

    def starts_at_rest(trace: Trace, sweep: Sweep) -> bool:
        rest = starting_state(estimate.model, problem.equations, values, trace.holding)
        cut_short = sweep.start > 0 and sweep.holding is None
        return not cut_short and bool(abs(rest.core[0] - trace.observed[0, 0]) < _NEAR_REST)

    sweeps = [sweep for recording in task.recordings for sweep in recording.sweeps]
    return tuple(
        None if starts_at_rest(trace, sweep) else state
        for trace, sweep, state in zip(problem.traces, sweeps, estimated, strict=True)
    )
