"""The report of a comparison between conditions of one cell."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxfit.analysis.waveform import SPIKE_WINDOW
from jaxfit.comparing.comparison import CLASS_NAMES, EFFECTS, Change, Comparison
from jaxfit.report import style
from jaxfit.report.charge import currents_figure, rounded
from jaxfit.report.page import write_page
from jaxfit.report.section import Section

Table = list[list[str]]
# In percent.
_WIDEST = 200.0
_JOINT = (
    "One model is fitted to both recordings, so that what it misses in both cancels. The cell may "
    "drift in its rest, its electrode and a little of its leak. A class is said to change only if "
    "that explains the data clearly better than drift, than any other class, and than a shift in "
    "gating. Each other class keeps 0 within its interval. Intervals are at 95%, and allow for "
    "other sweeps and for the model's own error."
)
_EXACT = (
    "The stimulus drives the model from before, and both models are clamped to its voltage, so "
    "that a block of one channel leaves the charge of the others as it was. The intervals of "
    "all channels hold together with 95% confidence. The last column lets each model run "
    "freely instead, where a block of one channel changes them all; they then fire "
    "{} and {} spikes."
)
_SENSITIVE = (
    "The model's current before less that after, with both clamped to one voltage: what the drug "
    "removed, outward positive. It is inferred from the model, and its size is as uncertain as the "
    "change. Of a long stimulus, the most active and most hyperpolarized parts stand end to end."
)


def change_tables(comparison: Comparison) -> list[Table]:
    """By class, and by channel where that can be told."""
    if comparison.message:
        return []
    named = not comparison.approximate or _effects(comparison.channels)
    return [_class_table(comparison), *[_channel_table(comparison)] * bool(named)]


def write_comparison_report(found: Mapping[str, Comparison], path: Path, title: str) -> None:
    """`found` holds each condition's comparison with the control, by the condition's name."""
    several = len(found) > 1
    verdict = [f"{name}: " * several + str(one) for name, one in found.items()]
    sections = [
        section for name, one in found.items() for section in _sections(one, f": {name}" * several)
    ]
    warnings = dict.fromkeys(warning for one in found.values() for warning in one.warnings)
    write_page(path, title, verdict, sections, warnings=list(warnings))


def _sections(found: Comparison, suffix: str) -> list[Section]:
    if found.message:
        return []
    classes, *channels = change_tables(found)
    by_class = _intervals({CLASS_NAMES[name]: one for name, one in found.classes.items()})
    sections = [
        Section(f"Change by class{suffix}", [_JOINT] * found.approximate, [by_class], classes)
    ]
    for table in channels:
        method = [_EXACT.format(*found.spikes)] * (not found.approximate)
        figures = [_intervals(found.channels)]
        sections.append(Section(f"Change by channel{suffix}", method, figures, table))
    if found.main:
        sections.append(
            Section(f"Drug-sensitive current{suffix}", [_SENSITIVE], [_sensitive(found)])
        )
    if not found.approximate:
        currents = currents_figure({"before": found.before, "after": found.after})
        sections.append(Section(f"Currents under the common voltage{suffix}", figures=[currents]))
    return sections


def _effects(changes: Mapping[str, Change]) -> list[str]:
    return [name for name, one in changes.items() if one.verdict in EFFECTS]


def _percent(value: float, places: int) -> str:
    return f"{value:+.{places}f}%" if abs(value) < 1e4 else "–"


def _class_table(found: Comparison) -> Table:
    places = int(not found.approximate)
    return [["Class", "Change", "From", "To", "Verdict"]] + [
        [CLASS_NAMES[name], *(_percent(value, places) for value in one[:3]), one.verdict]
        for name, one in found.classes.items()
        if not math.isnan(one.change)
    ]


def _channel_table(found: Comparison) -> Table:
    exact, unit = not found.approximate, found.before.unit
    amounts, free = [f"Before ({unit})", "After"] * exact, ["Free run"] * exact
    return [["Channel", *amounts, "Change", "From", "To", "Verdict", *free]] + [
        [
            name,
            *[rounded(side.total[name].value, 4) for side in (found.before, found.after)] * exact,
            *(_percent(value, int(exact)) for value in one[:3]),
            one.verdict,
            *[_percent(one.free_running, 1)] * exact,
        ]
        for name, one in found.channels.items()
    ]


def _intervals(changes: Mapping[str, Change]) -> Figure:
    changes = {name: one for name, one in changes.items() if not math.isnan(one.change)}
    figure = style.new_figure(0.9 + 0.35 * len(changes), 7.0)
    axes = style.panels(figure, frame=style.Frame(left=0.3 + style.text_width(changes)))[0, 0]
    axes.axvline(0, c=style.FAINT)
    for row, one in enumerate(changes.values()):
        colour = style.MODEL if one.verdict in EFFECTS else style.MUTED
        axes.plot(np.minimum([one.low, one.high], _WIDEST), [row, row], c=colour, lw=2)
        axes.plot(min(one.change, _WIDEST), row, "o" if one.change < _WIDEST else ">", c=colour)
    axes.set_yticks(range(len(changes)), map(style.literal, changes))
    axes.set(xlabel="Change in charge (%)", ylim=(len(changes) - 0.5, -0.5))
    return figure


def _sensitive(found: Comparison) -> Figure:
    """Against time, around one spike, and against voltage."""
    time, voltage, peaks = found.before.time, found.before.voltage, found.before.spike_times
    views, current = [slice(None)], found.sensitive_current
    if len(peaks):
        views.append(slice(*np.searchsorted(time, peaks[len(peaks) // 2] + np.array(SPIKE_WINDOW))))
    figure, ratios = style.new_figure(3.6), (*(3, 1)[: len(views)], 1.6)
    frame = style.Frame(left=0.9, across=0.6)
    grid = style.panels(figure, 2, len(ratios), frame, sharex="col", width_ratios=ratios)
    for (above, below), view in zip(grid.T, views, strict=False):
        above.plot(*style.decimated(time[view], voltage[view]), c=style.DATA, lw=0.8)
        below.plot(*style.decimated(time[view], current[view]), c=style.MODEL, lw=0.8)
        below.set_xlabel("Time (ms)")
    grid[0, -1].set_visible(False)
    grid[1, -1].axhline(0, c=style.FAINT)
    grid[1, -1].plot(voltage, current, ".", c=style.MODEL, ms=1, rasterized=True)
    grid[1, -1].set_xlabel("Voltage (mV)")
    grid[0, 0].set_ylabel("Voltage (mV)")
    grid[1, 0].set_ylabel(f"Current ({style.unit(found.current_unit)})")
    return figure
