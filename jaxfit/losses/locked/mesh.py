"""Steps through a sweep that are anchored to its spikes, and what each step is compared with."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxfit.losses.grids.sampling import Trace
from jaxfit.recordings import find_spikes
from jaxfit.recordings.features import SpikeShape, stimulus_edges

# An upstroke is timed where it has made this share of its rise, and steps there cover so many mV.
_ANCHOR, _MV_PER_STEP = 0.3, 5.0
# Steps grow by these shares of their distance from an anchor: before it, in the spike, and after.
_BEFORE, _WITHIN, _AFTER = 0.13, 0.06, 0.2
# In ms: the longest step under a changing stimulus, near threshold, at rest, and at an edge.
_DRIVEN, _ACTIVE, _QUIET, _AT_EDGE = 0.5, 1.0, 2.0, 0.1
# In mV below threshold: where the active range begins.
_ACTIVE_RANGE = 17.0
_GRID = 0.25
# A window reaches back this far (ms) under any stimulus, and over this many steps at most.
_SHORTEST_WINDOW, _WINDOW_STEPS = 12.0, 160
FINEST = 2.5
# In ms: the onset, which hardly stretches.
_RIGID = 1.5
_AFTERDEPOLARIZATION = 20.0


class Spikes(NamedTuple):
    """Times in ms, and voltages in mV."""

    anchor: np.ndarray
    level: np.ndarray
    # From the anchor until the voltage is back at that level.
    duration: np.ndarray
    step: float


class Mesh(NamedTuple):
    """A sweep on steps of its own. Arrays have one row for each step, unless they say otherwise."""

    trace: Trace
    # The start of the first step, and the end of each.
    time: np.ndarray
    injected: np.ndarray
    # Each observed signal at the step's end.
    target: np.ndarray
    kept: np.ndarray
    elasticity: np.ndarray
    # For each spike: the first step of its window, and one past the last.
    windows: np.ndarray
    spikes: Spikes
    # For each spike: whether the stimulus was fluctuating.
    driven: np.ndarray
    # The times at which the stimulus jumps.
    edges: np.ndarray


def locked_mesh(trace: Trace, shape: SpikeShape, fineness: float = 1.0) -> Mesh:
    """`fineness`, from 1 to `FINEST`, divides the steps that lead up to a spike."""
    spikes, edges = (
        _spikes(trace, shape, fineness),
        trace.dt * stimulus_edges(trace.injected.sum(axis=1)),
    )
    grid, limit, varying = _step_limits(trace, shape, edges, fineness)
    time = _nodes(grid, limit, spikes, edges, fineness)
    position, dt = time / trace.dt, np.diff(time)
    charge = np.stack([np.diff(_integral(row, position)) for row in trace.injected.T], axis=1)
    target = np.stack([_sampled(row, position) for row in trace.observed.T], axis=1)
    kept = ndimage.minimum_filter1d(np.interp(position, *_indexed(trace.weight[:, 0] > 0)), 3) == 1
    ends = np.searchsorted(time, spikes.anchor - 1e-9)
    target[ends, 0] = spikes.level
    starts = _window_starts(time, spikes, np.r_[edges, varying])
    starts = np.clip(starts, np.maximum(ends - int(_WINDOW_STEPS * fineness), 0), ends - 2)
    windows = np.stack([starts, ends], axis=1)
    injected, elasticity = charge * trace.dt / dt[:, None], _elasticity(time, windows)
    driven = distances(spikes.anchor, varying)[0] < _SHORTEST_WINDOW
    return Mesh(
        trace, time, injected, target[1:], kept[1:], elasticity, windows, spikes, driven, edges
    )


def window_of(mesh: Mesh) -> np.ndarray:
    """The window that each step lies in, or -1."""
    return _window_of(len(mesh.kept), mesh.windows)


def _window_of(count: int, windows: np.ndarray) -> np.ndarray:
    steps = np.arange(count)
    following = np.searchsorted(windows[:, 1], steps, side="right")
    return np.where(steps >= np.r_[windows[:, 0], count][following], following, -1)


def _sampled(row: np.ndarray, position: np.ndarray) -> np.ndarray:
    """A long step stands for the samples around its end, whose mean is less noisy than one."""
    lengths = np.diff(position)
    reach = np.minimum(np.r_[0, lengths], np.r_[lengths, 0]) / 2
    low, high = (_integral(row, position + 0.5 + side * reach) for side in (-1, 1))
    exact = ndimage.map_coordinates(row, [position], mode="nearest")
    return np.where(reach > 1, (high - low) / np.maximum(2 * reach, 1), exact)


def _indexed(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(len(row)), row


def _integral(row: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Of samples that each hold until the next."""
    return np.interp(position, *_indexed(np.r_[0, np.cumsum(row)]))


def _spikes(trace: Trace, shape: SpikeShape, fineness: float) -> Spikes:
    voltage = trace.observed[:, 0]
    peaks = find_spikes(voltage, trace.dt)
    fine = min(trace.dt, shape.width / 50)
    back, ahead = round((1 + 2 * shape.width) / fine), round(8 * shape.width / fine)
    peaks = peaks[(peaks * trace.dt > 2 * back * fine) & (peaks < len(voltage) - 2)]
    if not len(peaks):
        return Spikes(np.zeros(0), np.zeros(0), np.zeros(0), fine)
    time = peaks[:, None] * trace.dt + fine * np.arange(-back, ahead)
    rows = ndimage.map_coordinates(voltage, [time / trace.dt], mode="nearest")
    rising, each = rows[:, back::-1], np.arange(len(peaks))
    onset = np.maximum(rising.min(axis=1), shape.threshold)
    onset = np.minimum(onset, (rising[:, 0] + rising.min(axis=1)) / 2)
    anchor = back - np.argmax(rising <= (onset + _ANCHOR * (rising[:, 0] - onset))[:, None], axis=1)
    level = rows[each, anchor]
    fallen = np.c_[rows[:, back:] < level[:, None], np.ones(len(peaks), bool)].argmax(axis=1)
    speed = np.median(np.diff(rows, axis=1).max(axis=1)) / fine
    step = float(np.clip(_MV_PER_STEP / speed / fineness**0.5, 0.008, shape.width / 30))
    times = time[each, anchor]
    apart = np.diff(times, prepend=-np.inf) > shape.width
    return Spikes(times[apart], level[apart], (fine * (fallen + back - anchor))[apart], step)


def _step_limits(
    trace: Trace, shape: SpikeShape, edges: np.ndarray, fineness: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, the longest step at each apart from spikes, and those where the stimulus varies."""
    end = trace.dt * (len(trace.observed) - 1)
    grid = np.linspace(0, end, int(end / _GRID) + 2)
    current, voltage = (
        np.gradient(_integral(row, grid / trace.dt), grid / trace.dt)
        for row in (trace.injected.sum(axis=1), trace.observed[:, 0])
    )
    smooth = ndimage.uniform_filter1d(current, 8)
    spread = ndimage.maximum_filter1d(smooth, 32) - ndimage.minimum_filter1d(smooth, 32)
    since, until = distances(grid, edges)
    varying = (spread > 0.03 * np.ptp(smooth) + 1e-9) & (np.minimum(since, until) > 6)
    limit = np.where(voltage > shape.threshold - _ACTIVE_RANGE, _ACTIVE / fineness, _QUIET)
    limit = np.where(ndimage.maximum_filter1d(varying, 64), _DRIVEN / fineness, limit)
    return grid, limit, grid[varying]


def distances(time: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Since the last event at or before each time, and until the next."""
    bounded = np.r_[-1e9, events, 1e9]
    following = np.searchsorted(bounded, time, side="right")
    return time - bounded[following - 1], bounded[following] - time


def _nodes(
    grid: np.ndarray, limit: np.ndarray, spikes: Spikes, edges: np.ndarray, fineness: float
) -> np.ndarray:
    """Times that include each anchor and edge, and between those keep to each limit on the step."""
    fixed = np.unique(np.r_[0, spikes.anchor, edges[edges < grid[-1]], grid[-1]])
    offsets = np.geomspace(spikes.step, 2.0, 16)
    time = np.unique(np.r_[grid, (fixed[:, None] + np.r_[-offsets, 0, offsets]).ravel()])
    time = time[(time >= 0) & (time <= grid[-1])]
    middle = (time[1:] + time[:-1]) / 2
    since, until = distances(middle, spikes.anchor)
    duration = 1.3 * np.r_[0, spikes.duration][np.searchsorted(spikes.anchor, middle)]
    after = _WITHIN * since + (_AFTER / fineness**0.5 - _WITHIN) * np.maximum(since - duration, 0)
    beside_spike = spikes.step + np.minimum(after, _BEFORE / fineness * until)
    step = np.minimum(np.interp(middle, grid, limit), beside_spike)
    step = np.minimum(step, _AT_EDGE + _AFTER * distances(middle, edges)[0])
    progress = np.r_[0, np.cumsum(np.diff(time) / step)]
    marks = np.interp(fixed, time, progress)
    counts = np.r_[0, np.cumsum(np.maximum(np.round(np.diff(marks)), 1))]
    return np.interp(np.interp(np.arange(counts[-1] + 1), counts, marks), progress, time)


def _window_starts(time: np.ndarray, spikes: Spikes, changes: np.ndarray) -> np.ndarray:
    """Back to the last change of the stimulus, but not into the previous spike."""
    steady = np.maximum(distances(spikes.anchor, np.sort(changes))[0], _SHORTEST_WINDOW)
    previous, lasted = np.r_[-1e9, spikes.anchor][:-1], np.r_[0, spikes.duration][:-1]
    interval = spikes.anchor - previous
    # An afterdepolarization is too near threshold to bear stretched steps.
    wait = np.maximum(2 * lasted, np.minimum(0.25 * interval, _AFTERDEPOLARIZATION))
    recovered = previous + np.minimum(wait, 0.6 * interval)
    return np.searchsorted(time, np.maximum(spikes.anchor - steady, recovered) - 1e-9)


def _elasticity(time: np.ndarray, windows: np.ndarray) -> np.ndarray:
    window = _window_of(len(time) - 1, windows)
    left = np.r_[time[windows[:, 1]], 0.0][window] - time[1:]
    return (window >= 0) * left**2 / (left**2 + _RIGID**2)
