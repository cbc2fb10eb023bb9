"""Threshold, peak, trough and width, measured on each spike between its samples.

- `threshold` (mV): where dV/dt reaches 20 mV/ms; for a spike slower than 40 mV/ms, half its
  steepest slope.
- `peak`, `trough` (mV): the top of the spike, and the lowest voltage within 10 ms after it.
- `width` (ms): at half height above threshold.

Each feature is the median over the spikes. Where the cell's noise would move the threshold, cell
and model are first smoothed by the same Gaussian, of at most 0.3 ms. The tests check all features
against closed forms, and all but the trough and the spontaneous rate against eFEL.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from jaxfit.analysis.responses import Response, known_median
from jaxfit.recordings.spikes import noise_level

SHAPE = ("threshold", "peak", "trough", "width")
# And the steepest slope on either side of the peak, in mV/ms.
MEASURES = (*SHAPE, "rise", "fall")
# In mV/ms: the slope that marks the threshold, and the noise that may be left in a slope.
_ONSET_SLOPE, _SLOPE_NOISE = 20.0, 3.0
# In mV/ms: a spike whose height over its width is less than this is a slow one.
_BRISK = 30.0
# In ms from the peak.
_BEFORE, _TROUGH, _AFTER = 15.0, 10.0, 50.0
_MOST_SMOOTHING = 0.3
# In ms. After this long, a spike hardly depends on the last.
_PAUSE = 200.0
# More spikes than this would cost memory and not change a median.
_ENOUGH = 2000


def smoothing_for(cell: Sequence[Response]) -> float:
    """In ms: the narrowest Gaussian after which the cell's noise does not move its threshold."""
    densities: list[float | None] = [
        noise_level(one.voltage[np.isfinite(one.voltage)]) ** 2 * one.dt for one in cell
    ]
    density = known_median(densities) or 0.0

    def leaving(slope_noise: float) -> float:
        # After a Gaussian of width σ, the slope of white noise has variance density / (4 √π σ³).
        cubed = density / (4 * math.sqrt(math.pi) * slope_noise**2)
        return min(cubed ** (1 / 3), _MOST_SMOOTHING)

    rough = median_shape(cell, leaving(_SLOPE_NOISE)) or dict.fromkeys(SHAPE)
    threshold, peak, width = rough["threshold"], rough["peak"], rough["width"]
    if threshold is None or peak is None or not width:
        return leaving(_SLOPE_NOISE)
    # A slow spike lingers near its onset slope, where noise has many more chances to cross it.
    return leaving(_SLOPE_NOISE * min(1.0, ((peak - threshold) / width / _BRISK) ** 2))


def median_shape(sweeps: Sequence[Response], smoothing: float) -> dict[str, float | None] | None:
    """The median of each measure over all spikes, in mV and ms; None without spikes."""
    total = sum(len(one.peaks) for one in sweeps)
    if not total:
        return None
    stride = 1 + total // _ENOUGH
    measured = np.hstack([_measure(one, smoothing, stride) for one in sweeps if len(one.peaks)])
    return dict(zip(SHAPE, map(known_median, measured), strict=False))


def first_spikes(sweeps: Sequence[Response], smoothing: float) -> np.ndarray:
    """A row for each of `MEASURES`; a column for each spike that opens a sweep or ends a pause."""
    columns = [
        _measure(one, smoothing, 1)[:, one.dt * np.diff(one.peaks, prepend=-np.inf) > _PAUSE]
        for one in sweeps
        if len(one.peaks)
    ]
    return np.hstack([np.empty((len(MEASURES), 0)), *columns])


def _measure(response: Response, smoothing: float, stride: int) -> np.ndarray:
    """A row for each of `MEASURES` and a column for each spike; NaN where it is hidden."""
    dt, voltage = response.dt, response.voltage
    if smoothing > 0.2 * dt:
        voltage = ndimage.gaussian_filter1d(voltage, smoothing / dt, mode="nearest")
    back, ahead = (max(3, round(reach / dt)) for reach in (_BEFORE, _AFTER))
    # Noise and smoothing move the highest sample a little.
    slack = math.ceil(2 * smoothing / dt) + 1
    padded = np.pad(voltage, (back + slack, ahead + slack), constant_values=np.nan)
    nearby = response.peaks[::stride, None] + back + np.arange(2 * slack + 1)
    tops = nearby[:, 0] + np.nan_to_num(padded[nearby], nan=-np.inf).argmax(axis=1)
    # Both run outwards from the peak.
    before = padded[tops[:, None] - np.arange(back + 1)]
    after = padded[tops[:, None] + np.arange(ahead + 1)]
    gaps = np.diff(response.peaks, prepend=-back - 1, append=len(voltage) + ahead)
    since_last, until_next = gaps[:-1:stride, None], gaps[1::stride, None]

    peak = _vertex(before[:, 1], after[:, 0], after[:, 1])
    threshold = _threshold(np.where(np.arange(back + 1) < since_last, before, np.nan), dt)
    falling = after[:, : max(1, round(_TROUGH / dt)) + 1]
    trough = np.where(np.arange(falling.shape[1]) < until_next, falling, np.inf).min(axis=1)
    half = (threshold + peak) / 2
    width = dt * (_falls_to(before, half) + _falls_to(after, half))
    slopes = (_steepest(side, half) / dt for side in (before, after))
    return np.array([threshold, peak, trough, width, *slopes])


def _steepest(side: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The largest drop between samples, up to twice as far from the peak as the half height."""
    near = np.arange(side.shape[1] - 1) <= 2 * _falls_to(side, half)[:, None]
    return np.fmax.reduce(np.where(near, -np.diff(side, axis=1), np.nan), axis=1)


def _vertex(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The top of the parabola through three samples, if that lies within half a sample."""
    bend = np.minimum(left - 2 * middle + right, -1e-12)
    offset = np.clip((left - right) / (2 * bend), -0.5, 0.5)
    return middle + offset * (right - left) / 4


def _threshold(before: np.ndarray, dt: float) -> np.ndarray:
    """Back from the steepest point of the upstroke to where the slope is that of the onset."""
    slopes, place = -np.diff(before, axis=1) / dt, np.arange(before.shape[1] - 1)
    # The upstroke is the upper part of the rise, so that a stimulus artefact below is not it.
    foot = 0.25 * before[:, 0] + 0.75 * np.fmin.reduce(before, axis=1)
    upstroke = np.logical_and.accumulate(before[:, :-1] >= foot[:, None], axis=1)
    rising = np.where(upstroke & np.isfinite(slopes), slopes, -np.inf)
    steepest = rising.argmax(axis=1)
    # A slow spike may never reach the usual slope. Half its own takes over without a jump.
    onset = np.clip(rising.max(axis=1) / 2, 0, _ONSET_SLOPE)
    earlier = np.where(place < steepest[:, None], _ONSET_SLOPE + 1, slopes)
    # Each slope lies midway between two samples.
    return _between_samples(before, _falls_to(earlier, onset) + 0.5)


def _falls_to(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The fractional index at which each row first falls to its level; NaN if that is not seen."""
    each, index = np.arange(len(rows)), np.argmin(rows > levels[:, None], axis=1)
    high, low = rows[each, index - 1], rows[each, index]
    return np.where(index > 0, index - (levels - low) / np.maximum(high - low, 1e-12), np.nan)


def _between_samples(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    each, index = np.arange(len(rows)), np.nan_to_num(places).astype(int)
    return rows[each, index] + (places - index) * (rows[each, index + 1] - rows[each, index])
