"""What a benchmark found: its records, and their summary as JSON, a table and a plot.

- `correct`: whether a trial met its problem's criterion. One that failed or timed out did not.
- `worst_error`, `median_error`: of the free parameters, in percent of the truth.
- `rmse`; `test_rmse`, `test_gamma`: the free run on the fitted recording, and on the held-out one.
- `seconds`: the estimator's time, of which `compile_seconds` went on tracing, compiling or loading
  compiled code.
- `process_seconds`: from the launch of the trial's process to the answer, with imports and the
  making of the data, but not the scoring.
- `gigabytes`: that process's peak memory, or its largest child's. It is not measured on Windows.

The table gives medians over the trials that gave an answer, and the largest memory.
"""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfit._files import PathLike
from jaxfit._parallel import core_count
from jaxfit.benchmarking.jobs import Record
from jaxfit.ensembles.records import write_record, write_table
from jaxfit.fitting.provenance import environment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The scores that every summary has, and their headings. All are medians, except the memory.
_HEADINGS = {
    "worst_error": "Worst parameter (%)",
    "median_error": "Median parameter (%)",
    "rmse": "RMSE",
    "test_rmse": "Held-out RMSE",
    "test_gamma": "Held-out Γ",
    "seconds": "Fit (s)",
    "compile_seconds": "Of it compiling (s)",
    "process_seconds": "Process (s)",
    "gigabytes": "Peak GB",
}
_COUNTS = ("problem", "estimator", "trials", "correct", "unfinished")
_NOT_TABLED = {"seed", "correct", "jobs_at_once"}


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    # One for each trial and each study.
    records: tuple[Record, ...]
    settings: Mapping[str, Any]

    @property
    def trials(self) -> list[Record]:
        return [record for record in self.records if "problem" in record]

    @property
    def studies(self) -> list[Record]:
        return [record for record in self.records if "study" in record]

    @property
    def summary(self) -> list[Record]:
        """A row for each problem and estimator."""
        groups: dict[tuple[str, str], list[Record]] = {}
        for trial in self.trials:
            groups.setdefault((trial["problem"], trial["estimator"]), []).append(trial)
        return [_summarize(group) for group in groups.values()]

    def plot(self) -> "Figure":
        """Each trial's error against its time, with a panel for each problem."""
        from jaxfit.report.benchmark import benchmark_figure

        return benchmark_figure(self.trials)

    def to_dict(self) -> dict[str, Any]:
        settings = {**self.settings, **environment(), "cores": core_count()}
        parts = {"summary": self.summary, "trials": self.trials, "studies": self.studies}
        return {"settings": settings, **parts}

    def save(self, directory: PathLike) -> None:
        """Write benchmark.json and, if there were trials, benchmark.csv and benchmark.png."""
        from jaxfit.report.style import write_png

        folder = Path(directory)
        write_record(folder / "benchmark.json", self.to_dict())
        if summary := self.summary:
            write_table(folder / "benchmark.csv", summary, _columns(summary))
            write_png(folder / "benchmark.png", self.plot())

    def __str__(self) -> str:
        """Markdown tables."""
        parts = [_markdown(_worded(self.summary))] if self.trials else []
        for study in self.studies:
            if study["status"] != "done":
                parts.append(f"{study['study']} {study['status']}. {study['message']}")
                continue
            memory = f", {study['gigabytes']:.2f} GB" if study.get("gigabytes") else ""
            seconds = study.get("process_seconds", study["seconds"])
            parts.append(f"{study['study']}: {seconds:.1f} s{memory}")
            parts += [_markdown(list(rows)) for _, rows in itertools.groupby(study["rows"], list)]
        if any(record["jobs_at_once"] > 1 for record in self.records):
            parts.append("Jobs ran side by side, so these times are not those of an idle machine.")
        return "\n\n".join(parts)

    __repr__ = __str__


def _summarize(trials: Sequence[Record]) -> Record:
    row: Record = {
        "problem": trials[0]["problem"],
        "estimator": trials[0]["estimator"],
        "trials": len(trials),
        "correct": sum(trial["correct"] for trial in trials),
        "unfinished": sum("seconds" not in trial for trial in trials),
    }
    for key in [key for key in _columns([_HEADINGS, *trials]) if key not in _NOT_TABLED]:
        if values := [trial[key] for trial in trials if isinstance(trial.get(key), int | float)]:
            row[key] = max(values) if key == "gigabytes" else statistics.median(values)
    return row


def _worded(summary: Sequence[Record]) -> list[Record]:
    scores = [
        key
        for key in _columns([_HEADINGS, *summary])
        if key not in _COUNTS and any(key in row for row in summary)
    ]
    return [
        {
            "Problem": row["problem"],
            "Estimator": row["estimator"],
            "Correct": f"{row['correct']} of {row['trials']}"
            + f" ({row['unfinished']} unfinished)" * (row["unfinished"] > 0),
            **{_HEADINGS.get(key, key): row.get(key) for key in scores},
        }
        for row in summary
    ]


def _columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def _markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = _columns(rows)
    cells = [list(map(_cell, columns)), *([_cell(row.get(key)) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def _cell(value: Any) -> str:
    if isinstance(value, float) and math.isfinite(value):
        return f"{float(f'{value:.3g}'):g}"
    return "" if value is None else " ".join(str(value).replace("|", r"\|").split())
