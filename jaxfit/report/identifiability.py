"""What a fit's data determine: directions, profiles and hidden states."""

from collections.abc import Mapping

import numpy as np

from jaxfit.analysis.observability import Observability
from jaxfit.analysis.profiles import THRESHOLD, Profile
from jaxfit.analysis.sloppiness import UNDETERMINED, Sloppiness
from jaxfit.report import style
from jaxfit.report.charge import rounded
from jaxfit.report.section import Section

_FEWEST_SHOWN, _MOST_SHOWN = 5, 12
# A state is in view where its error is below this share of a guess's.
_IN_VIEW = 0.5


def sloppiness_section(found: Sloppiness) -> Section:
    errors = np.array([direction.stderr for direction in found.directions])
    figure = style.new_figure(2.8, 6.5)
    axes = style.panels(figure)[0, 0]
    axes.axhline(100 * UNDETERMINED, c=style.MODEL, lw=0.8)
    axes.semilogy(1 + np.arange(len(errors)), 100 * errors.clip(1e-16), "o", c=style.ACCENT, ms=3)
    axes.set(xlabel="Direction", ylabel="Error (% of range)")
    count = min(max(_FEWEST_SHOWN, len(errors) - found.determined), _MOST_SHOWN)
    table = [["Error, % of range", "Sloppiest directions, in shares of each range"]]
    table += [[rounded(100 * one.stderr, 2), str(one)] for one in found.directions[:count]]
    summary = (
        f"The sensitivities have rank {found.rank} of {len(errors)}. With a residual or noise of "
        f"{found.noise:.2g} mV, the data fix {found.determined} directions to within "
        f"{UNDETERMINED:.0%} of the bounds' range."
    )
    return Section("Sensitivity", [summary], [figure], table)


def profile_section(profiles: Mapping[str, Profile]) -> Section:
    columns = min(3, len(profiles))
    rows = -(-len(profiles) // columns)
    figure = style.new_figure(2.5 * rows, style.WIDTH * columns / 3)
    grid = style.panels(figure, rows, columns, sharey=True).ravel()
    table = [["Parameter", "Best", "95% from", "To"]]
    for axes, (name, one) in zip(grid, profiles.items(), strict=False):
        axes.axhline(THRESHOLD, c=style.MODEL, lw=0.8)
        axes.plot(one.values, one.chi_square, "o-", c=style.ACCENT, ms=3)
        axes.set(xlabel=style.literal(name), ylabel="Δχ²", ylim=(-0.3, 2.5 * THRESHOLD))
        ends = ("open" if end is None else rounded(end, 4) for end in (one.low, one.high))
        table.append([name, rounded(one.values[one.chi_square.argmin()], 4), *ends])
    for axes in grid[len(profiles) :]:
        axes.set_visible(False)
    summary = (
        "Each parameter is held at other values while the rest are refitted. Where an end is "
        "open, the data set no limit within the bounds."
    )
    return Section("Profile likelihoods", [summary], [figure], table)


def observability_section(found: Observability) -> Section:
    figure = style.new_figure(2.4 + 0.25 * len(found.hidden))
    ratios = (5, 1 + len(found.hidden))
    top, bottom = style.panels(figure, 2, sharex=True, height_ratios=ratios)[:, 0]
    top.plot(found.time, found.voltage, c=style.DATA, lw=0.8)
    top.set_ylabel("Voltage (mV)")
    rows = np.arange(len(found.hidden))
    shares = np.log10(np.array(list(found.hidden.values())).clip(1e-3))
    image = bottom.pcolormesh(found.time, rows, shares, cmap="viridis_r", vmin=-3, vmax=0)
    bottom.set_yticks(rows, map(style.literal, found.hidden))
    bottom.set(xlabel="Time (ms)", ylim=(len(rows) - 0.5, -0.5))
    figure.colorbar(image, ax=[top, bottom], label="log₁₀ of error over a guess's")
    table = [["State", "In view, % of the time", "Least error over a guess's"]]
    for name, hidden in found.hidden.items():
        table.append([name, f"{100 * np.mean(hidden < _IN_VIEW):.0f}", rounded(hidden.min(), 2)])
    summary = (
        f"From {found.dimension} voltages {found.delay:g} ms apart, the delay map has full rank "
        f"({len(rows)}) at {np.mean(found.rank == len(rows)):.0%} of the points along the trace. "
        f"A state is in view where those voltages, with {found.noise:g} mV of noise, halve the "
        "error of a guess."
    )
    return Section("Observability", [summary], [figure], table)
