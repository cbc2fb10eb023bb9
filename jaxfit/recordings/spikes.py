"""Finding spikes by their shape, at whatever voltage they peak."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from jaxfit.errors import InputError
from jaxfit.recordings.recording import Samples

Indices = NDArray[np.intp]

# Times in ms. Shapes are judged at about this resolution, whatever the sampling rate.
_RESOLUTION = 0.1
_SEPARATION = 0.5
# Anything narrower at half height is an electrical glitch.
_BRIEFEST = 0.14
_LONGEST_RISE, _LONGEST_FALL = 15.0, 50.0
_SMALLEST_HEIGHT = 10.0
# Above this height (mV) little but a spike rises and falls so quickly.
_LARGE_HEIGHT = 45.0
_LONGEST_ARTEFACT = 0.7
# In spikes, and the ms between them.
_SHORTEST_TRAIN, _SLOWEST_TRAIN = 6, 10.0
_BROAD_HEIGHT, _BROAD_DURATIONS = 60.0, (10.0, 100.0)
_BROAD_RESOLUTION, _BROAD_SLOWING = 0.5, 5
_PEAKS_AT_ONCE = 2000


def find_spikes(voltage: ArrayLike, dt: float) -> Indices:
    """The sample index of each spike's peak, for a voltage in mV sampled every `dt` ms.

    A spike stands out from the noise and from its surroundings, is brief for its height, and
    rises regeneratively. Adding a constant to the voltage changes nothing.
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
    coarse = _blocks(trace, width).mean(axis=1) if width > 1 else trace
    step, noise = width * dt, noise_level(coarse)
    peaks = _prominent_peaks(coarse, step, _smallest(noise))
    if len(peaks):
        groups = np.array_split(peaks, 1 + len(peaks) // _PEAKS_AT_ONCE)
        parts = zip(*(_measure(coarse, group, step) for group in groups), strict=True)
        shapes = _Shapes(*map(np.concatenate, parts))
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


def _blocks(signal: Samples, width: int) -> Samples:
    return np.append(signal, np.full(-len(signal) % width, signal[-1])).reshape(-1, width)


def _around(signal: Samples, centres: Indices, before: int, after: int) -> Samples:
    """A row of samples around each centre, with the ends of the signal extended."""
    return signal.take(centres[:, None] + np.arange(-before, after + 1), mode="clip")


def _depth(rows: Samples, *, ties_end: bool) -> Samples:
    """How far each row falls below its first value before it climbs above that value."""
    higher = rows[:, 1:] >= rows[:, :1] if ties_end else rows[:, 1:] > rows[:, :1]
    reachable = np.where(np.logical_or.accumulate(higher, axis=1), np.inf, rows[:, 1:])
    return np.maximum(rows[:, 0] - reachable.min(axis=1), 0)


def _prominent_peaks(voltage: Samples, dt: float, height: float) -> Indices:
    """Local maxima with a fall of at least `height` on both sides, found on coarse blocks."""
    width = max(1, round(_SEPARATION / dt))
    blocks = _blocks(voltage, width)
    # Folding the few columns is several times faster than reducing each short row.
    tops, bottoms = np.maximum.reduce(blocks.T.copy()), np.minimum.reduce(blocks.T.copy())
    found = 1 + np.flatnonzero((tops[1:-1] > tops[:-2]) & (tops[1:-1] >= tops[2:]))
    for reach, side in ((_LONGEST_RISE, -1), (_LONGEST_FALL, 1)):
        count = max(2, round(reach / (width * dt)))
        padded = np.pad(bottoms, count, mode="edge")
        lowest = sliding_window_view(padded, count + 1)[found + count * (side > 0)].min(axis=1)
        found = found[tops[found] - lowest >= height]
    return found * width + blocks[found].argmax(axis=1)


class _Shapes(NamedTuple):
    """Measurements of candidate peaks, in mV and ms."""

    top: Samples
    height: Samples
    # The width at half height.
    duration: Samples
    # Where the upstroke takes off.
    onset: Samples
    # The upstroke's largest gain in one sample, and the usual change per sample before it.
    gain: Samples
    usual_gain: Samples
    # The standard deviation of the surroundings, apart from spikes.
    spread: Samples
    is_active: NDArray[np.bool_]
    ends_pulse: NDArray[np.bool_]


def _samples_to(side: Samples, level: Samples) -> Samples:
    """How far along each row it first falls to its level, between samples."""
    each, below = np.arange(len(side)), np.maximum(np.argmax(side <= level[:, None], axis=1), 1)
    high, low = side[each, below - 1], side[each, below]
    return np.maximum(below - (level - low) / np.maximum(high - low, 1e-12), 1e-3)


def _measure(voltage: Samples, peaks: Indices, dt: float) -> _Shapes:
    back, ahead = max(4, round(_LONGEST_RISE / dt)), max(4, round(_LONGEST_FALL / dt))
    rows = _around(voltage, peaks, back, ahead)
    # Both run outwards from the peak.
    before, after, top = rows[:, back::-1], rows[:, back:], rows[:, back]
    height = np.minimum(_depth(before, ties_end=True), _depth(after, ties_end=False))
    each, offset = np.arange(len(peaks)), np.arange(back)

    def time_to(side: Samples, share: float) -> Samples:
        """The time from the peak until a share of the height is lost."""
        return dt * _samples_to(side, top - share * height)

    up, down = time_to(before, 0.5), time_to(after, 0.5)
    gains = before[:, :-1] - before[:, 1:]
    # The upstroke is the upper part of the rise, so that a stimulus artefact below is not it.
    in_upstroke = offset * dt <= time_to(before, 0.75)[:, None]
    steepest = np.argmax(np.where(in_upstroke, gains, -np.inf), axis=1)
    gain = gains[each, steepest]
    onset = np.argmax((offset > steepest[:, None]) & (gains < 0.1 * gain[:, None]), axis=1)

    # Across an electrode the voltage jumps and then creeps; a spike runs on to its peak.
    runs_to_peak = steepest * gain <= 6 * (top - before[each, steepest + 1])
    drops_at_once = (down < 0.2) & (up > 3 * down)
    # After a pulse a passive membrane decays exponentially, which puts the times to lose
    # 5, 25, 50 and 75% of the height in the ratio 0.07 : 0.42 : 1 : 2.
    first, early, late = (time_to(after, share) / down for share in (0.05, 0.25, 0.75))
    decays = (first < 0.15) & (early < 0.48) & (late > 1.6)
    is_too_fast_for_passive = (down < 1) | ((height >= _LARGE_HEIGHT) & (up < 0.5))
    # When a pulse ends, a balanced bridge throws the voltage up at once, and then it stays lower.
    ms = max(1, round(1 / dt))
    earlier, later = before[:, ms // 2 : 2 * ms + 1], after[:, 3 * ms : 15 * ms + 1]
    ends_pulse = (
        (height < _LARGE_HEIGHT) & (time_to(before, 0.9) < 0.25) & (up + down < _LONGEST_ARTEFACT)
    )
    if later.size:
        ends_pulse &= later.max(axis=1) < earlier.min(axis=1)
    return _Shapes(
        top,
        height,
        up + down,
        before[each, onset],
        gain,
        np.median(np.abs(gains[:, ::2]), axis=1),
        _spread(rows[:, ::4]),
        runs_to_peak & ~drops_at_once & (is_too_fast_for_passive | ~decays),
        ends_pulse,
    )


def _spread(rows: Samples) -> Samples:
    """Like a standard deviation, but from below the median, where there are no spikes."""
    ordered = np.sort(rows, axis=-1)
    return ordered[..., rows.shape[-1] // 2] - ordered[..., int(0.16 * rows.shape[-1])]


def _are_spikes(
    shapes: _Shapes, times: Samples, voltage: Samples, noise: float
) -> NDArray[np.bool_]:
    top, height, duration, onset, gain, usual_gain, spread, is_active, ends_pulse = shapes
    overview = voltage[:: 1 + len(voltage) // 2000]
    # Small spikes are narrow and broad spikes are tall. A synaptic potential is neither.
    is_brief = (duration >= _BRIEFEST) & (duration <= height / 3) & (height >= _smallest(noise))
    is_brief &= ~ends_pulse
    possible = is_active & is_brief
    in_train = _in_fast_train(times, height, duration, is_brief, is_active)
    # A noisy stimulus makes peaks too, but none much steeper or taller than its other swings.
    stands_out = (gain >= 8 * usual_gain) | (height >= 9 * np.maximum(spread, _spread(overview)))
    is_smooth = gain >= 10 * noise
    is_sharp = stands_out | (is_smooth & (duration <= height / 8))
    large = possible & (height >= _LARGE_HEIGHT) & (stands_out | is_smooth)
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
    is_artefact = ~tallest & (duration < min(0.45 * np.min(duration[tallest]), _LONGEST_ARTEFACT))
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
    slow, step = _blocks(voltage, width).mean(axis=1), width * dt
    # The same search, with time running faster.
    peaks = _prominent_peaks(slow, step / _BROAD_SLOWING, _BROAD_HEIGHT)
    peaks = peaks[~_any_between(narrow, (peaks - 2) * width, (peaks + 3) * width)]
    if not len(peaks):
        return none
    back, ahead = (
        max(4, round(_BROAD_SLOWING * side / step)) for side in (_LONGEST_RISE, _LONGEST_FALL)
    )
    rows = _around(slow, peaks, back, ahead)
    before, after, top = rows[:, back::-1], rows[:, back:], rows[:, back]
    rise = _depth(before, ties_end=True)
    height = np.minimum(rise, _depth(after, ties_end=False))
    foot, low, middle = (
        step * _samples_to(before, top - share * rise) for share in (0.95, 0.75, 0.55)
    )
    up, down = (step * _samples_to(side, top - height / 2) for side in (before, after))
    is_spike = (
        (height >= _BROAD_HEIGHT)
        & (up + down >= _BROAD_DURATIONS[0])
        & (up + down <= _BROAD_DURATIONS[1])
        # A passive membrane rises fastest at first.
        & (foot - low >= 1.25 * (low - middle))
        # Unlike the swings of a noisy or periodic stimulus, it stands alone.
        & (height >= 8 * _spread(slow[:: 1 + len(slow) // 2000]))
        & (top - 0.6 * height >= np.median(slow))
        & ~_any_between(narrow, peaks * width - foot / dt, peaks * width + down / dt)
    )
    nearby = np.clip(
        peaks[is_spike, None] * width + np.arange(-width, 2 * width), 0, len(voltage) - 1
    )
    return nearby[np.arange(len(nearby)), voltage[nearby].argmax(axis=1)]


def _any_between(peaks: Indices, starts: ArrayLike, ends: ArrayLike) -> NDArray[np.bool_]:
    return np.searchsorted(peaks, ends) > np.searchsorted(peaks, starts)
