"""The measures by which a free run passes for the cell, and their limits.

The count is each sweep's absolute error, summed; one spike is always allowed if both traces fire. A
measure that either trace cannot give is not judged, and masked samples count for nothing.

To converge, a fit's error between spikes must also be under 0.7 of the data's own spread there, or
near the noise, which catches a wrong model of a small response. Least-squares methods must follow
the data spike for spike. Methods that fit a model with noise of its own are not judged by its
noise-free run.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.responses import Response

# The count and the width are shares of the cell's; the rest are in mV.
LIMITS = {
    "count": 0.15,
    "level": 3.0,
    "rest": 3.0,
    "threshold": 4.0,
    "peak": 5.0,
    "trough": 3.0,
    "width": 0.2,
}
# Means over this many ms forgive a spike's timing, and clipping at this many mV its height.
_LEVEL_BIN, _LEVEL_CEILING = 100.0, -30.0


def agreement(
    cell: Sequence[Response], model: Sequence[Response], features: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """For each measure that both traces give: their figures, the error, its limit, and `within`."""
    measures = {"count": _count(cell, model), "level": _level(cell, model)}
    for name in [name for name in LIMITS if name not in measures]:
        recorded, predicted = features["recorded"][name], features["predicted"][name]
        if recorded is not None and predicted is not None:
            error = abs(predicted - recorded) / (recorded if name == "width" else 1.0)
            measures[name] = _judged(recorded, predicted, error, LIMITS[name])
    return {name: measure for name, measure in measures.items() if measure}


def missed(scores: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """The measures beyond their limits. Scores stored by earlier releases have none."""
    return {name: one for name, one in scores.get("measures", {}).items() if not one["within"]}


def spikes_allowed(recorded: int, predicted: int) -> int:
    """A marginal spike may come or go, but firing never passes for silence."""
    return max(math.floor(LIMITS["count"] * recorded + 1e-9), int(recorded > 0 and predicted > 0))


def _judged(recorded: float, predicted: float, error: float, limit: float) -> dict[str, Any]:
    figures = {"recorded": recorded, "predicted": predicted, "error": error, "limit": limit}
    return {**figures, "within": error <= limit}


def _count(cell: Sequence[Response], model: Sequence[Response]) -> dict[str, Any]:
    """In spikes, sweep by sweep, so that too many in one cannot make up for too few in another."""
    counts = np.array([[len(one.peaks) for one in sweeps] for sweeps in (cell, model)])
    recorded, predicted = counts.sum(axis=1).tolist()
    error = int(np.abs(counts[1] - counts[0]).sum())
    return _judged(recorded, predicted, error, spikes_allowed(recorded, predicted))


def _level(cell: Sequence[Response], model: Sequence[Response]) -> dict[str, Any]:
    samples, *sums = np.hstack([_bin_sums(*pair) for pair in zip(cell, model, strict=True)])
    if not samples.any() or np.isnan(sums).any():
        return {}
    means = np.array(sums) / np.maximum(samples, 1)
    weights = samples * np.repeat([one.dt for one in cell], [len(_bins(one)) for one in cell])
    recorded, predicted = np.average(means, axis=1, weights=weights).tolist()
    error = math.sqrt(np.average((means[1] - means[0]) ** 2, weights=weights))
    return _judged(recorded, predicted, error, LIMITS["level"])


def _bins(response: Response) -> np.ndarray:
    """The first sample of each. The last bin takes what is left over."""
    size = max(1, round(_LEVEL_BIN / response.dt))
    return size * np.arange(max(1, len(response.voltage) // size))


def _bin_sums(cell: Response, model: Response) -> np.ndarray:
    """Rows of the samples kept in each bin, and of the sums of both clipped voltages."""
    kept = np.isfinite(cell.voltage)
    clipped = [np.where(kept, np.minimum(one.voltage, _LEVEL_CEILING), 0) for one in (cell, model)]
    return np.add.reduceat([kept, *clipped], _bins(cell), axis=1)
