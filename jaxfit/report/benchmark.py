"""The picture of a benchmark: accuracy against time."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfit.report import style

Trials = Sequence[Mapping[str, Any]]
_COLUMNS, _MOST_PANELS = 3, 24
# A logarithmic axis cannot show an error of zero.
_SMALLEST = 1e-12


def benchmark_figure(trials: Trials) -> Figure:
    problems = list(dict.fromkeys(trial["problem"] for trial in trials))[:_MOST_PANELS]
    estimators = list(dict.fromkeys(trial["estimator"] for trial in trials))
    columns = max(1, min(len(problems), _COLUMNS))
    rows = max(1, -(-len(problems) // columns))
    figure = style.new_figure(0.4 + 3.2 * rows, min(style.WIDTH, 2.5 + 3.5 * columns))
    grid = style.panels(figure, rows, columns).ravel()
    for axes, problem in zip(grid, problems, strict=False):
        _draw(axes, [trial for trial in trials if trial["problem"] == problem], estimators)
        axes.set_title(style.literal(problem), loc="left", fontsize=10)
    for axes in grid[len(problems) :]:
        axes.set_axis_off()
    keys = [
        grid[0].plot([], [], "o", color=style.colour(index + 1), label=style.literal(name))[0]
        for index, name in enumerate(estimators)
    ]
    if keys:
        title = "Filled: correct"
        figure.legend(handles=keys, loc="outside right upper", frameon=False, title=title)
    return figure


def _draw(axes: Axes, trials: Trials, estimators: Sequence[str]) -> None:
    error = "worst_error" if any("worst_error" in trial for trial in trials) else "rmse"
    time = "process_seconds" if any("process_seconds" in trial for trial in trials) else "seconds"
    shown = [trial for trial in trials if trial.get(error) is not None and trial.get(time)]
    if not shown:
        axes.text(0.5, 0.5, "No trial gave an answer", ha="center", transform=axes.transAxes)
        return
    colours = [style.colour(estimators.index(trial["estimator"]) + 1) for trial in shown]
    axes.scatter(
        [trial[time] for trial in shown],
        [max(trial[error], _SMALLEST) for trial in shown],
        edgecolors=colours,
        facecolors=[
            c if trial["correct"] else "none" for c, trial in zip(colours, shown, strict=True)
        ],
    )
    axes.set(xscale="log", yscale="log")
    axes.set_xlim(min(one[time] for one in shown) / 4, max(one[time] for one in shown) * 4)
    axes.set_xlabel("Whole process (s)" if time == "process_seconds" else "Fit (s)")
    axes.set_ylabel("Worst parameter error (%)" if error == "worst_error" else "RMSE")
