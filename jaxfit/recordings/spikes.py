"""Finding spikes by their shape, at whatever voltage they peak."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from jaxfit.errors import InputError
from jaxfit.recordings.peaks import (
    LARGE_HEIGHT,
    LONGEST_ARTEFACT,
    LONGEST_FALL,
    LONGEST_RISE,
    Indices,
    Shapes,
    around,
    depth,
    in_blocks,
    measure,
    prominent_peaks,
    samples_to,
    spread_below,
)
from jaxfit.recordings.recording import Samples

# Times in ms. Shapes are judged at about this resolution, whatever the sampling rate.
_RESOLUTION = 0.1
# Anything narrower at half height is an electrical glitch.
_BRIEFEST = 0.14
_SMALLEST_HEIGHT = 10.0
# In spikes, and the ms between them.
_SHORTEST_TRAIN, _SLOWEST_TRAIN = 6, 10.0
_BROAD_HEIGHT, _BROAD_DURATIONS = 60.0, (10.0, 100.0)
_BROAD_RESOLUTION, _BROAD_SLOWING = 0.5, 5
_PEAKS_AT_ONCE = 2000


def find_spikes(voltage: ArrayLike, dt: float) -> Indices:
    """The sample index of each spike's peak, for a voltage in mV sampled every `dt` ms.

    A spike stands out from the noise and from its surroundings, is brief for its height, and
    rises regeneratively. Adding a constant to the voltage changes nothing.

    It stands at least 10 mV, and ten times the noise, above both sides. At half height it is at
    least 0.14 ms wide, and at most 1 ms for every 3 mV of height. Electrode jumps, passive decays
    and the kick at a pulse's end are rejected. Small spikes also count in a regular train of six or
    more at over 100 Hz, and broad ones up to 100 ms if they are 60 mV tall and their rise gathers
    pace. `read` warns of any other event of 40 mV that passes -20 mV.

    Where a trace has spikes over 45 mV, smaller ones must peak above their threshold. A trace
    without them gives less to go on, and a fast membrane under a strong, pulsed stimulus can then
    show false spikes.

    Returns:
        An array of indices, in order.
    """
    trace = np.asarray(voltage, dtype=np.float64)
    if trace.ndim != 1 or not dt > 0:
        raise InputError("Finding spikes needs one voltage trace and a positive dt in ms.")
    finite = np.abs(trace) < 1e6
    if finite.sum() < 5:
        return np.empty(0, np.intp)
    if not finite.all():
        trace = np.interp(np.arange(len(trace)), np.flatnonzero(finite), trace[finite])
    width = max(1, int(_RESOLUTION / dt + 1e-6))
    coarse = in_blocks(trace, width).mean(axis=1) if width > 1 else trace
    step, noise = width * dt, noise_level(coarse)
    peaks = prominent_peaks(coarse, step, _smallest(noise))
    if len(peaks):
        groups = np.array_split(peaks, 1 + len(peaks) // _PEAKS_AT_ONCE)
        parts = zip(*(measure(coarse, group, step) for group in groups), strict=True)
        shapes = Shapes(*map(np.concatenate, parts))
        peaks = peaks[_are_spikes(shapes, step * peaks.astype(float), coarse, noise)]
    peaks = np.union1d(peaks, _broad_spikes(coarse, step, peaks))
    nearby = np.clip(peaks[:, None] * width + np.arange(-width, 2 * width), 0, len(trace) - 1)
    return nearby[np.arange(len(peaks)), trace[nearby].argmax(axis=1)]


def noise_level(signal: Samples) -> float:
    """The standard deviation of sample-to-sample noise, unmoved by spikes and steps."""
    if len(signal) < 3:
        return 0.0
    stride = 1 + len(signal) // 20_000
    bend = np.abs(signal[2::stride] - 2 * signal[1:-1:stride] + signal[:-2:stride])
    # A second difference has six times the variance; 1.2816 is the 80th percentile of |N(0, 1)|.
    rank = int(0.8 * (len(bend) - 1))
    return float(np.partition(bend, rank)[rank] / (1.2816 * np.sqrt(6)))


def _smallest(noise: float) -> float:
    return max(_SMALLEST_HEIGHT, 10 * noise)


def _are_spikes(
    shapes: Shapes, times: Samples, voltage: Samples, noise: float
) -> NDArray[np.bool_]:
    top, height, duration, onset, gain, usual_gain, spread, is_active, ends_pulse = shapes
    overview = voltage[:: 1 + len(voltage) // 2000]
    # Small spikes are narrow and broad spikes are tall. A synaptic potential is neither.
    is_brief = (duration >= _BRIEFEST) & (duration <= height / 3) & (height >= _smallest(noise))
    is_brief &= ~ends_pulse
    possible = is_active & is_brief
    in_train = _in_fast_train(times, height, duration, is_brief, is_active)
    # A noisy stimulus makes peaks too, but none much steeper or taller than its other swings.
    stands_out = (gain >= 8 * usual_gain) | (
        height >= 9 * np.maximum(spread, spread_below(overview))
    )
    is_smooth = gain >= 10 * noise
    is_sharp = stands_out | (is_smooth & (duration <= height / 8))
    large = possible & (height >= LARGE_HEIGHT) & (stands_out | is_smooth)
    if not large.any():
        return in_train | (
            possible & is_sharp & (top - 0.6 * height >= np.percentile(overview, 70))
        )
    # The large spikes show this cell's threshold, and how far above it a spike goes.
    threshold = np.percentile(onset[large], 25)
    halfway = (threshold + np.median(top[large])) / 2
    overshoots = is_brief & (top >= max(halfway, threshold + 2 * _SMALLEST_HEIGHT))
    is_small_spike = (in_train | (possible & is_sharp)) & (top >= threshold + _SMALLEST_HEIGHT)
    # A spike broadens as it shrinks, so a lesser and much narrower peak is the electrode's.
    tallest = large & (height >= 0.75 * np.percentile(height[large], 75))
    is_artefact = ~tallest & (duration < min(0.45 * np.min(duration[tallest]), LONGEST_ARTEFACT))
    return (large | overshoots | is_small_spike) & ~is_artefact


def _in_fast_train(
    times: Samples,
    height: Samples,
    duration: Samples,
    is_brief: NDArray[np.bool_],
    is_active: NDArray[np.bool_],
) -> NDArray[np.bool_]:
    """Spikes so close that none stands out from its surroundings, which are the other spikes."""
    found, in_train = (
        np.flatnonzero(is_brief & (duration <= height / 8)),
        np.zeros(len(times), bool),
    )
    if len(found) < _SHORTEST_TRAIN:
        return in_train
    runs = sliding_window_view(found, _SHORTEST_TRAIN)
    intervals = np.diff(times[runs])
    is_train = (
        (intervals.max(axis=1) <= np.minimum(1.5 * intervals.min(axis=1), _SLOWEST_TRAIN))
        & (height[runs].max(axis=1) <= 1.5 * height[runs].min(axis=1))
        # A sine wave is as wide as its troughs.
        & (np.median(duration[runs], axis=1) <= 0.45 * np.median(intervals, axis=1))
        & (is_active[runs].mean(axis=1) > 0.7)
    )
    in_train[runs[is_train]] = True
    return in_train


def _broad_spikes(voltage: Samples, dt: float, narrow: Indices) -> Indices:
    """Tall spikes of tens of ms, as of calcium, found by their gathering rise."""
    none = np.empty(0, np.intp)
    width = max(1, round(_BROAD_RESOLUTION / dt))
    if not np.ptp(voltage) >= _BROAD_HEIGHT or len(voltage) * dt < 30:
        return none
    slow, step = in_blocks(voltage, width).mean(axis=1), width * dt
    # The same search, with time running faster.
    peaks = prominent_peaks(slow, step / _BROAD_SLOWING, _BROAD_HEIGHT)
    peaks = peaks[~_any_between(narrow, (peaks - 2) * width, (peaks + 3) * width)]
    if not len(peaks):
        return none
    back, ahead = (
        max(4, round(_BROAD_SLOWING * side / step)) for side in (LONGEST_RISE, LONGEST_FALL)
    )
    rows = around(slow, peaks, back, ahead)
    before, after, top = rows[:, back::-1], rows[:, back:], rows[:, back]
    rise = depth(before, ties_end=True)
    height = np.minimum(rise, depth(after, ties_end=False))
    foot, low, middle = (
        step * samples_to(before, top - share * rise) for share in (0.95, 0.75, 0.55)
    )
    up, down = (step * samples_to(side, top - height / 2) for side in (before, after))
    is_spike = (
        (height >= _BROAD_HEIGHT)
        & (up + down >= _BROAD_DURATIONS[0])
        & (up + down <= _BROAD_DURATIONS[1])
        # A passive membrane rises fastest at first.
        & (foot - low >= 1.25 * (low - middle))
        # Unlike the swings of a noisy or periodic stimulus, it stands alone.
        & (height >= 8 * spread_below(slow[:: 1 + len(slow) // 2000]))
        & (top - 0.6 * height >= np.median(slow))
        & ~_any_between(narrow, peaks * width - foot / dt, peaks * width + down / dt)
    )
    nearby = np.clip(
        peaks[is_spike, None] * width + np.arange(-width, 2 * width), 0, len(voltage) - 1
    )
    return nearby[np.arange(len(nearby)), voltage[nearby].argmax(axis=1)]


def _any_between(peaks: Indices, starts: ArrayLike, ends: ArrayLike) -> NDArray[np.bool_]:
    return np.searchsorted(peaks, ends) > np.searchsorted(peaks, starts)
