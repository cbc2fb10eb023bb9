"""The report's parts on samples: diagnostics, posterior, predictive bands and hidden states."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfit.analysis.posterior import arrays_under
from jaxfit.recordings import Sweep
from jaxfit.report import style
from jaxfit.report.section import Section
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation

_COLUMNS, _MOST_PANELS, _MOST_PAIRED, _MOST_SWEEPS, _MOST_STATES = 5, 60, 6, 4, 10
# In ms: hidden states are drawn for this much of the end of the first sweep.
_STATES_MS = 200.0

Samples = Mapping[str, np.ndarray]


def sections(result: Result, runs: Sequence[Simulation]) -> list[Section]:
    sweeps = [sweep for run in runs for sweep in run.stimulus.sweeps]
    samples, found = arrays_under(result, "samples"), []
    if samples:
        shown = dict([item for item in samples.items() if "initial." not in item[0]][:_MOST_PANELS])
        figures = [_marginals(shown), *([_pairs(shown)] if len(shown) > 1 else [])]
        found.append(Section("Posterior", _account(result), figures, _table(result, samples)))
    if paths := arrays_under(result, "paths"):
        text = (
            "The particles' mean and two deviations as they move through the data; samples come "
            "from the second half. Below, how many particles count."
        )
        figures = [_paths(result, paths)] * (len(paths) > 1) + [_effective(result)]
        found.append(Section("Parameter paths", [text], figures))
    if states := arrays_under(result, "states/0"):
        text = "The smoothed mean and two deviations, at the end of the first sweep."
        found.append(Section("Hidden states", [text], [_states(sweeps[0], states)]))
    if bands := arrays_under(result, "predictive"):
        text = "The median and 90% band of runs that see only the stimulus, noise included."
        found.append(Section("Predictive check", [text], [_predictive(sweeps, bands)]))
    return found


def _account(result: Result) -> list[str]:
    details, lines = result.details, []
    if "r_hat" in details:
        lines.append(
            f"The largest R-hat is {_number(details['r_hat'], '.3f')} (wanted: under 1.01), "
            f"and the smallest effective sample size is {details['ess']:.0f} (wanted: 400)."
        )
    if "divergences" in details:
        lines.append(f"Divergent draws: {details['divergences']} (wanted: none).")
    if "log_evidence" in details:
        error = details.get("log_evidence_error")
        margin = "" if error is None else f" ± {error:.2g}"
        lines.append(f"The log evidence is {_number(details['log_evidence'], '.2f')}{margin}.")
    if len(arrays_under(result, "samples")) > 1:
        lines.append("The second figure pairs the most strongly correlated quantities.")
    return [" ".join(lines)]


def _number(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and math.isfinite(value) else "undefined"


def _table(result: Result, samples: Samples) -> list[list[str]]:
    diagnostics = result.details.get("diagnostics")
    rows = [["Quantity", "Mean", "SD", "5%", "95%", *(["R-hat", "ESS"] if diagnostics else [])]]
    for name, draws in samples.items():
        low, high = np.percentile(draws, [5, 95])
        rows.append(
            [name, f"{draws.mean():.5g}", f"{draws.std():.2g}", f"{low:.5g}", f"{high:.5g}"]
        )
        if diagnostics:
            rows[-1] += [
                _number(diagnostics[name]["r_hat"], ".3f"),
                f"{diagnostics[name]['ess']:.0f}",
            ]
    return rows


def _titled_grid(names: Sequence[str]) -> tuple[Figure, np.ndarray]:
    columns = min(_COLUMNS, len(names))
    rows = math.ceil(len(names) / columns)
    figure = style.new_figure(0.3 + 1.6 * rows)
    grid = style.panels(figure, rows, columns).ravel()
    for axes, name in zip(grid, names, strict=False):
        axes.set_title(style.literal(name), fontsize=9)
        axes.locator_params(nbins=3)
    for axes in grid[len(names) :]:
        axes.set_visible(False)
    return figure, grid[: len(names)]


def _marginals(samples: Samples) -> Figure:
    """One outline for each chain, so that chains which disagree show."""
    figure, grid = _titled_grid(list(samples))
    for axes, draws in zip(grid, samples.values(), strict=True):
        margin = 1e-9 * (np.abs(draws).max() + 1)
        edges = np.linspace(draws.min() - margin, draws.max() + margin, 25)
        axes.stairs(np.histogram(draws, edges)[0] / len(draws), edges, fill=True, color=style.FAINT)
        for index, chain in enumerate(draws[:8]):
            axes.stairs(np.histogram(chain, edges)[0], edges, color=style.colour(index + 1), lw=0.8)
        axes.set_yticks([])
    return figure


def _pairs(samples: Samples) -> Figure:
    names, flat = list(samples), np.array([draws.ravel() for draws in samples.values()])
    centred = flat - flat.mean(axis=1, keepdims=True)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    tie = np.abs(unit @ unit.T - np.eye(len(names))).max(axis=1)
    chosen = np.sort(np.argsort(-tie)[:_MOST_PAIRED])
    size, flat = len(chosen) - 1, flat[:, :: 1 + flat.shape[1] // 1500]
    figure = style.new_figure(1.2 + 1.3 * size, min(style.WIDTH, 2 + 1.8 * size))
    grid = style.panels(figure, size, size, sharex="col", sharey="row")
    for (row, column), axes in np.ndenumerate(grid):
        across, up = chosen[column], chosen[row + 1]
        axes.set_visible(column <= row)
        axes.plot(flat[across], flat[up], ".", color=style.ACCENT, ms=2, alpha=0.3)
        axes.locator_params(nbins=3)
        axes.set_xlabel(style.literal(names[across]), fontsize=9)
        axes.set_ylabel(style.literal(names[up]), fontsize=9)
        axes.label_outer()
    return figure


def _paths(result: Result, paths: Samples) -> Figure:
    names, time = list(paths)[:_MOST_PANELS], result.arrays["path_time"]
    figure, grid = _titled_grid(names)
    for axes, name in zip(grid, names, strict=True):
        mean, deviation = paths[name]
        _band(axes, time, mean - 2 * deviation, mean, mean + 2 * deviation, 200)
        # The first moves span the bounds, and would flatten the rest.
        rest = slice(len(time) // 5, None)
        low, high = (mean - 3 * deviation)[rest].min(), (mean + 3 * deviation)[rest].max()
        if high - low > 1e-9 * abs(high):
            axes.set_ylim(low, high)
    figure.supxlabel("Time from the start (ms)", fontsize=10)
    return figure


def _effective(result: Result) -> Figure:
    figure = style.new_figure(1.8)
    axes, counts = style.panels(figure)[0, 0], result.arrays["effective_particles"]
    axes.semilogy(*style.decimated(result.arrays["path_time"], counts), color=style.ACCENT, lw=0.6)
    axes.set(xlabel="Time from the start (ms)", ylabel="Particles", ylim=(1, 2 * counts.max()))
    return figure


def _states(sweep: Sweep, states: Samples) -> Figure:
    names, shown = list(states)[:_MOST_STATES], sweep.time >= sweep.end - _STATES_MS
    figure = style.new_figure(0.5 + 1.2 * len(names))
    grid = style.panels(figure, len(names), sharex=True)[:, 0]
    for axes, name in zip(grid, names, strict=True):
        mean, deviation = states[name][:, shown]
        _band(axes, sweep.time[shown], mean - 2 * deviation, mean, mean + 2 * deviation)
        unit = {"voltage": " (mV)", "calcium": " (µM)"}.get(name.rpartition("_")[2], "")
        axes.set_title(style.literal(name + unit), fontsize=9, loc="left")
    grid[-1].set_xlabel("Time (ms)")
    return figure


def _predictive(sweeps: Sequence[Sweep], bands: Samples) -> Figure:
    sweeps = sweeps[:_MOST_SWEEPS]
    figure = style.new_figure(0.6 + 2.2 * len(sweeps))
    grid = style.panels(figure, len(sweeps))[:, 0]
    for index, (axes, sweep) in enumerate(zip(grid, sweeps, strict=True)):
        data = style.decimated(sweep.time, np.asarray(sweep.voltage))
        axes.plot(*data, color=style.DATA, lw=0.6, label="data", zorder=0.5)
        _band(axes, sweep.time, *bands[str(index)])
        axes.set_ylabel("Voltage (mV)")
    style.legend(grid[0])
    grid[-1].set_xlabel("Time (ms)")
    return figure


def _band(
    axes: Axes,
    time: np.ndarray,
    low: np.ndarray,
    middle: np.ndarray,
    high: np.ndarray,
    bins: int = 1400,
) -> None:
    firsts = np.arange(0, len(time), 1 + len(time) // bins)
    edges = np.minimum.reduceat(low, firsts), np.maximum.reduceat(high, firsts)
    axes.fill_between(time[firsts], *edges, color=style.MODEL, alpha=0.3, lw=0)
    axes.plot(*style.decimated(time, middle, bins), color=style.MODEL, lw=0.8, label="model")
