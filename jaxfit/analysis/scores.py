"""How well a free run matches a recording."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.coincidence import coincidence_factor
from jaxfit.analysis.current_scores import score_currents
from jaxfit.analysis.step_curves import step_curves
from jaxfit.errors import InputError
from jaxfit.recordings import Recording, Sweep, find_spikes
from jaxfit.recordings.features import near_spikes, spike_shape
from jaxfit.recordings.spikes import noise_level
from jaxfit.simulation.output import Simulation

# In ms: subthreshold error leaves out this much before and after a spike in either trace.
_BEFORE_SPIKE, _AFTER_SPIKE = 5.0, 10.0
# Sweeps are repeats if their stimuli differ by less than this share of the deviation.
_SAME_STIMULUS = 0.1

Pair = tuple[Sweep, np.ndarray]


def score(prediction: Simulation, recording: Recording | None = None) -> dict[str, Any]:
    """Compare a prediction with a recording, by default the one whose stimulus it was given.

    The keys are described in docs/results.md. A score that has no meaning for the data is None.
    """
    pairs = paired(prediction, recording)
    if prediction.stimulus.clamp == "voltage":
        return score_currents(pairs, prediction.stimulus.current_unit)
    return score_sweeps(pairs)


def paired(prediction: Simulation, recording: Recording | None = None) -> list[Pair]:
    """Each recorded sweep, with the predicted response at its samples."""
    recording, given = recording or prediction.stimulus, prediction.stimulus
    sweeps, response = recording.sweeps, "current" if given.clamp == "voltage" else "voltage"
    if recording.clamp != given.clamp or (
        response == "current" and recording.current_unit != given.current_unit
    ):
        raise InputError(
            "The prediction and the recording differ in clamp or unit; predict that recording."
        )
    if [len(one) for one in sweeps] != [len(one.time) for one in prediction.sweeps]:
        raise InputError(
            "The prediction and the recording differ in length; predict that recording."
        )
    if any(getattr(sweep, response) is None for sweep in sweeps):
        raise InputError(f"The recording has no {response} to score against; give one that has.")
    return [
        (one, np.asarray(getattr(run, response)))
        for one, run in zip(sweeps, prediction.sweeps, strict=True)
    ]


def score_sweeps(pairs: Sequence[Pair]) -> dict[str, Any]:
    each = [_compare(*pair) for pair in pairs]
    gamma = _mean([one["gamma"] for one in each])
    reliability = _reliability([sweep for sweep, _ in pairs], each)
    shapes = {
        "recorded": spike_shape([(_voltage(sweep), sweep.dt) for sweep, _ in pairs]),
        "predicted": spike_shape([(voltage, sweep.dt) for sweep, voltage in pairs]),
    }
    listed = ("rmse", "subthreshold_rmse", "gamma", "spikes_recorded", "spikes_predicted")
    return {
        "rmse": _pooled(each, "rmse", "samples"),
        "subthreshold_rmse": _pooled(each, "subthreshold_rmse", "subthreshold_samples"),
        "subthreshold_sd": _deviation(np.concatenate([one["subthreshold"] for one in each])),
        "noise": float(np.nanmean([noise_level(_voltage(sweep)) for sweep, _ in pairs])),
        "gamma": gamma,
        "reliability": reliability,
        "gamma_over_reliability": gamma / reliability
        if gamma is not None and reliability
        else None,
        "spikes_recorded": sum(one["spikes_recorded"] for one in each),
        "spikes_predicted": sum(one["spikes_predicted"] for one in each),
        "spike_shape": {key: shape and shape._asdict() for key, shape in shapes.items()},
        "steps": step_curves(pairs),
        "sweeps": [{key: one[key] for key in listed} for one in each],
    }


def _voltage(sweep: Sweep) -> np.ndarray:
    assert sweep.voltage is not None
    return sweep.voltage


def _compare(sweep: Sweep, predicted: np.ndarray) -> dict[str, Any]:
    recorded, dt = _voltage(sweep), sweep.dt
    kept = np.isfinite(recorded) if sweep.mask is None else np.isfinite(recorded) & ~sweep.mask
    peaks = [find_spikes(voltage, dt) for voltage in (recorded, predicted)]
    spiking = near_spikes(len(sweep), np.concatenate(peaks), _BEFORE_SPIKE / dt, _AFTER_SPIKE / dt)
    times = [dt * found[kept[found]] for found in peaks]
    error, quiet, duration = predicted - recorded, kept & ~spiking, dt * max(kept.sum(), 1)
    gamma = coincidence_factor(times[0], times[1], duration)
    return {
        "rmse": _root_mean_square(error[kept]),
        "samples": int(kept.sum()),
        "subthreshold_rmse": _root_mean_square(error[quiet]),
        "subthreshold_samples": int(quiet.sum()),
        "subthreshold": recorded[quiet],
        "gamma": None if math.isnan(gamma) else gamma,
        "spikes_recorded": len(times[0]),
        "spikes_predicted": len(times[1]),
        "spike_times": times[0],
        "duration": duration,
    }


def _reliability(sweeps: list[Sweep], each: list[dict[str, Any]]) -> float | None:
    """The mean Γ between recorded responses to the same stimulus."""
    factors = [
        coincidence_factor(each[a]["spike_times"], each[b]["spike_times"], each[b]["duration"])
        for i, j in itertools.combinations(range(len(sweeps)), 2)
        if _same_stimulus(sweeps[i], sweeps[j])
        for a, b in ((i, j), (j, i))
    ]
    return _mean([factor for factor in factors if not math.isnan(factor)])


def _same_stimulus(first: Sweep, second: Sweep) -> bool:
    if len(first) != len(second) or first.current is None or second.current is None:
        return False
    stride = 1 + len(first) // 5000
    a, b = first.current[::stride], second.current[::stride]
    return bool(np.sqrt(np.mean((a - b) ** 2)) <= _SAME_STIMULUS * a.std())


def _root_mean_square(values: np.ndarray) -> float | None:
    return float(np.sqrt(np.mean(values**2))) if len(values) else None


def _deviation(values: np.ndarray) -> float | None:
    return float(values.std()) if len(values) else None


def _mean(values: list[float | None] | list[float]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _pooled(each: list[dict[str, Any]], key: str, count: str) -> float | None:
    total = sum(one[count] for one in each)
    squares = sum(one[count] * one[key] ** 2 for one in each if one[count])
    return math.sqrt(squares / total) if total else None
