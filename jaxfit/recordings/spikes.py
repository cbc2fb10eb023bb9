"""Finding spikes by their shape, at whatever voltage they peak."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from jaxfit.errors import InputError
from jaxfit.recordings.recording import Samples

Indices = NDArray[np.intp]

# Times in ms. Shapes are judged at about this resolution, whatever the sampling rate.
_RESOLUTION = 0.1
_SEPARATION = 0.5
_LONGEST_RISE, _LONGEST_FALL = 15.0, 50.0
_SMALLEST_HEIGHT = 10.0
# Above this height (mV) little but a spike rises and falls so quickly.
_LARGE_HEIGHT = 45.0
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
    peaks = _prominent_peaks(coarse, step, max(_SMALLEST_HEIGHT, 10 * noise))
    if len(peaks):
        groups = np.array_split(peaks, 1 + len(peaks) // _PEAKS_AT_ONCE)
        peaks = peaks[np.concatenate([_is_spike(coarse, group, step, noise) for group in groups])]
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


def _is_spike(voltage: Samples, peaks: Indices, dt: float, noise: float) -> NDArray[np.bool_]:
    back, ahead = max(4, round(_LONGEST_RISE / dt)), max(4, round(_LONGEST_FALL / dt))
    rows = _around(voltage, peaks, back, ahead)
    # Both run outwards from the peak.
    before, after = rows[:, back::-1], rows[:, back:]
    rise, fall = _depth(before, ties_end=True), _depth(after, ties_end=False)
    height = np.minimum(rise, fall)
    half = (before[:, 0] - height / 2)[:, None]
    up_samples, down_samples = (np.argmax(side <= half, axis=1) for side in (before, after))
    duration = (up_samples + down_samples - 1) * dt

    each, offset = np.arange(len(peaks)), np.arange(back)
    gains = before[:, :-1] - before[:, 1:]
    # The upstroke is the upper part of the rise, so that a stimulus artefact below is not it.
    in_upstroke = (
        offset < np.argmax(before <= (before[:, 0] - 0.75 * height)[:, None], axis=1)[:, None]
    )
    steepest = np.argmax(np.where(in_upstroke, gains, -np.inf), axis=1)
    gain = gains[each, steepest]
    background = np.median(np.abs(gains[:, ::2]), axis=1)
    climb = before[:, 0] - before[each, steepest + 1]

    stands_out = height >= max(_SMALLEST_HEIGHT, 10 * noise)
    # Small spikes are narrow and broad spikes are tall. A synaptic potential is neither.
    is_brief = duration <= height / 3
    # Across an electrode the voltage jumps and then creeps; a spike runs on to its peak.
    runs_to_peak = steepest * gain <= 6 * climb
    losses = after[:, :-1] - after[:, 1:]
    steepest_fall = np.where(np.arange(ahead) < down_samples[:, None], losses, 0).max(axis=1)
    # A passive membrane turns sharply when a pulse ends; a spike's peak is rounded.
    is_resolved = up_samples + down_samples >= 8
    has_corner = is_resolved & (losses[:, :2].max(axis=1) >= 0.95 * steepest_fall)
    outruns_background = (gain >= 6 * background) | (height >= _LARGE_HEIGHT)
    return stands_out & is_brief & runs_to_peak & ~has_corner & outruns_background
