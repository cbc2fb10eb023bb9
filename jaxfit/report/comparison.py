"""The report of a comparison between two fits."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxfit.analysis.compare import Comparison
from jaxfit.report import style
from jaxfit.report.charge import currents_figure, rounded
from jaxfit.report.page import write_page
from jaxfit.report.section import Section

_WIDEST = 200.0


def change_table(comparison: Comparison) -> list[list[str]]:
    def percent(value: float) -> str:
        return f"{value:+.1f}%" if math.isfinite(value) else "–"

    unit = comparison.before.unit
    return [
        ["Channel", f"Before ({unit})", "After", "Change", "From", "To", "Verdict", "Free run"],
        *(
            [
                name,
                *(rounded(s.total[name].value, 4) for s in (comparison.before, comparison.after)),
                *map(percent, (one.change, one.low, one.high)),
                one.verdict,
                percent(one.free_running),
            ]
            for name, one in comparison.channels.items()
        ),
    ]


def write_comparison_report(comparison: Comparison, path: Path, title: str) -> None:
    method = (
        "The stimulus drives the model from before, and both models are clamped to its voltage, so "
        "that a block of one channel leaves the charge of the others as it was. The intervals of "
        "all channels hold together with 95% confidence. The last column lets each model run "
        "freely instead, where a block of one channel changes them all; they then fire "
        "{} and {} spikes.".format(*comparison.spikes)
    )
    currents = currents_figure({"before": comparison.before, "after": comparison.after})
    sections = [
        Section("Change in charge", [method], [_intervals(comparison)], change_table(comparison)),
        Section("Currents under the common voltage", figures=[currents]),
    ]
    write_page(path, title, [str(comparison)], sections, warnings=comparison.warnings)


def _intervals(comparison: Comparison) -> Figure:
    figure = style.new_figure(0.9 + 0.35 * len(comparison.channels), 7.0)
    axes = style.panels(figure)[0, 0]
    axes.axvline(0, c=style.FAINT)
    for row, one in enumerate(comparison.channels.values()):
        colour = style.MODEL if one.verdict in ("reduced", "increased") else style.MUTED
        axes.plot(np.minimum([one.low, one.high], _WIDEST), [row, row], c=colour, lw=2)
        axes.plot(min(one.change, _WIDEST), row, "o" if one.change < _WIDEST else ">", c=colour)
    axes.set_yticks(range(len(comparison.channels)), map(style.literal, comparison.channels))
    axes.set(xlabel="Change in charge (%)", ylim=(len(comparison.channels) - 0.5, -0.5))
    return figure
