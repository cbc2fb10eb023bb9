"""Simple measures of a cell, taken straight from its voltage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.recordings.recording import Samples, Sweep
from jaxfit.recordings.spikes import find_spikes

# In ms: the stretch on either side of a peak that the mean spike covers.
_SPIKE_REACH = 15.0
_PASSIVE_BIN = 2.0
# In ms: the span after a jump of the stimulus that shows fast charging; and in mV, with no spike.
_AFTER_EDGE, _QUIET_BELOW = (1.5, 5.0), -30.0


class SpikeShape(NamedTuple):
    """Of the median spike, in mV and ms. The width is at half height above threshold."""

    threshold: float
    peak: float
    trough: float
    width: float


USUAL_SPIKE = SpikeShape(threshold=-42.0, peak=25.0, trough=-60.0, width=1.3)


class Passive(NamedTuple):
    """A leaky capacitor that best explains the voltage between spikes."""

    # In nF for a current in nA, and in uF/cm2 for one in uA/cm2.
    capacitance: float
    tau: float
    rest: float


def near_spikes(length: int, peaks: np.ndarray, before: float, after: float) -> np.ndarray:
    """True from `before` samples ahead of each peak to `after` samples past it."""
    edges = np.zeros(length + 1, int)
    np.add.at(edges, np.clip(peaks - round(before), 0, length), 1)
    np.add.at(edges, np.clip(peaks + round(after) + 1, 0, length), -1)
    return np.cumsum(edges[:-1]) > 0


def median_spike(traces: Sequence[tuple[Samples, float]]) -> tuple[np.ndarray, np.ndarray] | None:
    """Time from the peak and voltage, from (voltage, dt) pairs; None without spikes."""
    dt = min(dt for _, dt in traces)
    time = dt * np.arange(-round(_SPIKE_REACH / dt), round(_SPIKE_REACH / dt) + 1)
    rows = [
        np.interp(find_spikes(v, step)[:500, None] + time / step, np.arange(len(v)), v)
        for v, step in traces
    ]
    spikes = np.concatenate(rows)
    return (time, np.nanmedian(spikes, axis=0)) if len(spikes) else None


def spike_shape(traces: Sequence[tuple[Samples, float]]) -> SpikeShape | None:
    spike = median_spike(traces)
    if spike is None:
        return None
    time, voltage = spike
    middle, dt = len(time) // 2, time[1] - time[0]
    span = max(1, round(0.1 / dt))
    rise = voltage[span : middle + 1] - voltage[: middle + 1 - span]
    steepest = int(rise.argmax())
    slow = np.flatnonzero(rise[:steepest] < 0.08 * rise[steepest])
    threshold = voltage[(slow[-1] if len(slow) else 0) + span]
    below = np.flatnonzero(np.r_[True, voltage < (threshold + voltage[middle]) / 2, True]) - 1
    width = dt * (below[below > middle][0] - below[below < middle][-1] - 1)
    return SpikeShape(*map(float, (threshold, voltage[middle], voltage[middle:].min(), width)))


def passive_membrane(sweeps: Sequence[Sweep]) -> Passive | None:
    """None when the stimulus does not show the membrane charging."""
    rows = np.concatenate([_charging(sweep) for sweep in sweeps])
    if len(rows) < 10 or np.ptp(rows[:, 1]) == 0:
        return None
    per_current, per_voltage, _, constant = np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
    if per_current <= 0:
        return None
    tau = float(np.clip(-1 / min(per_voltage, -1e-9), 1, 200))
    low, high = np.percentile(rows[:, 2], [5, 95])
    rest = float(np.clip(-constant / min(per_voltage, -1e-9), low, high))
    return Passive(float(1 / per_current), tau, rest)


def fast_capacitance(sweeps: Sequence[Sweep]) -> float | None:
    """From the change of slope across the stimulus's jumps, a few ms after the electrode's own.

    A large dendrite has not charged by then, so this is nearer to the soma's share.
    """
    rows = [row for sweep in sweeps if len(row := _edge_responses(sweep))]
    if not rows:
        return None
    current, slope = np.concatenate(rows).T
    return float(current @ current / (current @ slope)) if current @ slope > 0 else None


def stimulus_edges(current: np.ndarray) -> np.ndarray:
    """The first sample after each jump that stands out from the current's own noise."""
    jumps = np.abs(np.diff(current))
    large = jumps > max(10 * np.quantile(jumps, 0.9), 0.02 * np.ptp(current))
    return 1 + np.flatnonzero(large & ~np.r_[False, large[:-1]])


def _edge_responses(sweep: Sweep) -> np.ndarray:
    """Rows of the jump in current and that in dV/dt, at edges that are clear of spikes."""
    assert sweep.voltage is not None
    assert sweep.current is not None
    skip, reach = (round(ms / sweep.dt) for ms in _AFTER_EDGE)
    edges = stimulus_edges(sweep.current)
    edges = edges[(edges >= reach) & (edges + reach <= len(sweep)), None]
    if reach - skip < 3 or not len(edges):
        return np.zeros((0, 2))
    sides = edges + np.arange(-reach, 0), edges + np.arange(skip, reach)
    voltage = sweep.voltage if sweep.mask is None else np.where(sweep.mask, np.nan, sweep.voltage)
    quiet = (voltage[np.hstack(sides)] < _QUIET_BELOW).all(axis=1)

    def slope(side: np.ndarray) -> np.ndarray:
        time = sweep.dt * (np.arange(side.shape[1]) - (side.shape[1] - 1) / 2)
        return voltage[side] @ time / (time @ time)

    before, after = (sweep.current[side].mean(axis=1) for side in sides)
    return np.c_[after - before, slope(sides[1]) - slope(sides[0])][quiet]


def _charging(sweep: Sweep) -> np.ndarray:
    """Rows of dV/dt, current, voltage, the change in current (for the electrode), and 1."""
    assert sweep.voltage is not None
    assert sweep.current is not None
    size = max(1, min(round(_PASSIVE_BIN / sweep.dt), len(sweep) // 100))
    peaks = find_spikes(sweep.voltage, sweep.dt)
    left_out = near_spikes(len(sweep), peaks, 4 / sweep.dt, 10 / sweep.dt)
    if sweep.mask is not None:
        left_out |= sweep.mask
    voltage, current, spoiled = (
        row[: len(row) // size * size].reshape(-1, size).mean(axis=1)
        for row in (sweep.voltage, sweep.current, left_out)
    )
    columns = [
        np.diff(voltage) / (size * sweep.dt),
        (current[1:] + current[:-1]) / 2,
        (voltage[1:] + voltage[:-1]) / 2,
        np.diff(current),
        np.ones(len(voltage) - 1),
    ]
    rows = np.stack(columns, axis=1)
    return rows[(spoiled[1:] + spoiled[:-1] == 0) & np.isfinite(rows).all(axis=1)]
