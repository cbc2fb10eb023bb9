"""How well a predicted current matches a voltage-clamp recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings import Sweep
from jaxfit.recordings.spikes import noise_level
from jaxfit.simulation.protocol import kept_samples


def score_currents(pairs: Sequence[tuple[Sweep, np.ndarray]], unit: str) -> dict[str, Any]:
    """Score each recorded sweep's predicted current, over the samples that are not masked."""
    recorded, errors = [], []
    for sweep, predicted in pairs:
        kept = kept_samples(sweep)
        recorded.append(np.asarray(sweep.current)[kept])
        errors.append(predicted[kept] - recorded[-1])
    everything = np.concatenate(recorded)
    if not len(everything):
        raise InputError("Every sample is masked, so nothing can be scored. Narrow the mask.")
    rmse, span = float(np.sqrt(np.mean(np.concatenate(errors) ** 2))), float(np.ptp(everything))
    return {
        "rmse": rmse,
        "normalized_rmse": rmse / span if span else None,
        "sd": float(everything.std()),
        "noise": noise_level(everything),
        "unit": unit,
        "sweeps": [{"rmse": float(np.sqrt(np.mean(e**2))) if len(e) else None} for e in errors],
    }
