"""Judging an estimate by its free run, and making a `Result` of it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxfit.analysis.agreement import missed
from jaxfit.analysis.current_scores import score_currents
from jaxfit.analysis.scores import paired, score_sweeps
from jaxfit.fitting import clamp_verdict
from jaxfit.fitting.task import Estimate, Task
from jaxfit.fitting.trust import with_trust
from jaxfit.models.neuron import Neuron
from jaxfit.results.display import bound_warning
from jaxfit.results.feature_text import miss_in_words
from jaxfit.results.result import Result, Status
from jaxfit.simulation.protocol import mask_transients

_FEW_SPIKES = 5


def conclude(
    task: Task, estimate: Estimate, method: str, provenance: Mapping[str, Any], interrupted: bool
) -> Result:
    recordings, clamped = task.recordings, task.recordings[0].clamp == "voltage"
    if clamped:
        blank = provenance.get("options", {}).get("blank", 0.0)
        recordings = tuple(mask_transients(one, blank) for one in recordings)
    result = Result(
        model=estimate.model,
        method=method,
        status="not_converged",
        message="",
        rmse=math.nan,
        recordings=recordings,
        covariance=estimate.covariance,
        initial_states=tuple(estimate.initial_states),
        history=tuple(task.monitor.history),
        provenance=provenance,
        details=estimate.details,
        arrays=estimate.arrays,
    )
    runs = result.fitted()
    pairs = [pair for run in runs for pair in paired(run)]
    scores = (score_currents if clamped else score_sweeps)(pairs, recordings[0].current_unit)
    if not clamped and not estimate.judge_free_run:
        scores["measures"] = {}
    status: Status = "not_converged"
    if interrupted:
        status, message = "interrupted", "This is the best fit found before the interruption."
    elif not estimate.converged:
        message = f"{estimate.message} {_misses(scores)}".strip()
    elif not estimate.judge_free_run:
        status, message = "converged", estimate.message
    elif failure := (clamp_verdict.failure if clamped else _failure)(scores):
        message = f"{failure} Try {_more_freedom(task.model)}, wider bounds or another --seed."
    else:
        status, message = "converged", (clamp_verdict.summary if clamped else _summary)(scores)
    warnings = [warning for recording in task.recordings for warning in recording.warnings]
    doubts = clamp_verdict.doubts(pairs, scores) if clamped else _doubts(result, scores)
    doubts = doubts if estimate.judge_free_run else []
    warnings += [*estimate.warnings, *doubts, *scores.get("unusual", ())]
    warnings += [bound_warning(result.at_bound)] if result.at_bound else []
    if not clamped and not interrupted:
        result, withheld = with_trust(task, estimate, result, runs, scores)
        warnings += withheld
    return dataclasses.replace(
        result,
        status=status,
        message=message,
        rmse=math.nan if scores["rmse"] is None else scores["rmse"],
        scores={"fitted": scores, **estimate.scores},
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _failure(scores: Mapping[str, Any]) -> str:
    """Why the free run does not pass for the cell, if it does not."""
    error, spread = scores["subthreshold_rmse"], scores["subthreshold_sd"]
    if scores["rmse"] is None or not math.isfinite(scores["rmse"]):
        return "The fitted model cannot be simulated."
    if misses := _misses(scores):
        return misses
    # Limits in mV would pass any model of a response that is itself only a few mV.
    if error is not None and error > max(0.7 * spread, 1.5 * scores["noise"] + 0.1):
        return (
            f"Between spikes the model misses by {error:.3g} mV RMS, "
            f"against a spread of {spread:.3g} mV in the data."
        )
    return ""


def _more_freedom(model: Neuron) -> str:
    """Published kinetics seldom suit another cell as they are."""
    gates = tuple(
        f"{name}.{gate.name}." for name, one in model.channels.items() for gate in one.gates
    )
    free = any(one.free and name.startswith(gates) for name, one in model.parameters.items())
    return "--free-gates" if gates and not free else "a more general model"


def _misses(scores: Mapping[str, Any]) -> str:
    misses = [miss_in_words(*one) for one in missed(scores).items()]
    return f"Running freely, the model misses the cell: {'; '.join(misses)}." if misses else ""


def _summary(scores: Mapping[str, Any]) -> str:
    if not scores["spikes_recorded"] or scores["gamma"] is None:
        return f"Running freely, the model follows the data to {scores['rmse']:.3g} mV RMS."
    between = scores["subthreshold_rmse"]
    return (
        f"Running freely on the fitted data, the model fires {scores['spikes_predicted']} spikes "
        f"for the cell's {scores['spikes_recorded']} (Γ = {scores['gamma']:.2f})"
        + ("." if between is None else f" and is within {between:.3g} mV RMS between them.")
    )


def _doubts(result: Result, scores: Mapping[str, Any]) -> list[str]:
    doubts, spikes = [], scores["spikes_recorded"]
    gated = any(channel.gates for channel in result.model.channels.values())
    if gated and spikes == 0:
        doubts.append(
            "The recording has no spikes, so it cannot determine the threshold, the spike's shape, "
            "or channels that open only above its voltages (sodium, delayed-rectifier potassium). "
            "Use the model below threshold only."
        )
    elif gated and spikes < _FEW_SPIKES:
        doubts.append(
            f"The recording has only {spikes} spike{'s' * (spikes > 1)}; "
            f"fast kinetics need about {_FEW_SPIKES} or more."
        )
    return doubts
