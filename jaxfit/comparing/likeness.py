"""Whether two recordings are alike enough for a model's errors to cancel between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.losses.grids.sampling import Trace

_FEWEST_SWEEPS = 3
# In ms: the current is judged by its means over this long, which hide a measured one's noise.
_BIN = 2.0
# A step goes up and down once. A stimulus that travels its range this often is no step, and its
# blocks can stand in for sweeps.
_FLUCTUATING = 8.0
# How far two runs of one protocol may differ: in duration and in the share of their height that
# they fill, as factors; and the least overlap of their ranges of current.
_DURATIONS, _FILLS, _OVERLAP = 1.6, 1.5, 0.45


class _Outline(NamedTuple):
    # From the holding current.
    lowest: float
    highest: float
    # Of a typical sweep that has a stimulus.
    duration: float
    fill: float
    travel: float


def unlikeness(before: Sequence[Trace], after: Sequence[Trace]) -> str:
    """Why the two cannot be compared, if they cannot."""
    first, second = _outline(before), _outline(after)
    for when, traces, outline in (("before", before, first), ("after", after, second)):
        if len(traces) < _FEWEST_SWEEPS and outline.travel < _FLUCTUATING:
            return (
                f"There are too few sweeps to tell a change from chance: {len(traces)} {when}. "
                f"Give at least {_FEWEST_SWEEPS} on each side."
            )
    if differs := _difference(first, second):
        return (
            f"The protocols before and after differ {differs}. The model only approximates this "
            "cell, so that would pass for a drug's effect. Record both conditions with one "
            "protocol, or choose like parts with --sweeps or --window."
        )
    return ""


def _difference(first: _Outline, second: _Outline) -> str:
    def beyond(a: float, b: float, factor: float) -> bool:
        return max(a, b) > factor * min(a, b)

    fluctuating = {one.travel >= _FLUCTUATING for one in (first, second)}
    if len(fluctuating) > 1 or (fluctuating == {False} and beyond(first.fill, second.fill, _FILLS)):
        return "in the shape of their stimuli"
    if fluctuating == {False} and beyond(first.duration, second.duration, _DURATIONS):
        return f"in length ({first.duration:,.0f} and {second.duration:,.0f} ms)"
    lows, highs = (first.lowest, second.lowest), (first.highest, second.highest)
    if min(highs) - max(lows) < _OVERLAP * (max(highs) - min(lows)):
        ranges = (f"{low:.3g} to {high:.3g}" for low, high in zip(lows, highs, strict=True))
        return "in their currents ({}, and {})".format(*ranges)
    return ""


def _outline(traces: Sequence[Trace]) -> _Outline:
    rows = []
    for trace in traces:
        size = max(1, min(round(_BIN / trace.dt), len(trace.injected)))
        row = trace.injected[: len(trace.injected) // size * size, 0] - trace.holding[0]
        rows.append((row.reshape(-1, size).mean(axis=1), size * trace.dt))
    lowest, highest = min(0, *(r.min() for r, _ in rows)), max(0, *(r.max() for r, _ in rows))
    floor, shapes = 0.03 * (highest - lowest), []
    for row, dt in rows:
        if (height := np.abs(row).max()) > 5 * floor:
            driven, moves = np.abs(row)[np.abs(row) > floor], np.abs(np.diff(row))
            travel = moves[moves > floor].sum() / height
            shapes.append((dt * len(driven), driven.mean() / height, travel))
    return _Outline(lowest, highest, *np.median(shapes or [(0.0, 0.0, 0.0)], axis=0))
