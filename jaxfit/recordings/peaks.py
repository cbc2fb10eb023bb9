"""Finding the peaks of a voltage, and measuring their shapes."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jaxfit.recordings.recording import Samples

Indices = NDArray[np.intp]

# In ms.
_SEPARATION = 0.5
LONGEST_RISE, LONGEST_FALL = 15.0, 50.0
LONGEST_ARTEFACT = 0.7
# Above this height (mV) little but a spike rises and falls so quickly.
LARGE_HEIGHT = 45.0


def in_blocks(signal: Samples, width: int) -> Samples:
    return np.append(signal, np.full(-len(signal) % width, signal[-1])).reshape(-1, width)


def around(signal: Samples, centres: Indices, before: int, after: int) -> Samples:
    """A row of samples around each centre, with the ends of the signal extended."""
    return signal.take(centres[:, None] + np.arange(-before, after + 1), mode="clip")


def depth(rows: Samples, *, ties_end: bool) -> Samples:
    """How far each row falls below its first value before it climbs above that value."""
    higher = rows[:, 1:] >= rows[:, :1] if ties_end else rows[:, 1:] > rows[:, :1]
    reachable = np.where(np.logical_or.accumulate(higher, axis=1), np.inf, rows[:, 1:])
    return np.maximum(rows[:, 0] - reachable.min(axis=1), 0)


def prominent_peaks(voltage: Samples, dt: float, height: float) -> Indices:
    """Local maxima with a fall of at least `height` on both sides, found on coarse blocks."""
    width = max(1, round(_SEPARATION / dt))
    blocks = in_blocks(voltage, width)
    # Folding the few columns is several times faster than reducing each short row.
    tops, bottoms = np.maximum.reduce(blocks.T.copy()), np.minimum.reduce(blocks.T.copy())
    found = 1 + np.flatnonzero((tops[1:-1] > tops[:-2]) & (tops[1:-1] >= tops[2:]))
    for reach, side in ((LONGEST_RISE, -1), (LONGEST_FALL, 1)):
        count = max(2, round(reach / (width * dt)))
        padded = np.pad(bottoms, count, mode="edge")
        lowest = sliding_window_view(padded, count + 1)[found + count * (side > 0)].min(axis=1)
        found = found[tops[found] - lowest >= height]
    return found * width + blocks[found].argmax(axis=1)


class Shapes(NamedTuple):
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


def samples_to(side: Samples, level: Samples) -> Samples:
    """How far along each row it first falls to its level, between samples."""
    each, below = np.arange(len(side)), np.maximum(np.argmax(side <= level[:, None], axis=1), 1)
    high, low = side[each, below - 1], side[each, below]
    return np.maximum(below - (level - low) / np.maximum(high - low, 1e-12), 1e-3)


def measure(voltage: Samples, peaks: Indices, dt: float) -> Shapes:
    back, ahead = max(4, round(LONGEST_RISE / dt)), max(4, round(LONGEST_FALL / dt))
    rows = around(voltage, peaks, back, ahead)
    # Both run outwards from the peak.
    before, after, top = rows[:, back::-1], rows[:, back:], rows[:, back]
    height = np.minimum(depth(before, ties_end=True), depth(after, ties_end=False))
    each, offset = np.arange(len(peaks)), np.arange(back)

    def time_to(side: Samples, share: float) -> Samples:
        """The time from the peak until a share of the height is lost."""
        return dt * samples_to(side, top - share * height)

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
    is_too_fast_for_passive = (down < 1) | ((height >= LARGE_HEIGHT) & (up < 0.5))
    # When a pulse ends, a balanced bridge throws the voltage up at once, and then it stays lower.
    ms = max(1, round(1 / dt))
    earlier, later = before[:, ms // 2 : 2 * ms + 1], after[:, 3 * ms : 15 * ms + 1]
    ends_pulse = (
        (height < LARGE_HEIGHT) & (time_to(before, 0.9) < 0.25) & (up + down < LONGEST_ARTEFACT)
    )
    if later.size:
        ends_pulse &= later.max(axis=1) < earlier.min(axis=1)
    return Shapes(
        top,
        height,
        up + down,
        before[each, onset],
        gain,
        np.median(np.abs(gains[:, ::2]), axis=1),
        spread_below(rows[:, ::4]),
        runs_to_peak & ~drops_at_once & (is_too_fast_for_passive | ~decays),
        ends_pulse,
    )


def spread_below(rows: Samples) -> Samples:
    """Like a standard deviation, but from below the median, where there are no spikes."""
    ordered = np.sort(rows, axis=-1)
    return ordered[..., rows.shape[-1] // 2] - ordered[..., int(0.16 * rows.shape[-1])]
