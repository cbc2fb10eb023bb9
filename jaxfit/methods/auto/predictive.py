"""The route of `auto` for a model that only approximates its cell.

Least squares on a free run is ruined by one misplaced spike. So the run is phase-locked to the
recorded spikes: first firmly, for their shape, and then so lightly that it is all but the free run.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.scores import Pair, score_sweeps
from jaxfit.analysis.uncertainty import locked_correlation
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.grids.sampling import Trace
from jaxfit.losses.locked.mesh import Mesh
from jaxfit.methods.auto.repeatability import evidence
from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.methods.auto.stages import Judged, fine_meshes, judged, last_stage, run_stage, size_of
from jaxfit.models.equations import value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Sweep
from jaxfit.simulation.inputs import starting_states
from jaxfit.simulation.predict import NamedState, state_names
from jaxfit.simulation.steady import state_at


def predictive_fit(task: Task, starts: Sequence[np.ndarray]) -> Estimate:
    """`starts` are tried in order, as far as there is need and room."""
    traces, (cuts, training) = task.problem.traces, task.holdout
    best, *others = _fits_from(task, fine_meshes(task, training), starts)
    scores: dict[str, Any] = {}
    details: dict[str, Any] = {}
    if any(cut < len(trace.observed) for trace, cut in zip(traces, cuts, strict=True)):
        scores["held_out"], details["held_out"] = _held_out(best.pairs, cuts)
        stage = dataclasses.replace(best.stage, name="all the data", steps=SETTINGS.final_steps)
        again = judged(task, stage, *run_stage(task, stage, fine_meshes(task, traces), best.point))
        details["refitted_on_all"] = again.distance < best.distance + SETTINGS.clearly_worse
        best = again if details["refitted_on_all"] else best
    model = best.loss.model_at(best.point)
    task.monitor.keep(lambda: model)
    covariance, basis = evidence(task, best, others, starts[1 + len(others) :])
    details |= {
        "chosen_stage": best.stage.name,
        "correlation_samples": locked_correlation(best.loss, best.point),
        "independent_fits": 1 + len(basis.rivals),
    }
    states = _initial_states(task, model)
    return Estimate(model, True, "", covariance, states, scores, details=details, evidence=basis)


def _fits_from(task: Task, meshes: Sequence[Mesh], starts: Sequence[np.ndarray]) -> list[Judged]:
    """The best first, by its free run: a locked one cannot show a stall, or another rest."""
    stage, fits = last_stage(meshes), []
    for count, start in enumerate(starts, 1):
        _, point = run_stage(task, SETTINGS.shape, meshes, start[: len(task.start)])
        fits.append(judged(task, stage, *run_stage(task, stage, meshes, point)))
        fits.sort(key=lambda one: one.distance)
        room = SETTINGS.room_if_good if (fits[0].errors < 1).all() else SETTINGS.room_if_poor
        if (count + 1) * size_of(meshes) > room:
            break
    return fits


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
