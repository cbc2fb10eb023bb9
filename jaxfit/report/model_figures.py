"""Figures of the model itself: its gating curves, and where its parameters lie."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from jaxfit._compile import compiled
from jaxfit.models.adjustment import in_effect
from jaxfit.models.kinetics import Kinetics
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter
from jaxfit.report import style
from jaxfit.results.result import Result

_VOLTAGES = np.linspace(-120, 50, 171)
_CALCIUM = np.geomspace(0.01, 100, 171)
# A gate that feels both is drawn against each, with the other held here (mV, uM).
HELD_VOLTAGE, HELD_CALCIUM = -40.0, 1.0
_GATES_PER_ROW = 7
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))
_TRUST = {
    "good": "#1a7a42",
    "loose": "#d69a00",
    "undetermined": "#b42318",
    "at bound": "#7a3fa0",
    "unknown": style.MUTED,
}


class _Curve(NamedTuple):
    channel: str
    steady: np.ndarray
    tau: np.ndarray | None
    look: dict[str, Any]


def gates_figure(model: Neuron, visited: tuple[float, float] | None = None) -> Figure | None:
    """Steady states and time constants. Voltages outside `visited` are shaded."""
    by_voltage, by_calcium = _curves(model)
    rows = [(_VOLTAGES, row) for row in _in_rows(by_voltage)]
    rows += [(_CALCIUM, row) for row in _in_rows(by_calcium)]
    if not rows:
        return None
    figure = style.new_figure(2.7 * len(rows))
    key = 0.8 + style.text_width((one.look["label"] for one in by_voltage + by_calcium), 10)
    grid = style.panels(figure, len(rows), 2, style.Frame(right=key, top=0.1, down=0.6))
    for (left, right), (x, curves) in zip(grid, rows, strict=True):
        for curve in curves:
            left.plot(x, curve.steady, lw=1.6, **curve.look)
            if curve.tau is not None:
                right.plot(x, np.clip(curve.tau, 1e-4, 1e7), lw=1.6, **curve.look)
        left.set(ylabel="Steady state", ylim=(-0.02, 1.02))
        right.set(ylabel="Time constant (ms)", yscale="log")
        _plain_log_ticks(right.yaxis)
        if not right.lines:
            right.set_yticks([])
            right.text(0.5, 0.5, "instantaneous", transform=right.transAxes, ha="center")
        for axes in (left, right):
            _x_axis(axes, x, visited)
        right.legend(
            handles=list(left.lines), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
        )
    return figure


def parameters_figure(result: Result) -> Figure:
    """Each free parameter between its bounds, with two standard errors on either side."""
    estimates, parameters, names = result.parameters, result.model.parameters, result.free
    columns = 1 if len(names) <= 8 else 2 if len(names) <= 24 else 3
    length = max(1, -(-len(names) // columns))
    figure = style.new_figure(0.75 + 0.2 * length, style.WIDTH * min(1, 0.6 * columns))
    labels = 0.3 + style.text_width(names)
    frame = style.Frame(left=labels, right=0.45, top=0.4, bottom=0.35, across=labels)
    grid = style.panels(figure, 1, columns, frame)[0]
    for column, axes in enumerate(grid):
        own = names[column * length : (column + 1) * length]
        places = [_place(parameters[name], estimates[name].stderr) for name in own]
        centre, reach = np.reshape(places, (-1, 2)).T
        rows, shades = -np.arange(len(own)), [_TRUST[estimates[name].trust] for name in own]
        axes.hlines(rows, 0, 1, color=style.FAINT, lw=0.8)
        axes.hlines(rows, (centre - reach).clip(0), (centre + reach).clip(max=1), shades, lw=2.4)
        axes.scatter(centre, rows, 20, shades, zorder=3, clip_on=False)
        for row, name in zip(rows, own, strict=True):
            axes.text(-0.04, row, style.literal(name), ha="right", va="center", fontsize=9)
        axes.set(xlim=(0, 1), ylim=(0.4 - length, 0.6), yticks=[])
        axes.set_xticks((0, 1), ("low bound", "high bound"))
        axes.spines["left"].set_visible(False)
    words = [word for word in _TRUST if any(one.trust == word for one in estimates.values())]
    keys = [grid[0].plot([], "o", color=_TRUST[word], ms=5, label=word)[0] for word in words]
    figure.legend(handles=keys, loc="upper right", ncols=5, frameon=False, fontsize=9)
    return figure


def _place(parameter: Parameter, stderr: float | None) -> tuple[float, float]:
    """The value and two standard errors, as shares of the range on the parameter's scale."""
    assert parameter.bounds is not None
    (low, high), value = parameter.bounds, float(parameter.value)
    reach = 2 * stderr if stderr and math.isfinite(stderr) else 0.0
    if parameter.scale == "log":
        reach, value, low, high = reach / value, math.log(value), math.log(low), math.log(high)
    return min(max((value - low) / (high - low), 0), 1), reach / (high - low)


def _curves(model: Neuron) -> tuple[list[_Curve], list[_Curve]]:
    model = in_effect(model, model.temperature)
    gates = [
        (name, gate, {"color": style.colour(index), "ls": _DASHES[place % len(_DASHES)]})
        for index, (name, channel) in enumerate(model.channels.items())
        for place, gate in enumerate(channel.gates)
    ]
    count = len(_VOLTAGES)
    voltage = np.r_[_VOLTAGES, np.full(count, HELD_VOLTAGE)]
    calcium = np.r_[np.full(count, HELD_CALCIUM), _CALCIUM]
    values = _evaluate([gate.kinetics for _, gate, _ in gates], voltage, calcium)
    by_voltage, by_calcium = [], []
    for (name, gate, look), pair in zip(gates, jax.device_get(values), strict=True):
        power = "⁰¹²³⁴⁵⁶⁷⁸"[gate.power] * (gate.power > 1)
        look = look | {"label": style.literal(f"{name}.{gate.name}{power}")}
        first, second = (
            _Curve(name, pair[0][part], None if pair[1] is None else pair[1][part], look)
            for part in (slice(count), slice(count, None))
        )
        varies = any(row is not None and np.ptp(row) > 0 for row in (first.steady, first.tau))
        by_voltage += [first] * (varies or not gate.kinetics.uses_calcium)
        by_calcium += [second] * gate.kinetics.uses_calcium
    return by_voltage, by_calcium


@compiled(brief=True)
def _evaluate(gates: list[Kinetics], v: Array, calcium: Array) -> list[tuple[Array, Array | None]]:
    return [
        (
            one.steady_state(v, calcium) + 0 * v,
            None if one.instantaneous else one.time_constant(v, calcium) + 0 * v,
        )
        for one in gates
    ]


def _in_rows(curves: list[_Curve]) -> Iterator[list[_Curve]]:
    """Rows of about equal size that keep each channel's gates together."""
    size = len(curves) / max(1, math.ceil(len(curves) / _GATES_PER_ROW))
    row: list[_Curve] = []
    for curve in curves:
        if len(row) >= size and curve.channel != row[-1].channel:
            yield row
            row = []
        row.append(curve)
    if row:
        yield row


def _x_axis(axes: Axes, x: np.ndarray, visited: tuple[float, float] | None) -> None:
    if x is _CALCIUM:
        axes.set(xscale="log", xlabel="Calcium (µM)")
        _plain_log_ticks(axes.xaxis)
    else:
        axes.set_xlabel("Voltage (mV)")
        for start, end in ((x[0], visited[0]), (visited[1], x[-1])) if visited else ():
            if start < end:
                axes.axvspan(start, end, color="#eef0f2", lw=0, zorder=0)
    axes.set_xlim(x[0], x[-1])


def _plain_log_ticks(axis: Any) -> None:
    """Powers of ten in mathtext are slow to set, and minor ticks slow to draw."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
