"""The overview of a batch of cells."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.report.ensemble import histograms
from jaxfit.report.page import write_page
from jaxfit.report.section import Section

Rows = Sequence[Mapping[str, Any]]


def headline(rows: Rows) -> str:
    count = sum(row["status"] == "converged" for row in rows)
    return f"{count} of {len(rows)} cell{'s' * (len(rows) > 1)} converged."


def write_batch_report(rows: Rows, path: Path) -> None:
    def number(value: Any) -> str:
        return f"{value:.3g}" if _is_number(value) else "–"

    table = [["Cell", "Status", "RMSE", "Γ", "Message"]]
    for row in rows:
        scores = (number(row.get(name)) for name in ("rmse", "gamma"))
        table.append([row["cell"], row["status"].replace("_", " "), *scores, row["message"]])
    note = "Each cell's own report is in cells/NAME/report.html; cells.csv holds every number."
    sections = [Section("Cells", [note], table=table)]
    good = [row for row in rows if row["status"] == "converged"]
    if len(good) > 1:
        fitted = [key.removesuffix("_stderr") for key in good[0] if key.endswith("_stderr")]
        names = [name for name in fitted if all(_is_number(row.get(name)) for row in good)]
        if names:
            figure = histograms(names, np.array([[row[name] for name in names] for row in good]))
            note = "Parameters and charge per spike, over the cells that converged."
            sections.append(Section("Across cells", [note], [figure]))
    everything = len(good) == len(rows)
    write_page(path, "Batch", [headline(rows)], sections, tone="good" if everything else "doubtful")


def _is_number(value: Any) -> bool:
    return isinstance(value, float) and math.isfinite(value)
