"""Firing rate and steady voltage against current, wherever the stimulus holds a level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.recordings import Sweep, find_spikes

# In ms. A shorter level shows neither a rate nor a steady voltage.
_SHORTEST_LEVEL = 100.0
_BIN = 2.0


def step_curves(pairs: Sequence[tuple[Sweep, np.ndarray]]) -> list[dict[str, Any]]:
    """The f-I and I-V curves: one row for each level, in order of current.

    The voltage is the median over the level's last quarter, and None where the level has spikes.
    """
    rows = []
    for index, (sweep, predicted) in enumerate(pairs):
        assert sweep.current is not None
        assert sweep.voltage is not None
        levels = _levels(sweep.current, sweep.dt)
        traces = {"recorded": sweep.voltage, "predicted": predicted} if levels else {}
        peaks = {key: find_spikes(voltage, sweep.dt) for key, voltage in traces.items()}
        for first, last in levels:
            duration = (last - first) * sweep.dt
            row: dict[str, Any] = {
                "sweep": index,
                "start": sweep.start + first * sweep.dt,
                "duration": duration,
                "current": float(np.median(sweep.current[first:last])),
            }
            for key, voltage in traces.items():
                count = int(((peaks[key] >= first) & (peaks[key] < last)).sum())
                settled = voltage[last - (last - first) // 4 : last]
                row[f"rate_{key}"] = 1e3 * count / duration
                row[f"voltage_{key}"] = None if count else float(np.median(settled))
            rows.append(row)
    return sorted(rows, key=lambda row: row["current"])


def _levels(current: np.ndarray, dt: float) -> list[tuple[int, int]]:
    size = max(1, round(_BIN / dt))
    if len(current) * dt < _SHORTEST_LEVEL:
        return []
    means = current[: len(current) // size * size].reshape(-1, size).mean(axis=1)
    tolerance = 0.02 * np.ptp(means)
    edges = np.r_[0, np.flatnonzero(np.abs(np.diff(means)) > tolerance) + 1, len(means)]
    long = np.flatnonzero(np.diff(edges) * size * dt >= _SHORTEST_LEVEL - 2 * _BIN)
    return [
        (int(edges[i] * size), int(edges[i + 1] * size))
        for i in long
        if np.ptp(means[edges[i] : edges[i + 1]]) <= 2 * tolerance
    ]
