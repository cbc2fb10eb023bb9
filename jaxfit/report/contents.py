"""The sections of a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfit.report import tables
from jaxfit.report.model_figures import (
    HELD_CALCIUM,
    HELD_VOLTAGE,
    gates_figure,
    parameters_figure,
)
from jaxfit.report.response_figures import residual_figure, spike_figure, steps_figure
from jaxfit.report.section import Section
from jaxfit.report.style import unit
from jaxfit.report.trace_figures import overview
from jaxfit.report.traces import Trace, typical
from jaxfit.report.verdict import error_note
from jaxfit.results.display import score_rows
from jaxfit.results.feature_text import UNKNOWN, feature_rows
from jaxfit.results.findings import finding_rows
from jaxfit.results.result import Result

Scores = Mapping[str, Any]


def finding_sections(result: Result) -> list[Section]:
    text = (
        "What the recording determines, whichever channels carry it. The spike's shape is measured "
        "in the recording, and the rest by standard experiments on the model."
    )
    if "independent_fits" in result.details:
        text += (
            " The intervals allow for other sweeps of this cell, for other fits that are as good, "
            "and for the model's own error; not for the cell changing over time."
        )
    rows = [(*row[:-1], unit(row[-1])) for row in finding_rows(result.findings)]
    return [Section("Findings", [text], table=rows)] if rows else []


def fit_section(result: Result, traces: Sequence[Trace]) -> Section:
    text = (
        "The model runs freely: it is given the stimulus and a state to start in, and never the "
        "recorded voltage. Ticks mark spikes. The error is faint near spikes, where it runs off "
        "its axis. Currents are outward positive."
    )
    if result.details.get("refitted_on_all"):
        text += " The part marked as held out was added to the fit in its last stage."
    return Section("Data and fit", [text], [overview(traces, typical(traces))])


def prediction_section(traces: Sequence[Trace], source: str, scores: Scores) -> Section:
    text = f"The fitted model, from rest, under the stimulus of {source or 'another recording'}."
    if not scores:
        text += " That has no response to score against."
    figures = [
        overview(traces, typical(traces), currents=False),
        steps_figure(scores.get("steps") or (), traces[0].stimulus_unit),
    ]
    each = tables.sweep_table(traces, scores["sweeps"]) if scores and len(traces) > 1 else ()
    return Section("Prediction", [text], [one for one in figures if one], each)


def feature_sections(title: str, scores: Scores) -> list[Section]:
    rows = feature_rows(scores)
    if not rows:
        return []
    text = [
        "Cell and model are measured alike. The spike is the median one, and its width is at half "
        f"its height above threshold. A feature that a trace cannot give is marked {UNKNOWN}, or "
        "left out if neither gives it."
    ]
    if scores["measures"]:
        text.append(
            "The count's error is summed over sweeps. The level's is the RMS difference of 100 ms "
            "means, with the spikes clipped off."
        )
    if any(scores["features"][source]["rheobase"] for source in ("recorded", "predicted")):
        text.append(
            "Steps are counted from the holding current. The rheobase is known only to lie "
            "between two of them."
        )
    return [Section(title, [" ".join(text)], table=rows)]


def score_sections(result: Result, predicted: Scores) -> list[Section]:
    rows = score_rows(result, predicted)
    text = (
        "Γ is the coincidence factor: 1 when every spike falls within 4 ms of the cell's, and 0 "
        "for chance. The subthreshold error leaves out 5 ms before and 10 ms after any spike."
    )
    if result.recordings[0].clamp == "voltage":
        text = "Over the samples that are not masked."
    if result.scores.get("held_out"):
        text += (
            " The held-out part did not enter the loss, but it helped to choose among the "
            "fits, so another recording is a stricter test."
        )
    if result.details.get("refitted_on_all"):
        text += " After it was scored, the model was refitted on all the data, and is drawn so."
    return [Section("Scores", [text], table=rows)] if len(rows) > 1 else []


def response_sections(result: Result, traces: Sequence[Trace]) -> list[Section]:
    scores = result.scores.get("fitted", {})
    return [
        *_if_drawn(
            "Spike shape",
            "The median spike, with the interquartile range, and its phase plane.",
            spike_figure(traces),
        ),
        *_if_drawn(
            "f-I and I-V",
            "From every stretch in which the stimulus holds a level for about 100 ms or more. The "
            "steady voltage is that of its last quarter, where it has no spikes. Lines join the "
            "means at each level.",
            steps_figure(scores.get("steps") or (), traces[0].stimulus_unit),
        ),
        *_if_drawn(
            "Residuals",
            "The error between spikes. For a model that misses nothing but white noise, the median "
            "is flat at zero and the autocorrelation falls to zero at once. A bend at some voltage "
            "points to a missing or misplaced conductance there.",
            residual_figure(traces),
        ),
    ]


def mechanism_sections(result: Result, traces: Sequence[Trace]) -> list[Section]:
    about = (
        "The currents are inferred, not measured: channels with similar kinetics can stand in for "
        "each other."
    )
    if tables.channels_were_removed(result):
        about += (
            " The cost without a channel is the rise in the fit's cost when that one alone is "
            "removed and the rest are refitted."
        )
    elif result.details.get("channels"):
        about += (
            " A channel is needed only if equally good fits agree on its charge. Of the others, "
            "these data say neither that the cell has them nor that it lacks them."
        )
    gating = (
        "Each gate's own curves; the key gives the power to which its channel raises it. "
        "The recording never reached the shaded voltages, so the curves there are extrapolated."
    )
    if any(channel.uses_calcium for channel in result.model.channels.values()):
        gating += (
            f" Curves against voltage are at {HELD_CALCIUM:g} µM of calcium, and those against "
            f"calcium at {HELD_VOLTAGE:g} mV."
        )
    return [
        Section("Channels", [about], table=tables.channel_table(traces, result)),
        *_if_drawn("Gating", gating, gates_figure(result.model, visited_voltages(result))),
    ]


def parameter_section(result: Result) -> Section:
    key = (
        "Dots place each value between its bounds, on its own linear or log scale, and bars reach "
        "two standard errors to either side. Good means an error within 2 mV or 10% of the value; "
        "undetermined, that the data add little to the bounds."
    )
    figures = [parameters_figure(result)] if result.free else []
    text = [error_note(result), key] if figures else ["No parameter was free."]
    return Section("Parameters", text, figures, tables.parameter_table(result))


def record_sections(result: Result, traces: Sequence[Trace]) -> list[Section]:
    sections = []
    if len(traces) > 1 and (each := result.scores.get("fitted", {}).get("sweeps")):
        text = "Numbered from 0, as in the file."
        sections.append(Section("Sweeps", [text], table=tables.sweep_table(traces, each)))
    if result.history:
        text = "Each stage has a loss of its own, so residuals do not compare between stages."
        sections.append(Section("History", [text], table=tables.history_table(result)))
    return [*sections, Section("Provenance", table=tables.provenance_table(result))]


def visited_voltages(result: Result) -> tuple[float, float] | None:
    rows = [s.voltage for one in result.recordings for s in one.sweeps if s.voltage is not None]
    voltage = np.concatenate([[], *rows])
    voltage = voltage[np.isfinite(voltage)]
    return (voltage.min(), voltage.max()) if len(voltage) else None


def _if_drawn(title: str, text: str, figure: Figure | None) -> list[Section]:
    return [] if figure is None else [Section(title, [text], [figure])]
