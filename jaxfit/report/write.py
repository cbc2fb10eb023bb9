"""The report and the picture that go beside a saved result."""

from pathlib import Path, PurePath
from typing import Any

from jaxfit._files import PathLike, atomic_path
from jaxfit.analysis.scores import score
from jaxfit.report import charge, contents, posterior, voltage_clamp
from jaxfit.report.page import write_page
from jaxfit.report.section import Section
from jaxfit.report.style import png
from jaxfit.report.traces import traces_of
from jaxfit.report.verdict import verdict
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation


def write_report(result: Result, folder: PathLike, prediction: Simulation | None = None) -> Path:
    """Write report.html and fit.png in `folder`, in place of any there. Returns the report's path.

    `prediction`, from `result.predict(recording)`, is added with its scores.

    The page needs no network and runs no script, and shows any file or model name as text. Sweeps
    keep their numbers in the file. A family is drawn whole on one scale: up to 24 sweeps, or 10 if
    they are over 6 s long, evenly chosen beyond that. The sweep drawn in detail has the median
    spike count of those that fire, however well it is fitted, and at most 4 s of it are drawn. The
    zoom takes spikes from the middle of the train, in the held-out part if that has any. Long
    traces are thinned to their local extremes, so no spike is lost or shortened.
    """
    runs, path = result.fitted(), Path(folder) / "report.html"
    predicted, added = _prediction(result, prediction)
    traces = []
    if result.recordings[0].clamp == "voltage":
        first, *others = voltage_clamp.sections(result, runs)
    else:
        traces = traces_of(runs, result.details.get("held_out", ()))
        first = contents.fit_section(result, traces)
        others = contents.response_sections(result, traces)
        others += charge.sections(result, runs)
        others += contents.mechanism_sections(result, traces)
    fitted = result.scores.get("fitted", {})
    sections = [first, *contents.feature_sections("Cell and model", fitted), *added]
    sections += contents.feature_sections("Cell and model, on the other recording", predicted)
    sections += [*contents.score_sections(result, predicted), *others]
    sections += [contents.parameter_section(result)]
    sections += posterior.sections(result, runs)
    sections += contents.record_sections(result, traces)
    drawn = {figure: png(figure) for section in sections for figure in section.figures}
    # Last, since another thread may still be working them out.
    sections = contents.finding_sections(result) + sections
    with atomic_path(Path(folder) / "fit.png") as scratch:
        scratch.write_bytes(drawn[first.figures[0]])
    tone, sentences = verdict(result, predicted)
    warnings = [warning for warning in result.warnings if warning not in sentences]
    write_page(path, _title(result), sentences, sections, tone=tone, warnings=warnings, drawn=drawn)
    return path


def _prediction(result: Result, run: Simulation | None) -> tuple[dict[str, Any], list[Section]]:
    if run is None:
        return {}, []
    recording = run.stimulus
    answered = all(one.voltage is not None and one.current is not None for one in recording.sweeps)
    scores = score(run) if answered else {}
    if recording.clamp == "voltage":
        section = voltage_clamp.prediction_section(run, scores)
    else:
        section = contents.prediction_section(traces_of([run]), recording.source, scores)
    # Scores of a current and of a voltage cannot share a table.
    return scores if recording.clamp == result.recordings[0].clamp else {}, [section]


def _title(result: Result) -> str:
    names = list(
        dict.fromkeys(PurePath(one.source).name for one in result.recordings if one.source)
    )
    files = ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more files"
    return f"Fit of {result.model.name}" + (f" to {files}" if files else "")
