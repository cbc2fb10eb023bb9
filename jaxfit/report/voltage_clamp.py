"""The report's sections on a voltage-clamp fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxfit.analysis.protocol_check import check_protocol
from jaxfit.models.adjustment import in_effect
from jaxfit.report import style
from jaxfit.report.section import Section
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation
from jaxfit.simulation.protocol import Step, command_of, distinct, family_steps, kept_samples

# The most that are drawn.
_SWEEPS, _RECORDINGS, _CHANNELS = 40, 6, 6
# The share of the current's energy that a close-up holds.
_CLOSE_UP = 0.97


def sections(result: Result, runs: Sequence[Simulation]) -> list[Section]:
    text = "The command, the recorded and the model's current, and what the model leaves over."
    if any(one.mask is not None and one.mask.any() for r in runs for one in r.stimulus.sweeps):
        text += " Masked samples are not drawn."
    found = [Section("Fit", [text], [family_figure(run) for run in runs[:_RECORDINGS]])]
    steps = family_steps(result.recordings)
    is_family = len(distinct([step.level for step in steps])) >= 3
    if is_family and (figure := iv_figure(steps, runs)):
        text = "The largest current during each step, and the mean over its last tenth."
        found.append(Section("Current and voltage", [text], [figure]))
    if figure := gating_figure(result):
        text = "Each gate's steady state and time constant, over the range of the command."
        if "steps" in result.details:
            text += " Points are the estimates from single steps."
        found.append(Section("Activation and inactivation", [text], [figure]))
    if tried := result.details.get("powers_tried"):
        unit = style.unit(result.recordings[0].current_unit)
        rows = [
            [*map(str, one["powers"].values()), f"{one['residual']:.4g}"]
            for one in sorted(tried, key=lambda one: one["residual"])
        ]
        headings = [*tried[0]["powers"], f"Error of the binned data ({unit})"]
        found.append(Section("Gate powers", table=[headings, *rows]))
    if is_family:
        criteria = check_protocol(result.recordings, result.model)
        rows = [[one.name, "yes" if one.met else "no", one.finding, one.advice] for one in criteria]
        text = "The criteria of Csercsik et al. (2012) for steps that determine a channel."
        found.append(Section("Protocol", [text], table=[["", "Met", "Finding", "Advice"], *rows]))
    return found


def prediction_section(run: Simulation, scores: Mapping[str, Any]) -> Section:
    text = f"The fitted model under the command of {run.stimulus.source or 'another recording'}."
    if scores:
        text += f" It misses by {scores['rmse']:.3g} {style.unit(scores['unit'])} RMS."
    return Section("Prediction", [text], [family_figure(run)])


def family_figure(run: Simulation) -> Figure:
    """Every sweep overlaid; beside it a close-up, if the current is confined to a short stretch."""
    chosen = np.unique(np.linspace(0, len(run.sweeps) - 1, _SWEEPS).round().astype(int))
    pairs = [(run.stimulus.sweeps[index], run.sweeps[index]) for index in chosen]
    spans = [(-np.inf, np.inf), *_close_up(run)]
    figure = style.new_figure(6.5)
    frame = style.Frame(across=0.3, down=0.32)
    grid = style.panels(
        figure, 3, len(spans), frame, sharex="col", sharey="row", height_ratios=(1, 4, 1.2)
    )
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(pairs)))
    for (top, middle, bottom), (start, end) in zip(grid.T, spans, strict=True):
        for (sweep, own), shade in zip(pairs, shades, strict=True):
            inside = (sweep.time >= start) & (sweep.time <= end)
            if not inside.any():
                continue
            recorded, model = np.full(len(sweep), np.nan), np.asarray(own.current)
            if sweep.current is not None:
                recorded = np.where(kept_samples(sweep), sweep.current, np.nan)
            colour = shade if len(pairs) > 1 else style.MODEL
            lines: list[tuple[Axes, Any, Any, float]] = [
                (top, sweep.voltage, shade, 0.8),
                (middle, recorded, "#b4bac2" if len(pairs) > 1 else style.DATA, 1.0),
                (middle, model, colour, 0.9),
                (bottom, recorded - model, shade, 0.5),
            ]
            for axes, row, tint, width in lines:
                drawn = style.decimated(sweep.time[inside], row[inside], 1400 // len(spans))
                axes.plot(*drawn, color=tint, lw=width, zorder=2 + (row is model))
        bottom.set_xlabel("Time (ms)")
        bottom.margins(x=0)
    for line, label in zip(grid[1, -1].lines, ("recorded", "model"), strict=False):
        line.set_label(label)
    style.legend(grid[1, -1])
    unit = style.unit(run.stimulus.current_unit)
    labels = ("Command (mV)", f"Current ({unit})", f"Residual ({unit})")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    return figure


def iv_figure(steps: Sequence[Step], runs: Sequence[Simulation]) -> Figure | None:
    fitted = {
        id(sweep): own.current
        for run in runs
        for sweep, own in zip(run.stimulus.sweeps, run.sweeps, strict=True)
    }
    rows = []
    for step in sorted(steps, key=lambda one: one.level):
        kept = step.first + np.flatnonzero(kept_samples(step.sweep)[step.first : step.stop])
        if len(kept):
            traces = (np.asarray(step.sweep.current)[kept], fitted[id(step.sweep)][kept])
            peaks = [row[np.abs(row).argmax()] for row in traces]
            ends = [row[len(row) * 9 // 10 :].mean() for row in traces]
            rows.append((step.holding, step.level, *peaks, *ends))
    if not rows:
        return None
    holding, level, *readings = np.transpose(rows)
    figure, unit = style.new_figure(3.4), style.unit(runs[0].stimulus.current_unit)
    grid = style.panels(figure, 1, 2, style.Frame())[0]
    holdings = distinct(holding.tolist())
    group = np.searchsorted(holdings, holding, side="right") - 1
    for index, held in enumerate(holdings):
        own, colour = group == index, style.colour(index + 2)
        for axes, (recorded, model) in zip(grid, (readings[:2], readings[2:]), strict=True):
            label = f"recorded, from {style.rounded(held)} mV" if index < 3 else None
            axes.plot(level[own], recorded[own], "o", color=colour, mfc="none", label=label)
            axes.plot(level[own], model[own], color=colour, label=None if index else "model")
    for axes, name in zip(grid, ("Peak", "Late"), strict=True):
        axes.set(xlabel="Step (mV)", ylabel=f"{name} current ({unit})")
    style.legend(grid[1])
    return figure


def gating_figure(result: Result) -> Figure | None:
    model = in_effect(result.model, result.model.temperature)
    channels = [(name, one) for name, one in model.channels.items() if one.gates]
    if not channels:
        return None
    commands = [np.r_[command_of(sweep)] for one in result.recordings for sweep in one.sweeps]
    v: Any = np.linspace(min(map(np.min, commands)) - 5, max(map(np.max, commands)) + 5, 200)
    points = result.details.get("steps", {})
    count = min(len(channels), _CHANNELS)
    figure = style.new_figure(0.8 + 2.6 * count)
    grid = style.panels(figure, count, 2, style.Frame(down=0.7))
    for (left, right), (name, channel) in zip(grid, channels, strict=False):
        for index, gate in enumerate(one for one in channel.gates if not one.kinetics.uses_calcium):
            label, colour = f"{name}.{gate.name}", style.colour(index + 1)
            steady = gate.kinetics.steady_state(v, 0 * v)
            left.plot(v, steady, color=colour, label=style.literal(label))
            if gate.power > 1:
                left.plot(v, steady**gate.power, "--", color=colour, label=f"power {gate.power}")
            if not gate.kinetics.instantaneous:
                right.semilogy(v, gate.kinetics.time_constant(v, 0 * v), color=colour)
            if own := points.get("gates", {}).get(label):
                for axes, key in ((left, "steady"), (right, "tau")):
                    row = np.array(own[key], dtype=float)
                    axes.plot(points["voltage"], row, "o", color=colour, mfc="none")
        left.set(xlabel="Voltage (mV)", ylabel="Steady state", ylim=(-0.03, 1.03))
        right.set(xlabel="Voltage (mV)", ylabel="Time constant (ms)")
        right.yaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=12))
        right.yaxis.set_major_formatter("{x:g}")
        right.yaxis.set_minor_formatter("")
        if left.lines:
            style.legend(left)
    return figure


def _close_up(run: Simulation) -> list[tuple[float, float]]:
    time = run.time
    order = np.argsort(time, kind="stable")
    energy = np.cumsum(np.asarray(run.current)[order] ** 2)
    if not energy[-1] > 0:
        return []
    first, last = time[order][np.searchsorted(energy, energy[-1] * np.array([0.005, _CLOSE_UP]))]
    margin = 0.2 * (last - first)
    return [(first - margin, last + margin)] if 0 < last - first < 0.25 * np.ptp(time) else []
