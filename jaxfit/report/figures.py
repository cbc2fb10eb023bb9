"""The report's figures, for a script or a notebook. Each is a Matplotlib `Figure`."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from jaxfit.analysis.scores import score
from jaxfit.errors import InputError
from jaxfit.fitting.prepare import ModelSource, load_model
from jaxfit.recordings import Recording
from jaxfit.recordings.ranges import parse_interval
from jaxfit.report.contents import visited_voltages
from jaxfit.report.model_figures import gates_figure, parameters_figure
from jaxfit.report.response_figures import residual_figure, spike_figure, steps_figure
from jaxfit.report.trace_figures import currents_figure, overview
from jaxfit.report.traces import Span, Trace, traces_of, typical
from jaxfit.report.voltage_clamp import family_figure
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation

Run = Result | Simulation


def plot_fit(run: Run, *, sweep: int | None = None, window: Span | None = None) -> Figure:
    """The data, the model's free run, their difference, the stimulus and the currents.

    Args:
        run: A `Result`, or a `Simulation` such as `result.predict(recording)`.
        sweep: The one to draw in detail, counted from 0. By default, a typical one.
        window: The stretch of it to draw, in ms.
    """
    if _recording(run).clamp == "voltage":
        if sweep is not None or window is not None:
            raise InputError("A voltage-clamp fit is drawn whole; leave out sweep and window.")
        first = run.fitted()[0] if isinstance(run, Result) else run
        return family_figure(first)
    traces = _traces(run)
    return overview(traces, *_chosen(traces, sweep, window))


def plot_currents(run: Run, *, sweep: int | None = None, window: Span | None = None) -> Figure:
    """Each channel's current on its own scale. The arguments are those of `plot_fit`."""
    return currents_figure(*_chosen(_traces(run), sweep, window))


def plot_spikes(run: Run) -> Figure:
    """The median spike of the data and of the model, against time and in the phase plane."""
    return _required(spike_figure(_traces(run)), "There are no spikes to draw; use plot_fit.")


def plot_steps(run: Run) -> Figure:
    """The f-I and I-V curves of the data and of the model."""
    unit = _recording(run).current_unit
    scores = run.scores.get("fitted", {}) if isinstance(run, Result) else score(run)
    figure = steps_figure(scores.get("steps") or (), unit)
    return _required(figure, "These curves need current steps of 100 ms to three levels or more.")


def plot_residuals(run: Run) -> Figure:
    """The error between spikes against voltage, and its autocorrelation."""
    figure = residual_figure(_traces(run))
    return _required(figure, "There is too little recorded voltage between spikes; use plot_fit.")


def plot_gates(model: ModelSource) -> Figure:
    """Steady states and time constants. For a `Result`, voltages never recorded are shaded."""
    visited = visited_voltages(model) if isinstance(model, Result) else None
    return _required(gates_figure(load_model(model), visited), "The model has no gates to draw.")


def plot_parameters(result: Result) -> Figure:
    """Each free parameter between its bounds, with two standard errors on either side."""
    if not isinstance(result, Result) or not result.free:
        raise InputError("Give a Result with free parameters, from jaxfit.fit or jaxfit.load.")
    return parameters_figure(result)


def _recording(run: Run) -> Recording:
    if not isinstance(run, Result | Simulation):
        raise InputError(
            f"A {type(run).__name__} cannot be drawn; give a Result, or result.predict(recording)."
        )
    return run.recordings[0] if isinstance(run, Result) else run.stimulus


def _traces(run: Run) -> list[Trace]:
    if _recording(run).clamp != "current":
        raise InputError("This figure is for current clamp; use plot_fit on the result.")
    if isinstance(run, Result):
        return traces_of(run.fitted(), run.details.get("held_out", ()))
    return traces_of([run])


def _chosen(
    traces: Sequence[Trace], sweep: int | None, window: Span | None
) -> tuple[Trace, Span | None]:
    if sweep is not None and sweep not in range(len(traces)):
        raise InputError(f"There is no sweep {sweep!r}; choose from 0 to {len(traces) - 1}.")
    trace = typical(traces) if sweep is None else traces[int(sweep)]
    if window is None:
        return trace, None
    (start, end), (first, last) = parse_interval(window, "window"), trace.span
    if min(end, last) - max(start, first) < 2 * trace.sweep.dt:
        raise InputError(
            f"The sweep runs from {first:g} to {last:g} ms; set the window within that."
        )
    return trace, (max(start, first), min(end, last))


def _required(figure: Figure | None, otherwise: str) -> Figure:
    if figure is None:
        raise InputError(otherwise)
    return figure
