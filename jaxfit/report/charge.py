"""Each channel's current with its envelope, and its charge with its uncertainty."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfit.analysis.charge import Amount, Charges, Envelope, charges_under, waveform_for
from jaxfit.analysis.waveform import SPIKE_WINDOW
from jaxfit.report import style
from jaxfit.report.section import Section
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation

_BINS = 700


def sections(result: Result, runs: Sequence[Simulation]) -> list[Section]:
    """`runs` is `result.fitted()`. A voltage-clamp fit has no such section."""
    if not runs or runs[0].stimulus.clamp != "current" or not result.model.channels:
        return []
    if not all(np.isfinite(run.voltage).all() for run in runs):
        return []
    found = charges_under(waveform_for(result, runs), result)
    band = (
        "Bands are 95% intervals, and ± is one standard error, both from the fit's covariance; "
        "they do not allow for a channel that the model lacks."
    )
    if "independent_fits" in result.details:
        band = (
            "Bands are 95% intervals, and ± is one standard error. Both allow for other sweeps "
            "and for other fits that are as good, in which one channel may stand in for another."
        )
    return [charge_section(found, "" if result.covariance is None else band)]


def charge_section(found: Charges, uncertainty: str) -> Section:
    spikes, span = len(found.spike_times), found.time[-1] - found.time[0]
    paragraph = (
        "A channel's parameters can make up for one another, so its current is often known far "
        f"better than they are. These are the currents during {span:,.0f} ms of the model's own "
        "voltage (for a long recording, its most active and most hyperpolarized parts, end to "
        f"end). Outward is positive; charge counts both directions. {uncertainty}"
    )
    columns = {f"In all ({found.unit})": found.total}
    if spikes:
        columns = {f"Per spike ({found.unit})": found.per_spike, **columns}
        paragraph += (
            f" Charge per spike is the mean of {spikes}, from {-SPIKE_WINDOW[0]:g} ms before "
            f"the peak to {SPIKE_WINDOW[1]:g} ms after it."
        )
    table = [["Channel", *(heading for name in columns for heading in (name, "±"))]]
    for name in found.total:
        table.append([name, *(cell for one in columns.values() for cell in _cells(one[name]))])
    return Section("Currents and charge", [paragraph], [currents_figure({"": found})], table)


def currents_figure(sets: Mapping[str, Charges]) -> Figure:
    """A row for each channel: the whole trace, and one spike. Several sets are overlaid."""
    first = next(iter(sets.values()))
    views = [slice(None)]
    if len(first.spike_times):
        peak = first.spike_times[len(first.spike_times) // 2]
        views.append(slice(*np.searchsorted(first.time, peak + np.array(SPIKE_WINDOW))))
    rows = 1 + len(first.currents)
    figure = style.new_figure(0.6 + 0.95 * rows)
    frame, ratios = style.Frame(left=0.9, across=0.55), (3, 1)[: len(views)]
    grid = style.panels(figure, rows, len(views), frame, sharex="col", width_ratios=ratios)
    for column, view in zip(grid.T, views, strict=True):
        column[0].plot(
            *style.decimated(first.time[view], first.voltage[view]), c=style.DATA, lw=0.8
        )
        for index, (axes, name) in enumerate(zip(column[1:], first.currents, strict=True)):
            colours = [style.colour(index)] if len(sets) == 1 else [style.ACCENT, style.MODEL]
            for (label, one), colour in zip(sets.items(), colours, strict=True):
                _draw(
                    axes, one.time[view], Envelope(*(r[view] for r in one.currents[name])), colour
                )
                if label and not index:
                    column[0].plot([], [], c=colour, label=label)
        column[-1].set_xlabel("Time (ms)", fontsize=9)
        column[-1].set_xlim(first.time[view][[0, -1]])
    labels = ["Voltage\n(mV)", *(f"{name}\n({first.current_unit})" for name in first.currents)]
    for row, label in zip(grid, labels, strict=True):
        row[0].set_ylabel("\n".join(map(style.literal, label.split("\n"))), fontsize=9)
        row[0].yaxis.set_label_coords(-0.065, 0.5)
        for axes in row:
            axes.locator_params(axis="y", nbins=3)
    if len(sets) > 1:
        style.legend(grid[0, 0])
    return figure


def _draw(axes: Axes, time: np.ndarray, current: Envelope, colour: str) -> None:
    firsts = np.arange(0, len(time), -(-len(time) // _BINS))
    low, high = np.minimum.reduceat(current.low, firsts), np.maximum.reduceat(current.high, firsts)
    middle = (time[firsts] + np.maximum.reduceat(time, firsts)) / 2
    axes.fill_between(middle, low, high, color=colour, alpha=0.3, lw=0)
    axes.plot(*style.decimated(time, current.centre), c=colour, lw=0.8)


def _cells(amount: Amount) -> tuple[str, str]:
    known = math.isfinite(amount.error)
    return rounded(amount.value, 4), rounded(amount.error, 2) if known else "–"


def rounded(value: float, digits: int) -> str:
    """To so many significant digits, with an exponent only for the very large or small."""
    return f"{float(f'{value:.{digits}g}'):g}"
