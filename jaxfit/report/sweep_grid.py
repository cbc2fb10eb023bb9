"""Many sweeps side by side on one scale. They share one pair of axes, which draws much faster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from jaxfit.report import style
from jaxfit.report.traces import LONGEST_EXCERPT, Span, Trace, voltage_range

# The share of a cell that its trace fills, across and up.
_FILL = (0.95, 0.78)


def grid_height(traces: Sequence[Trace]) -> float:
    """In inches."""
    drawn, columns = _layout(traces)
    rows = -(-len(drawn) // columns)
    return 0.55 + rows * (1.4 if rows <= 2 else 0.7 if columns == 1 else 1.0)


def draw_grid(axes: Axes, traces: Sequence[Trace], shown: Trace, span: Span) -> None:
    """Box `span` of the sweep `shown`."""
    drawn, columns = _layout(traces, shown)
    rows = -(-len(drawn) // columns)
    duration = max(one.span[1] - one.span[0] for one in drawn)
    low, high = voltage_range(*(row for one in drawn for row in (one.voltage, one.run.voltage)))
    size = high - low
    per_ms, per_mv = _FILL[0] / duration, _FILL[1] / size
    for index, trace in enumerate(drawn):
        row, column = divmod(index, columns)
        left, bottom = column - per_ms * trace.span[0], -row - 1
        for values, shade, width in (
            (trace.voltage, style.DATA, 0.7),
            (trace.run.voltage, style.MODEL, 0.5),
        ):
            time, voltage = style.decimated(trace.run.time, values, 1400 // columns)
            height = np.clip(per_mv * (voltage - low), 0, _FILL[1])
            axes.plot(left + per_ms * time, bottom + height, color=shade, lw=width)
        boxes: list[tuple[Span, dict[str, Any]]]
        boxes = [(part, {"color": style.HELD_OUT, "lw": 0}) for part in trace.held_out]
        boxes += [(span, {"fill": False, "ec": style.ACCENT, "lw": 0.9})] * (trace is shown)
        for (start, end), look in boxes:
            corner = (left + per_ms * start, bottom - 0.02)
            axes.add_patch(Rectangle(corner, per_ms * (end - start), _FILL[1] + 0.03, **look))
        caption = _caption(trace)
        axes.text(column, bottom + _FILL[1] + 0.02, caption, fontsize=8.5, va="bottom")
    across, up = _round_down(duration / 4), _round_down(size / 2)
    right, base = columns - 0.02, -rows - 0.07
    axes.plot(
        [right - per_ms * across, right, right],
        [base, base, base + per_mv * up],
        color=style.DATA,
        lw=1.2,
        clip_on=False,
    )
    scale = f"{across:g} ms, {up:g} mV"
    axes.text(
        right - per_ms * across - 0.005 * columns, base, scale, fontsize=9, ha="right", va="center"
    )
    axes.set(xlim=(-0.003 * columns, columns), ylim=(-rows - 0.15, 0.02))
    axes.set_axis_off()
    which = "Every sweep" if len(drawn) == len(traces) else f"{len(drawn)} of {len(traces)} sweeps"
    shaded = ", green where held out" * any(one.held_out for one in drawn)
    title = f"{which}{shaded}; the boxed part is drawn below"
    axes.set_title(title, loc="left", fontsize=10, color=style.MUTED, y=1.0)


def _layout(traces: Sequence[Trace], shown: Trace | None = None) -> tuple[list[Trace], int]:
    """The sweeps to draw, evenly chosen if there are too many, and the number of columns."""
    long = max(one.span[1] - one.span[0] for one in traces) > 1.5 * LONGEST_EXCERPT
    count = min(len(traces), 10 if long else 24)
    chosen = np.linspace(0, len(traces) - 1, count).round().astype(int)
    if shown is not None:
        wanted = traces.index(shown)
        chosen[np.abs(chosen - wanted).argmin()] = wanted
    columns = 1 if long else 2 if count <= 4 else 3 if count <= 9 else 4
    return [traces[index] for index in chosen], columns


def _caption(trace: Trace) -> str:
    recorded, model = len(trace.recorded_spikes), len(trace.model_spikes)
    if not recorded + model:
        return trace.label
    if not trace.has_response:
        return f"{trace.label}: {model} spike{'s' * (model != 1)}"
    return f"{trace.label}: cell {recorded}, model {model} spike{'s' * (model != 1)}"


def _round_down(value: float) -> float:
    decade = 10 ** np.floor(np.log10(value))
    return float(max(step * decade for step in (1, 2, 5) if step * decade <= value * (1 + 1e-9)))
