"""Meshes that skip samples where the cell is quiet, with steps that come in equal groups."""

import itertools

import numpy as np
from scipy import interpolate, ndimage

from jaxfit.losses.grids.sampling import Trace
from jaxfit.losses.grids.segment import Segment

# A rough mesh takes steps of these lengths, in ms, in and between spikes.
_ROUGH_STEPS = (0.04, 0.16)
# In mV/ms: the speed from which a rough mesh takes its shorter steps.
_FAST = 8.0


def threshold_mesh(
    trace: Trace, longest: float, threshold: float | None = None, stride: int = 4, group: int = 1
) -> Segment:
    """Every sample above `threshold` (mV), and every `stride`th below it (Taylor et al. 2020).

    Steps are at most `longest` ms, or `stride` times that below the threshold.
    """
    fine = 1 / np.ceil(trace.dt / longest - 1e-6)
    above = np.ones(len(trace.observed), bool)
    if threshold is not None:
        # Smoothing keeps noise from switching the mesh back and forth.
        above = ndimage.gaussian_filter1d(trace.observed[:, 0], 0.1 / trace.dt) > threshold
    position = _positions(trace, np.where(above, fine, stride * fine), group)
    return _segment(trace, position)


def rough_mesh(trace: Trace, longest: float, group: int = 1) -> Segment:
    """Few steps, for a first approach. Each weighs as much as the samples that it spans."""
    width = max(0.1 / trace.dt, 0.5)
    speed = np.abs(ndimage.gaussian_filter1d(trace.observed[:, 0], width, order=1)) / trace.dt
    fast = ndimage.maximum_filter1d(speed, 2 * round(0.2 / trace.dt) + 1) > _FAST
    short, long = _ROUGH_STEPS
    strides = np.where(fast, min(short, 2 * longest), long) / trace.dt
    whole = np.where(strides < 1, 1 / np.ceil(1 / strides - 1e-6), np.floor(strides + 1e-6))
    segment = _segment(trace, _positions(trace, whole, group))
    spanned = np.maximum(np.diff(segment.position), 1)
    return segment._replace(weight=segment.weight * spanned[:, None])


def _positions(trace: Trace, strides: np.ndarray, group: int) -> np.ndarray:
    """Nodes about `strides` samples apart. No group straddles a sudden step in the stimulus."""
    change = np.abs(np.diff(trace.injected, axis=0)).sum(axis=1)
    breaks = np.flatnonzero((change > 5 * change.mean()) | (np.diff(strides) != 0)) + 1
    ends = np.unique(np.r_[0, breaks, len(strides) - 1])
    starts = [
        np.arange(first, last - 1e-6, group * strides[first])
        for first, last in itertools.pairwise(ends)
    ]
    edges = np.concatenate([*starts, ends[-1:]])
    inside = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(group) / group
    return np.r_[inside.ravel(), edges[-1]]


def _segment(trace: Trace, position: np.ndarray) -> Segment:
    """Only the nodes that fall on a sample carry weight."""
    nearest = np.rint(position[1:]).astype(int)
    on_sample = np.abs(position[1:] - nearest) < 1e-6
    samples = np.arange(len(trace.observed))
    charge = np.cumsum(trace.injected, axis=0) - trace.injected
    passed = np.stack([np.interp(position, samples, row) for row in charge.T], axis=1)
    return Segment(
        dt=np.diff(position) * trace.dt,
        injected=np.diff(passed, axis=0) / np.diff(position)[:, None],
        target=interpolate.CubicSpline(samples, trace.observed)(position[1:]),
        weight=trace.weight[nearest] * on_sample[:, None],
        first_target=trace.observed[0],
        holding=trace.holding,
        position=position,
    )
