"""What a current-clamp result may claim: its errors, its findings, and the channels it needs."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.agreement import missed
from jaxfit.analysis.at_fit import follows
from jaxfit.analysis.charge import charges_under, waveform_for
from jaxfit.analysis.findings import Evidence, findings
from jaxfit.fitting.task import Estimate, Task
from jaxfit.results.findings import DeferredFindings
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation

# A channel is needed if its charge is known to within this share, at one standard error.
_SURE_CHARGE = 0.15
# A measure that misses by this many times its limit supports no finding.
_FAR_OFF = 2.0
_WITHHELD = (
    "The model only approximates this cell, so errors from the curvature of the loss would not "
    "hold on a repeat, and none are given. The method auto gives errors and findings that do."
)


def with_trust(
    task: Task,
    estimate: Estimate,
    result: Result,
    runs: Sequence[Simulation],
    scores: Mapping[str, Any],
) -> tuple[Result, list[str]]:
    """The result with its findings, or else without its errors and with the reason."""
    usable = scores["rmse"] is not None and np.isfinite(scores["rmse"])
    covariance = result.covariance
    if not usable or covariance is None or not np.isfinite(covariance).all():
        return result, []
    evidence = estimate.evidence
    if evidence is not None:
        details = {**result.details, "channels": _needs(result, runs)}
        result = dataclasses.replace(result, details=details)
    elif result.details.get("route") == "exact" or follows(
        task.problem.traces, scores["rmse"] ** 2
    ):
        evidence = Evidence(covariance)
    elif "correlation_samples" in result.details:
        return dataclasses.replace(result, covariance=None), [_WITHHELD]
    else:
        # A posterior is what its model says, and is shown as that. Findings would claim more.
        return result, []
    misses = missed(scores).items()
    far_off = {name for name, one in misses if one["error"] > _FAR_OFF * one["limit"]}
    work_out = functools.partial(findings, result.model, result.recordings, evidence, far_off)
    return dataclasses.replace(result, findings=DeferredFindings(work_out)), []


def _needs(result: Result, runs: Sequence[Simulation]) -> dict[str, dict[str, Any]]:
    """None where another channel might stand in: an approximate model can rule out none."""
    total = charges_under(waveform_for(result, runs), result).total
    return {
        name: {
            "needed": bool(total[name].error < _SURE_CHARGE * total[name].value) or None,
            "loss_increase": None,
        }
        for name, channel in result.model.channels.items()
        if channel.gates and f"{name}.{channel.strength}" in result.free
    }
