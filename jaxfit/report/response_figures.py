"""Figures that compare features of the responses: spike shape, f-I, I-V and the residuals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft, ndimage

from jaxfit.report import style
from jaxfit.report.traces import Trace

# In ms from the peak.
_SPIKE = (-4.0, 12.0)
_MAX_SPIKES, _BINS = 200, 30
_LONGEST_LAG, _SMOOTHING = 100.0, 0.03
_LOOKS: dict[str, dict[str, Any]] = {
    "recorded": {"color": style.DATA, "label": "data"},
    "predicted": {"color": style.MODEL, "label": "model"},
}


def spike_figure(traces: Sequence[Trace]) -> Figure | None:
    """The median spike against time, and in the phase plane."""
    dt = min(one.sweep.dt for one in traces)
    time = dt * np.arange(round(_SPIKE[0] / dt), round(_SPIKE[1] / dt) + 1)
    trains = {
        "recorded": [_cut(one.voltage, one.recorded_spikes, time / one.sweep.dt) for one in traces],
        "predicted": [_cut(t.run.voltage, t.model_spikes, time / t.sweep.dt) for t in traces],
    }
    spikes = {key: np.concatenate(rows) for key, rows in trains.items()}
    if len(time) < 3 or not any(map(len, spikes.values())):
        return None
    figure = style.new_figure(3.0)
    shape, phase = style.panels(figure, 1, 2, style.Frame(), width_ratios=(1.5, 1))[0]
    for key, rows in spikes.items():
        if len(rows):
            low, median, high = np.percentile(rows, (25, 50, 75), axis=0)
            shape.fill_between(time, low, high, color=_LOOKS[key]["color"], alpha=0.15, lw=0)
            shape.plot(time, median, lw=1.4, **_LOOKS[key])
            slope = np.median(np.gradient(rows, dt, axis=1), axis=0)
            slope = ndimage.gaussian_filter1d(slope, _SMOOTHING / dt)
            phase.plot(median, slope, lw=1.2, **_LOOKS[key])
    shape.set(xlabel="Time from the peak (ms)", ylabel="Voltage (mV)", xlim=_SPIKE)
    phase.set(xlabel="Voltage (mV)", ylabel="dV/dt (mV/ms)")
    style.legend(shape)
    return figure


def steps_figure(rows: Sequence[Mapping[str, Any]], unit: str) -> Figure | None:
    """The f-I and I-V curves, of which each needs three levels of current."""
    firing = any(row["rate_recorded"] or row["rate_predicted"] for row in rows)
    quiet = [row for row in rows if row["voltage_recorded"] is not None]
    curves = [
        (key, label, kept)
        for key, label, kept in (
            ("rate", "Firing rate (Hz)", rows if firing else []),
            ("voltage", "Steady voltage (mV)", quiet),
        )
        if len(np.unique(_levels(kept))) >= 3
    ]
    if not curves:
        return None
    figure = style.new_figure(3.0, style.WIDTH * len(curves) / 2)
    for axes, (key, label, kept) in zip(
        style.panels(figure, 1, len(curves), style.Frame())[0], curves, strict=True
    ):
        current, levels = np.array([row["current"] for row in kept]), _levels(kept)
        for source, look in _LOOKS.items():
            values = np.array([row[f"{key}_{source}"] for row in kept], dtype=float)
            known = np.isfinite(values)
            groups = [known & (levels == level) for level in np.unique(levels[known])]
            means = [[row[group].mean() for group in groups] for row in (current, values)]
            axes.plot(current, values, ".", ms=3, alpha=0.4, color=look["color"])
            axes.plot(*means, "o-", ms=4, lw=1.2, **look)
        axes.set(xlabel=f"Current ({style.unit(unit)})", ylabel=label)
        style.legend(axes)
    return figure


def residual_figure(traces: Sequence[Trace]) -> Figure | None:
    """The error between spikes against voltage, and how long it stays correlated."""
    quiet = [one.between_spikes for one in traces]
    if sum(map(np.count_nonzero, quiet)) < 100:
        return None
    errors = [one.run.voltage - one.voltage for one in traces]
    pairs = zip(traces, errors, quiet, strict=True)
    # Against the recorded voltage alone, its noise would show as a slope.
    level, error = np.concatenate(
        [np.c_[one.run.voltage[kept], row[kept]] for one, row, kept in pairs]
    ).T
    bins = np.floor(_BINS * (level - level.min()) / (np.ptp(level) or 1.0)).clip(max=_BINS - 1)
    groups = [np.flatnonzero(bins == index) for index in range(_BINS)]
    groups = [group for group in groups if len(group) >= min(20, len(level) // _BINS)]
    centres = [np.median(level[group]) for group in groups]
    low, median, high = np.transpose([np.percentile(error[g], (10, 50, 90)) for g in groups])
    figure = style.new_figure(2.7)
    bias, memory = style.panels(figure, 1, 2, style.Frame(left=1.0))[0]
    bias.fill_between(centres, low, high, color=style.ACCENT, alpha=0.18, lw=0, label="10 to 90%")
    bias.plot(centres, median, color=style.ACCENT, lw=1.4, label="median")
    bias.set(xlabel="Model voltage (mV)", ylabel="Model − data (mV)")
    style.legend(bias)
    longest = int(np.argmax([kept.sum() for kept in quiet]))
    _autocorrelation(memory, np.where(quiet[longest], errors[longest], 0), traces[longest].sweep.dt)
    for axes in (bias, memory):
        axes.axhline(0, color=style.MUTED, lw=0.6, zorder=1)
    return figure


def _autocorrelation(axes: Axes, error: np.ndarray, dt: float) -> None:
    size = fft.next_fast_len(2 * len(error), real=True)
    count = min(round(_LONGEST_LAG / dt), len(error) // 4) + 2
    covariance = fft.irfft(np.abs(fft.rfft(error, size)) ** 2, size)[:count]
    lags, values = style.decimated(dt * np.arange(count), covariance / (covariance[0] or 1.0))
    axes.plot(lags, values, color=style.ACCENT, lw=1.2)
    axes.set(xlabel="Lag (ms)", ylabel="Autocorrelation")


def _cut(voltage: np.ndarray, peaks: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    peaks = peaks[:: 1 + len(peaks) // _MAX_SPIKES]
    rows = np.interp(peaks[:, None] + offsets, np.arange(len(voltage)), voltage)
    return rows[np.isfinite(rows).all(axis=1)]


def _levels(rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """A number for each row, shared by currents that differ only by noise. Rows are in order."""
    current = np.array([row["current"] for row in rows])
    if not len(current):
        return current
    return np.cumsum(np.diff(current, prepend=current[0]) > 0.005 * np.ptp(current))
