"""Choosing the parts of a long recording that say most about the cell."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxfit.losses.grids.sampling import Trace
from jaxfit.recordings import find_spikes

_VOLTAGE_BINS = np.arange(-150.0, 80.0, 5.0)


def informative_excerpts(traces: Sequence[Trace], duration: float, count: int = 4) -> list[Trace]:
    """About `duration` ms in `count` pieces that between them cover most voltages and spikes."""
    if sum(trace.duration for trace in traces) <= 1.25 * duration:
        return list(traces)
    pieces = [piece for trace in traces for piece in split(trace, duration / count)]
    pieces = [piece for piece in pieces if piece.weight.any()]
    coverage = np.array([_coverage(piece) for piece in pieces])
    chosen: list[int] = []
    while sum(pieces[index].duration for index in chosen) < 0.9 * duration:
        # The square root makes more of the same worth less than something new.
        worth = np.sqrt(coverage + coverage[chosen].sum(axis=0)).sum(axis=1)
        worth[chosen] = -1
        if worth.max() < 0:
            break
        chosen.append(int(worth.argmax()))
    return [pieces[index] for index in sorted(chosen)]


def split(trace: Trace, length: float) -> list[Trace]:
    """Pieces of about `length` ms, cut where the cell has been silent for longest."""
    count = max(1, round(trace.duration / length))
    size, peaks = len(trace.observed) / count, find_spikes(trace.observed[:, 0], trace.dt)
    near = (size * (np.arange(1, count)[:, None] + np.linspace(-0.15, 0.15, 61))).astype(int)
    bounded = np.r_[-size, peaks, len(trace.observed) + size]
    following = np.searchsorted(bounded, near)
    quiet = np.minimum(near - bounded[following - 1], 10 * (bounded[following] - near))
    cuts = [0, *near[np.arange(count - 1), quiet.argmax(axis=1)], len(trace.observed) - 1]
    return [trace.cut(first, last + 1) for first, last in itertools.pairwise(cuts)]


def _coverage(piece: Trace) -> np.ndarray:
    """Time spent at each voltage, the number of spikes, and how much the stimulus moves."""
    kept = piece.weight[:, 0] > 0
    voltage = piece.observed[:, 0]
    dwell = np.histogram(voltage[kept], _VOLTAGE_BINS)[0] * piece.dt
    spikes = kept[find_spikes(voltage, piece.dt)].sum()
    return np.r_[dwell, 100.0 * spikes, piece.duration * (np.ptp(piece.injected) > 0)]
