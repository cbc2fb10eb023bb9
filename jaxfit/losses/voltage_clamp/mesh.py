"""Voltage-clamp data as a loss meets it: every sample, or the means of bins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfit.models.equations import Equations
from jaxfit.recordings import Sweep
from jaxfit.simulation import clamp
from jaxfit.simulation.free_run import step_count
from jaxfit.simulation.protocol import command_of, jumps, kept_samples

# A bin lasts at most this share of the time since the last jump, and spans at most this many mV.
_GROWTH, _BIN_MV = 0.08, 4.0


class Mesh(NamedTuple):
    nodes: clamp.Nodes
    current: Any
    # The number of samples that a node stands for.
    weight: Any


class Bins(NamedTuple):
    first: np.ndarray
    size: np.ndarray

    def mean(self, row: np.ndarray) -> np.ndarray:
        """Exact wherever `row` is level, so that a step stays one step."""
        origin = row[self.first]
        rises = np.add.reduceat(row - np.repeat(origin, self.size), self.first)
        return origin + rises / self.size


def growing_bins(sweep: Sweep) -> Bins:
    """Bins that are single samples after a jump and widen as the current settles."""
    command, kept, index = command_of(sweep)[0], kept_samples(sweep), np.arange(len(sweep))
    latest = np.zeros(len(sweep), int)
    latest[jumps(sweep)] = jumps(sweep)
    age = index - np.maximum.accumulate(latest)
    marks = (np.floor(np.log1p(_GROWTH * age) / _GROWTH + 0.5), np.floor(command / _BIN_MV + 0.37))
    begins = np.r_[True, np.any([np.diff(row) != 0 for row in (*marks, kept)], axis=0)]
    first = np.flatnonzero(begins | (age == 0))
    return Bins(first, np.diff(first, append=len(sweep)))


def mesh_of(equations: Equations, sweeps: Sequence[Sweep], binned: bool) -> Mesh:
    """The sweeps end to end."""
    parts = [_sweep_mesh(equations, sweep, binned) for sweep in sweeps]
    nodes, current, weight = zip(*parts, strict=True)
    joined = clamp.Nodes(*map(np.concatenate, zip(*nodes, strict=True)))
    return Mesh(joined, np.concatenate(current), np.concatenate(weight))


def _sweep_mesh(equations: Equations, sweep: Sweep, binned: bool) -> Mesh:
    (command, holding), kept = command_of(sweep), kept_samples(sweep)
    bins = growing_bins(sweep) if binned else Bins(np.arange(len(sweep)), np.ones(len(sweep), int))
    # Each bin is the way to its middle, where it meets the data, and the way on from there.
    lead = sweep.dt * (bins.size - 1) / 2
    duration = np.column_stack([lead, lead + sweep.dt]).ravel()
    lasting = duration > 0
    pieces = np.where(bins.size > 1, 2, step_count(sweep.dt, clamp.COUPLED_STEP))
    voltage, pieces = (np.repeat(row, 2)[lasting] for row in (bins.mean(command), pieces))
    nodes, where = clamp.lay_out(equations, voltage, duration[lasting], holding, pieces)
    middles = where[np.cumsum(lasting)[1::2] - 1]
    current, weight = np.zeros((2, len(nodes.span)))
    current[middles] = bins.mean(np.where(kept, np.asarray(sweep.current), 0.0))
    weight[middles] = bins.size * kept[bins.first]
    needed = (weight > 0) | (nodes.span > 0)
    return Mesh(clamp.Nodes(*(row[needed] for row in nodes)), current[needed], weight[needed])
