"""How well a free run matches a recording."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfit.analysis.agreement import agreement
from jaxfit.analysis.cell_features import step_features
from jaxfit.analysis.coincidence import coincidence_factor
from jaxfit.analysis.current_scores import score_currents
from jaxfit.analysis.oddities import oddities
from jaxfit.analysis.responses import Response, responses
from jaxfit.analysis.spike_measures import SHAPE, median_shape, smoothing_for
from jaxfit.analysis.step_curves import step_curves
from jaxfit.analysis.stimulus_levels import step_protocol
from jaxfit.errors import InputError
from jaxfit.recordings import Recording, Sweep
from jaxfit.recordings.recording import sweep_numbers
from jaxfit.recordings.spikes import noise_level
from jaxfit.simulation.output import Simulation

# Sweeps are repeats if their stimuli differ by less than this share of the deviation.
_SAME_STIMULUS = 0.1

Pair = tuple[Sweep, np.ndarray]


def score(prediction: Simulation, recording: Recording | None = None) -> dict[str, Any]:
    """Compare a prediction with a recording, by default the one whose stimulus it was given.

    A score that has no meaning for the data is None. Under current clamp the keys are:

    - `gamma`: the coincidence factor Γ within ±4 ms, averaged over sweeps.
    - `reliability`: Γ between recorded repeats of one stimulus, which is the ceiling; and
      `gamma_over_reliability`.
    - `spikes_recorded`, `spikes_predicted`: counts over all sweeps.
    - `rmse`, and `subthreshold_rmse`, which leaves out 5 ms before to 10 ms after a spike in either
      trace.
    - `subthreshold_sd`, `noise`: the data's spread over those same samples, and its white noise.
    - `features`: those of the cell under `recorded`, and of the model under `predicted`.
    - `spike_shape`: the four features of the median spike alone.
    - `measures`: for each measure of a fit's status, `recorded`, `predicted`, `error`, `limit` and
      `within`. The count's error and limit are in spikes, and the width's are shares. The level's
      two figures are means.
    - `unusual`: a sentence for each unusual sign in the recording.
    - `sweeps`: Γ, counts and errors for each sweep, and its `number` in the file.
    - `steps`: the f-I and I-V curves, as the rate and steady voltage at each level held for 100 ms
      or more. A row's `sweep` is a place in `sweeps`.

    Under voltage clamp they are `rmse`, `normalized_rmse` (over the range of the unmasked data),
    the data's `sd` and `noise`, the `unit`, and an `rmse` for each of the `sweeps`.
    """
    pairs = paired(prediction, recording)
    if prediction.stimulus.clamp == "voltage":
        return score_currents(pairs, prediction.stimulus.current_unit)
    return score_sweeps(pairs, prediction.stimulus.current_unit)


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
        (replace(one, number=number), np.asarray(getattr(run, response)))
        for one, number, run in zip(
            sweeps, sweep_numbers(recording), prediction.sweeps, strict=True
        )
    ]


def score_sweeps(pairs: Sequence[Pair], current_unit: str = "nA") -> dict[str, Any]:
    sweeps = [sweep for sweep, _ in pairs]
    cell, model = zip(*(responses(*pair) for pair in pairs), strict=True)
    each = [_compare(*row) for row in zip(pairs, cell, model, strict=True)]
    gamma = _mean([one["gamma"] for one in each])
    reliability = _reliability(sweeps, each)
    protocol, smoothing = step_protocol(sweeps), smoothing_for(cell)
    shapes = {
        "recorded": median_shape(cell, smoothing),
        "predicted": median_shape(model, smoothing),
    }
    features = {"current_unit": current_unit, **step_features(protocol, cell, model)}
    for source, shape in shapes.items():
        features[source] |= shape or dict.fromkeys(SHAPE)
    listed = ("number", "rmse", "subthreshold_rmse", "gamma", "spikes_recorded", "spikes_predicted")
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
        "spike_shape": shapes,
        "features": features,
        "measures": agreement(cell, model, features),
        "unusual": oddities(protocol, cell, features["recorded"]),
        "steps": step_curves(pairs),
        "sweeps": [{key: one[key] for key in listed} for one in each],
    }


def _voltage(sweep: Sweep) -> np.ndarray:
    assert sweep.voltage is not None
    return sweep.voltage


def _compare(pair: Pair, cell: Response, model: Response) -> dict[str, Any]:
    sweep, predicted = pair
    recorded, kept, dt = cell.voltage, np.isfinite(cell.voltage), sweep.dt
    times = [dt * one.peaks for one in (cell, model)]
    error, quiet = predicted - recorded, kept & ~cell.spiking & ~model.spiking
    duration = dt * max(kept.sum(), 1)
    gamma = coincidence_factor(times[0], times[1], duration)
    return {
        "number": sweep.number,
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
