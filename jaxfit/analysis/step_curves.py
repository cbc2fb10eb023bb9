"""Firing rate and steady voltage against current, wherever the stimulus holds a level."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.stimulus_levels import current_span, held_levels
from jaxfit.recordings import Sweep, find_spikes


def step_curves(pairs: Sequence[tuple[Sweep, np.ndarray]]) -> list[dict[str, Any]]:
    """The f-I and I-V curves: one row for each level, in order of current.

    The voltage is the median over the level's last quarter, and None where the level has spikes.
    """
    rows, span = [], current_span([sweep for sweep, _ in pairs])
    for index, (sweep, predicted) in enumerate(pairs):
        assert sweep.voltage is not None
        levels = held_levels(sweep, span)
        traces = {"recorded": sweep.voltage, "predicted": predicted} if levels else {}
        peaks = {key: find_spikes(voltage, sweep.dt) for key, voltage in traces.items()}
        for level in levels:
            duration = (level.stop - level.first) * sweep.dt
            row: dict[str, Any] = {
                "sweep": index,
                "start": sweep.start + level.first * sweep.dt,
                "duration": duration,
                "current": level.current,
            }
            for key, voltage in traces.items():
                count = len(level.among(peaks[key]))
                row[f"rate_{key}"] = 1e3 * count / duration
                row[f"voltage_{key}"] = None if count else float(np.median(voltage[level.settled]))
            rows.append(row)
    return sorted(rows, key=lambda row: row["current"])
