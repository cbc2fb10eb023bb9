"""Large responses at times when the stimulus does nothing."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfit.recordings.edges import Course

# In ms: voltages are compared as medians over bins, which leaves out spikes.
_BIN = 10.0
# In bins: how long a level lasts, and how long a rebound may wait after the stimulus.
_LEVEL, _AFTERMATH = 10, 30
# In mV. A cell's own shifts are smaller or slower.
_LARGE_SHIFT = 15.0
_FEWEST_SPIKES = 3


def uncaused_response(courses: Mapping[int, Course]) -> str | None:
    # Against the whole recording, so that a sweep's own noise is not taken for a cause.
    stimuli = [one.stimulus for one in courses.values()]
    span = max(map(np.max, stimuli)) - min(map(np.min, stimuli))
    for number, course in courses.items():
        if found := _shift(course, span) or _spikes_from_rest(course, span):
            where = f"in sweep {number} " if len(courses) > 1 else ""
            return f"{where}{found} while the stimulus is steady, as if part of that were missing"
    return None


def _has_cause(course: Course, span: float, start: float, end: float) -> np.ndarray:
    """For each block, whether the stimulus changes from `start` to `end` ms after it."""
    change = np.abs(course.change(1))
    return course.touches(change > max(0.02 * span, 8 * np.median(change), 1e-12), start, end)


def _shift(course: Course, span: float) -> str | None:
    """A jump from one steady level of voltage to another."""
    width = course.blocks(_BIN)
    count = len(course) // width
    if count < 2 * _LEVEL + 3:
        return None
    binned = np.median(course.response[: count * width].reshape(count, width), axis=1)
    runs = sliding_window_view(binned, _LEVEL)
    level, unrest = np.median(runs, axis=1), np.ptp(runs, axis=1)
    # Three bins are left between the levels, for the membrane to charge.
    apart = _LEVEL + 3
    shift = level[apart:] - level[:-apart]
    is_large = np.abs(shift) > np.maximum(
        _LARGE_SHIFT, 3 * np.maximum(unrest[apart:], unrest[:-apart])
    )
    blocks = width * (np.arange(len(shift)) + _LEVEL + 1)
    if is_large.any():
        is_large &= ~_has_cause(course, span, -_AFTERMATH * _BIN, 4 * _BIN)[blocks]
        is_large &= ~course.touches(course.is_missing, -apart * _BIN, apart * _BIN)[blocks]
        # Under a ramp a cell may tip into a plateau.
        is_large &= np.abs(course.change(_LEVEL * _BIN))[blocks] <= 0.01 * span + _noise(course)
    if not is_large.any():
        return None
    first = int(is_large.argmax())
    return f"it jumps by {shift[first]:+.0f} mV near {course.time(blocks[first]):.0f} ms"


def _noise(course: Course) -> float:
    return float(np.median(np.abs(np.diff(course.stimulus))))


def _spikes_from_rest(course: Course, span: float) -> str | None:
    """Spikes that leap from a level rest far below any threshold, as after a brief pulse."""
    # A stimulus that is level throughout claims nothing, and a restless one hides any pulse.
    is_level = np.median(np.abs(course.stimulus - course.stimulus[0])) <= 0.02 * span
    if not (span > 0 and is_level) or course.response.max() < -20:
        return None
    peaks = course.spikes[course.spikes > course.blocks(20)]
    if len(peaks) < _FEWEST_SPIKES:
        return None
    foot = course.response[peaks - course.blocks(3)]
    leaps = (foot < -62) & (np.abs(foot - np.median(course.response)) < 5)
    is_away = np.abs(course.stimulus - course.stimulus[0]) > max(0.02 * span, 8 * _noise(course))
    leaps &= ~course.touches(is_away, -20, 1)[peaks]
    if leaps.sum() < max(_FEWEST_SPIKES, len(peaks) / 2):
        return None
    return f"{leaps.sum()} spikes leap from rest, the first at {course.time(peaks[leaps][0]):g} ms,"
