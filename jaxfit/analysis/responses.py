"""A recorded voltage and a predicted one, prepared alike for measuring."""

from typing import NamedTuple

import numpy as np

from jaxfit.recordings import Sweep, find_spikes
from jaxfit.recordings.features import near_spikes

# In ms: this much before and after a peak belongs to the spike.
_BEFORE_SPIKE, _AFTER_SPIKE = 5.0, 10.0
# In mV. Beyond it a run has blown up, and sums over it would overflow.
_BLOWN_UP = 1e6


class Response(NamedTuple):
    dt: float
    # NaN where the sweep is masked or the run has blown up.
    voltage: np.ndarray
    # Sample indices of the peaks that are not masked.
    peaks: np.ndarray
    # True in and around any spike.
    spiking: np.ndarray

    def between_spikes(self, part: slice) -> float | None:
        """The median voltage of these samples, apart from spikes."""
        return known_median(self.voltage[part][~self.spiking[part]])


def responses(sweep: Sweep, predicted: np.ndarray) -> tuple[Response, Response]:
    """The cell's and the model's. What is hidden of the cell is hidden of the model too."""
    return response(sweep), response(sweep, predicted)


def response(sweep: Sweep, predicted: np.ndarray | None = None) -> Response:
    assert sweep.voltage is not None
    kept, dt = np.isfinite(sweep.voltage), sweep.dt
    if sweep.mask is not None:
        kept &= ~sweep.mask
    voltage = sweep.voltage if predicted is None else predicted
    peaks = find_spikes(voltage, dt)
    spiking = near_spikes(len(sweep), peaks, _BEFORE_SPIKE / dt, _AFTER_SPIKE / dt)
    shown = np.where(kept & (np.abs(voltage) < _BLOWN_UP), voltage, np.nan)
    return Response(dt, shown, peaks[kept[peaks]], spiking)


def known_median(values: np.ndarray | list[float | None]) -> float | None:
    """The median of the values that are neither None nor NaN."""
    row = np.asarray(values, dtype=float)
    row = row[np.isfinite(row)]
    return float(np.median(row)) if len(row) else None
