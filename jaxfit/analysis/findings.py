"""Findings: standard measures of a fitted model, with intervals that should hold on a repeat."""

import math
from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxfit.analysis.experiments import Experiments, Measures, Protocol
from jaxfit.analysis.responses import response
from jaxfit.analysis.spike_measures import MEASURES, first_spikes, smoothing_for
from jaxfit.analysis.uncertainty import deviations
from jaxfit.losses.grids.sampling import Trace
from jaxfit.losses.problem import Problem
from jaxfit.models.equations import value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording, find_spikes
from jaxfit.results.findings import LABELS, Finding

# In standard errors: the step of the finite differences.
_PROBE = 1e-4
# An interval that reaches beyond this many times its value is left open.
_OPEN = 10.0
# The experiments' own time steps and bisections leave this deviation: in mV, or of the logarithm.
_RESOLUTION = 0.003
# A variance this small is of rounding alone.
_ROUNDING = 1e-20


class Evidence(NamedTuple):
    """How else the fit might have come out."""

    # Of the free parameters, near the fit's own minimum.
    covariance: np.ndarray
    # Independent fits that predict the cell about as well.
    rivals: tuple[Neuron, ...] = ()
    # Whether the model only approximates the cell.
    approximate: bool = False


class _Kind(NamedTuple):
    # From the model's units: that of a whole cell, its factor, and that of a current per area.
    unit: str
    factor: float
    unit_per_area: str
    # What all fits of an approximate model may miss alike: a standard deviation in mV, or else of
    # the logarithm.
    model_error: float
    # It is withheld if the free run misses one of these measures by far.
    rests_on: tuple[str, ...] = ("level",)


_KINDS = {
    "capacitance": _Kind("pF", 1e3, "uF/cm2", 0.05),
    "input_resistance": _Kind("MOhm", 1.0, "kOhm*cm2", 0.05),
    "time_constant": _Kind("ms", 1.0, "ms", 0.05),
    "rest": _Kind("mV", 1.0, "mV", 0.6, ("rest",)),
    "rheobase": _Kind("pA", 1e3, "uA/cm2", 0.05, ("level", "count")),
    "sodium_charge": _Kind("pC", 1.0, "nC/cm2", 0.15, ("peak", "threshold")),
    "repolarizing_charge": _Kind("pC", 1.0, "nC/cm2", 0.15, ("peak", "trough")),
    "slow_outward_current": _Kind("pA", 1e3, "uA/cm2", 0.15, ("level", "count")),
    "subthreshold_inward_current": _Kind("pA", 1e3, "uA/cm2", 0.15, ("level", "count")),
    "sag_conductance": _Kind("nS", 1e3, "mS/cm2", 0.15),
    "passive_conductance": _Kind("nS", 1e3, "mS/cm2", 0.15),
}
# What sampling and filtering leave open in any spike: in mV, or else as a share of the value.
_SPIKE_ERRORS = {
    "threshold": (0.5, "mV"),
    "peak": (0.5, "mV"),
    "trough": (0.5, "mV"),
    "width": (0.03, "ms"),
    "rise": (0.04, "V/s"),
    "fall": (0.04, "V/s"),
}
# Fewer spikes than this give no spread of their own, and the errors above are widened so much.
_FEWEST_SPIKES, _WIDENED = 3, 3.0


def findings(
    model: Neuron,
    recordings: Sequence[Recording],
    evidence: Evidence,
    far_off: Set[str] = frozenset(),
) -> dict[str, Finding]:
    """`far_off` names the measures by which the model's free run is not at all like the cell."""
    found = _of_model(Problem(model, recordings), evidence)
    found = {name: one for name, one in found.items() if far_off.isdisjoint(_KINDS[name].rests_on)}
    found |= _of_spikes(recordings)
    return {name: found[name] for name in LABELS if name in found}


def protocol_of(traces: Sequence[Trace]) -> Protocol:
    holding = np.median([trace.holding for trace in traces], axis=0)
    strongest = max(trace.injected[:, 0].max() for trace in traces) - holding[0]
    span = max(np.ptp(trace.injected) for trace in traces)
    peaks = [find_spikes(trace.observed[:, 0], trace.dt) for trace in traces]
    unprompted = sum(
        len(own) and np.abs(trace.injected[: own[0]] - holding).max(initial=0) <= 0.03 * span
        for trace, own in zip(traces, peaks, strict=True)
    )
    return Protocol(holding, float(strongest), any(map(len, peaks)), unprompted > len(traces) / 4)


def measured(problem: Problem, evidence: Evidence) -> tuple[Measures, list[Measures]]:
    """Each measure of the model and of its neighbours; and each of every rival."""
    protocol, own = protocol_of(problem.traces), np.asarray(value_vector(problem.model))
    rows = deviations(evidence.covariance)
    nearby = np.tile(own, (len(rows), 1))
    nearby[:, problem.space.free] += _PROBE * rows
    rivals = [
        Experiments(problem.equations, np.asarray(value_vector(one)), protocol).measure()
        for one in evidence.rivals
    ]
    return Experiments(problem.equations, own, protocol).measure(list(nearby)), rivals


def _of_model(problem: Problem, evidence: Evidence) -> dict[str, Finding]:
    (measures, rivals), found = measured(problem, evidence), {}
    for name, row in measures.items():
        kind, linear = _KINDS[name], name == "rest"
        others = np.array([one[name][0] for one in rivals if name in one])
        if not np.isfinite(row).all() or not (linear or row.min() > 0):
            continue
        row, others = (one if linear else np.log(one.clip(1e-300)) for one in (row, others))
        variance = np.sum((row[1:] - row[0]) ** 2) / _PROBE**2
        if name == "capacitance" and not variance > _ROUNDING:
            # No free parameter bears on it: it is the model's assumption, not a finding.
            continue
        variance += _RESOLUTION**2 + np.sum((others - row[0]) ** 2) / max(2 * len(others), 1)
        reach = 1.96 * math.sqrt(variance + evidence.approximate * kind.model_error**2)
        whole_cell = problem.equations.current_unit == "nA"
        factor, unit = (kind.factor, kind.unit) if whole_cell else (1.0, kind.unit_per_area)
        value = factor * float(measures[name][0])
        if linear:
            found[name] = Finding(value, value - reach, value + reach, unit)
        elif reach < math.log(_OPEN):
            found[name] = Finding(value, value / math.exp(reach), value * math.exp(reach), unit)
        else:
            found[name] = Finding(value, 0.0, None, unit)
    return found


def _of_spikes(recordings: Sequence[Recording]) -> dict[str, Finding]:
    """From the recording itself, with each spike that follows a pause as one unit."""
    cell = [response(sweep) for one in recordings for sweep in one.sweeps]
    rows, found = dict(zip(MEASURES, first_spikes(cell, smoothing_for(cell)), strict=True)), {}
    for name, (error, unit) in _SPIKE_ERRORS.items():
        if not len(row := rows[name][np.isfinite(rows[name])]):
            continue
        value, spread = float(row.mean()), 0.0
        floor = 1.96 * error * (1.0 if unit == "mV" else value)
        if len(row) < _FEWEST_SPIKES:
            spread = max(_WIDENED * floor, np.ptp(row))
        else:
            spread = special.stdtrit(len(row) - 1, 0.975) * row.std(ddof=1) / len(row) ** 0.5
        reach = math.hypot(spread, floor)
        found[f"spike_{name}"] = Finding(value, value - reach, value + reach, unit)
    return found
