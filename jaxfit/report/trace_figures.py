"""Figures against time: the data and the model's free run, and the model's currents."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfit.report import style
from jaxfit.report.sweep_grid import draw_grid, grid_height
from jaxfit.report.traces import LONGEST_EXCERPT, Span, Trace, excerpt, voltage_range, zoom

_WIDTHS = (2.3, 1)


def overview(
    traces: Sequence[Trace], shown: Trace, window: Span | None = None, currents: bool = True
) -> Figure:
    """Every sweep if there are several, then one stretch in detail beside a zoom on its spikes."""
    spans = (window or excerpt(shown), zoom(shown, window))
    rows: list[tuple[Any, float]] = [(_voltage, 2.7)]
    rows += [(_residual, 0.85)] * shown.has_response + [(_stimulus, 0.75)]
    rows += [(_other_signal(name), 1.1) for name in shown.sweep.others if name in shown.run.signals]
    rows += [(_currents, 1.7)] * currents
    heights = [height for _, height in rows]
    context = grid_height(traces) if len(traces) > 1 else 2.3 * (spans[0] != shown.span)
    height = context + sum(heights) + 1.0
    figure = style.new_figure(height)
    frame = style.Frame(left=1.0, top=context + 0.3, across=0.6, down=0.16)
    if currents:
        names = [style.literal(name) for name in shown.run.currents]
        columns = int(9.5 / (0.45 + style.text_width(names)))
        key = 0.1 + 0.2 * -(-len(names) // columns)
        frame = frame._replace(bottom=frame.bottom + key)
        height += key
        figure.set_figheight(height)
    if context:
        above = frame._replace(top=0.3, bottom=height - context + 0.5)
        if len(traces) > 1:
            above = above._replace(left=0.15, bottom=height - context + 0.1)
        whole = style.panels(figure, frame=above)[0, 0]
        if len(traces) > 1:
            draw_grid(whole, traces, shown, spans[0])
        else:
            _whole_sweep(whole, shown, spans[0])
    grid = style.panels(
        figure, len(rows), 2, frame, sharex="col", height_ratios=heights, width_ratios=_WIDTHS
    )
    for column, span in zip(grid.T, spans, strict=True):
        for axes, (draw, _) in zip(column, rows, strict=True):
            draw(axes, shown, span)
            axes.yaxis.set_major_locator(MaxNLocator("auto", steps=(1, 2, 5, 10), min_n_ticks=2))
        column[-1].set(xlim=span, xlabel="Time (ms)")
    grid[-1, 1].xaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 10)))
    for (left, right), (draw, _) in zip(grid, rows, strict=True):
        left.yaxis.set_label_coords(-0.085, 0.5)
        right.set_ylabel("")
        if draw is _stimulus:
            right.set_ylim(left.get_ylim())
    _outline(grid[0, 0], spans[1])
    one_of_several = len(traces) > 1 or shown.sweep.number is not None
    _title(grid[0, 0], shown.label.capitalize() if one_of_several else "")
    _title(grid[0, 1], "Zoom on the boxed part")
    style.legend(grid[0, 0])
    if currents:
        look = {"frameon": False, "fontsize": 9, "handlelength": 1.2, "columnspacing": 1.2}
        keys = figure.legend(
            handles=list(grid[-1, 0].lines), loc="lower center", ncols=columns, **look
        )
        for line in keys.get_lines():
            line.set_linewidth(2.5)
    return figure


def currents_figure(trace: Trace, window: Span | None = None) -> Figure:
    """One row for each channel, each scaled to its own peak, under the voltage."""
    spans = (window or excerpt(trace), zoom(trace, window))
    count = len(trace.run.currents)
    figure = style.new_figure(1.95 + 0.46 * count)
    left = max(1.45, 0.2 + style.text_width(trace.run.currents, 10))
    frame = style.Frame(left=left, top=0.1, across=0.6, down=0.35)
    grid = style.panels(
        figure, 2, 2, frame, sharex="col", height_ratios=(1, 0.46 * count), width_ratios=_WIDTHS
    )
    for (top, stack), span in zip(grid.T, spans, strict=True):
        _line(top, trace, trace.run.voltage, span, color=style.MODEL, lw=0.8)
        for row, current in enumerate(trace.run.currents.values()):
            whole = _finite(current[trace.samples(spans[0])])
            low, high = whole.min(initial=0.0), whole.max(initial=0.0)
            scale = 0.86 / (high - low or 1.0)
            zero = -row - scale * (high + low) / 2
            part = trace.samples(span)
            time, values = style.decimated(trace.run.time[part], current[part], 900)
            stack.fill_between(
                time, zero, zero + scale * values, color=style.colour(row), alpha=0.25, lw=0
            )
            stack.plot(time, zero + scale * values, color=style.colour(row), lw=0.7)
            if span is spans[0]:
                name = style.literal(list(trace.run.currents)[row])
                place = {"transform": stack.get_yaxis_transform(), "ha": "right", "fontsize": 9}
                stack.text(-0.01, -row, name, va="bottom", weight="bold", **place)
                ends = (end * (abs(end) > 1e-3 * (high - low)) for end in (low, high))
                extent = " to ".join(map(style.rounded, ends))
                stack.text(-0.01, -row - 0.05, extent, va="top", color=style.MUTED, **place)
        stack.set(xlim=span, ylim=(0.45 - count, 0.5), yticks=[], xlabel="Time (ms)")
        stack.spines["left"].set_visible(False)
    grid[1, 1].xaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 10)))
    grid[0, 0].set_ylabel("Model (mV)")
    _title(grid[1, 0], f"Each current on its own scale, in {style.unit(trace.current_unit)}")
    _outline(grid[0, 0], spans[1])
    return figure


def _whole_sweep(axes: Axes, trace: Trace, boxed: Span) -> None:
    """The model lies below the data, which it would hide at this scale."""
    low, high = voltage_range(trace.voltage, trace.run.voltage)
    rows = [(trace.voltage, style.DATA, "Data")] * trace.has_response
    rows.append((trace.run.voltage, style.MODEL, "Model"))
    for row, (values, shade, _) in enumerate(rows):
        height = 0.94 * np.clip((values - low) / (high - low), 0, 1) - row
        _line(axes, trace, height, trace.span, color=shade, lw=0.5)
    axes.set_yticks(0.4 - np.arange(len(rows)), [label for *_, label in rows], fontsize=10)
    axes.tick_params(left=False)
    axes.spines["left"].set_visible(False)
    axes.set(xlim=trace.span, xlabel="Time (ms)")
    _shade(axes, trace, trace.span)
    _outline(axes, boxed)
    _title(
        axes,
        f"The whole sweep, {low:.0f} to {high:.0f} mV; the boxed part is drawn below".replace(
            "-", "−"
        ),
    )


def _voltage(axes: Axes, trace: Trace, span: Span) -> None:
    part = trace.samples(span)
    if trace.has_response:
        _line(axes, trace, trace.voltage, span, color=style.DATA, lw=1.1, label="data")
    _line(axes, trace, trace.run.voltage, span, color=style.MODEL, lw=0.8, label="model")
    low, high = voltage_range(trace.voltage[part], trace.run.voltage[part])
    size = high - low
    trains = ((trace.recorded_spikes, style.DATA, 0.14), (trace.model_spikes, style.MODEL, 0.07))
    for peaks, shade, rise in trains:
        times = trace.run.time[peaks]
        axes.plot(times, np.full(len(times), high + rise * size), "|", color=shade, ms=6, mew=0.9)
    spiking = len(trace.recorded_spikes) + len(trace.model_spikes)
    axes.set(ylim=(low - 0.04 * size, high + (0.19 if spiking else 0.05) * size))
    axes.set_ylabel("Voltage (mV)")
    _shade(axes, trace, span)


def _shade(axes: Axes, trace: Trace, span: Span) -> None:
    for spans, shade, label in (
        (trace.held_out, style.HELD_OUT, "held out"),
        (trace.masked, style.FAINT, "masked"),
    ):
        if bars := [(a, b - a) for a, b in spans if a < span[1] and b > span[0]]:
            place = axes.get_xaxis_transform()
            axes.broken_barh(bars, (0, 1), transform=place, color=shade, lw=0, label=label)


def _residual(axes: Axes, trace: Trace, span: Span) -> None:
    """The axis fits the error between spikes; that near a spike is faint, and may run off it."""
    error, part = trace.run.voltage - trace.voltage, trace.samples(span)
    quiet = np.where(trace.between_spikes, error, np.nan)
    sizes = np.abs(_finite(quiet[part]))
    sizes = sizes if len(sizes) > 10 else np.abs(_finite(error[part]))
    limit = max(1.5 * np.percentile(sizes, 99.5), 1e-6) if len(sizes) else 1.0
    axes.axhline(0, color=style.MUTED, lw=0.5)
    _line(axes, trace, np.clip(error, -2 * limit, 2 * limit), span, color="#c3d6e8", lw=0.6)
    _line(axes, trace, quiet, span, color=style.ACCENT, lw=0.7)
    axes.set(ylim=(-limit, limit), ylabel="Model −\ndata (mV)")


def _stimulus(axes: Axes, trace: Trace, span: Span) -> None:
    others = [row for name, row in trace.sweep.others.items() if name.endswith("_current")]
    rows = [row for row in (trace.sweep.current, *others) if row is not None]
    for index, row in enumerate(rows):
        _line(axes, trace, row, span, color=style.colour(index) if index else style.MUTED, lw=0.8)
    axes.set_ylabel(f"Stimulus\n({style.unit(trace.stimulus_unit)})")


def _other_signal(name: str) -> Any:
    def draw(axes: Axes, trace: Trace, span: Span) -> None:
        _line(axes, trace, trace.sweep.others[name], span, color=style.DATA, lw=1.1)
        _line(axes, trace, trace.run.signals[name], span, color=style.MODEL, lw=0.8)
        site, _, quantity = name.rpartition("_")
        axes.set_ylabel(f"{style.literal(site)}\n({'mV' if quantity == 'voltage' else 'µM Ca'})")

    return draw


def _currents(axes: Axes, trace: Trace, span: Span) -> None:
    for index, (name, current) in enumerate(trace.run.currents.items()):
        look = {"color": style.colour(index), "lw": 0.8, "label": style.literal(name)}
        _line(axes, trace, current, span, **look)
    axes.set_ylabel(f"Currents\n({style.unit(trace.current_unit)})")


def _line(axes: Axes, trace: Trace, values: Any, span: Span, **look: Any) -> None:
    part = trace.samples(span)
    bins = 1400 if span[1] - span[0] > LONGEST_EXCERPT else 900
    axes.plot(*style.decimated(trace.run.time[part], values[part], bins), **look)


def _outline(axes: Axes, span: Span) -> None:
    axes.axvspan(*span, fill=False, edgecolor=style.ACCENT, lw=0.9, zorder=3, clip_on=False)


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, color=style.MUTED, y=1.0)


def _finite(values: Any) -> np.ndarray:
    return np.asarray(values)[np.isfinite(values)]
