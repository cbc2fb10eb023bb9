"""The overview of a batch of cells."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.analysis.groups import GroupDifference
from jaxfit.ensembles.batch import compare_groups
from jaxfit.report import style
from jaxfit.report.ensemble import histograms
from jaxfit.report.page import write_page
from jaxfit.report.section import Section
from jaxfit.results.feature_text import feature_label, feature_value
from jaxfit.results.findings import LABELS, Finding, findings_in, numbers

Rows = Sequence[Mapping[str, Any]]
_FINDINGS_ACROSS = 5
_FEATURE_TABLES = {
    "Below threshold": ("rest", "input_resistance", "sag"),
    "Firing": ("rheobase", "latency", "adaptation", "fi_slope", "max_rate"),
    "Spike shape": ("threshold", "peak", "trough", "width"),
}


def headline(rows: Rows) -> str:
    count = sum(row["status"] == "converged" for row in rows)
    return f"{count} of {len(rows)} cell{'s' * (len(rows) > 1)} converged."


def write_batch_report(rows: Rows, path: Path) -> None:
    def number(value: Any) -> str:
        return f"{value:.3g}" if _is_number(value) else "–"

    table = [["Cell", "Status", "RMSE", "Γ", "Message"]]
    for row in rows:
        scores = (number(row.get(name)) for name in ("rmse", "gamma"))
        message = f"{row['message']} {row.get('unusual', '')}".strip()
        table.append([row["cell"], row["status"].replace("_", " "), *scores, message])
    note = "Each cell's own report is in cells/NAME/report.html; cells.csv holds every number."
    differences = compare_groups(rows)
    sections = [*_group_sections(differences), *_finding_sections(rows)]
    sections += [Section("Cells", [note], table=table), *_feature_sections(rows)]
    good = [row for row in rows if row["status"] == "converged"]
    if len(good) > 1:
        fitted = [key.removesuffix("_stderr") for key in good[0] if key.endswith("_stderr")]
        names = [name for name in fitted if all(_is_number(row.get(name)) for row in good)]
        if names:
            figure = histograms(names, np.array([[row[name] for name in names] for row in good]))
            note = "Parameters and charge per spike, over the cells that converged."
            sections.append(Section("Across cells", [note], [figure]))
    verdict = [headline(rows), *group_sentences(differences)]
    write_page(
        path, "Batch", verdict, sections, tone="doubtful" if len(good) < len(rows) else "good"
    )


def group_sentences(differences: Sequence[GroupDifference]) -> list[str]:
    shown = [
        f"{LABELS[one.finding]} is {one.verdict} in {one.group} than in {one.reference}: "
        f"{_signed(one.difference)} {one.difference_unit} "
        f"({_signed(one.low)} to {_signed(one.high)})."
        for one in differences
        if one.verdict != "not shown"
    ]
    return shown or ["No finding is shown to differ between the groups."] * bool(differences)


def _group_sections(differences: Sequence[GroupDifference]) -> list[Section]:
    text = (
        "Each cell is one unit. Means are geometric, except of voltages. The intervals (Welch's, "
        "with Bonferroni's correction) hold together at 95% for all comparisons by one label."
    )
    tables: dict[str, list[list[str]]] = {}
    for one in differences:
        headings = ["Finding", one.reference, one.group, "Cells", "Difference", "Interval", ""]
        title = f"By {one.label}: {one.group} against {one.reference}"
        tables.setdefault(title, [headings]).append(
            [
                f"{LABELS[one.finding]} ({style.unit(one.unit)})",
                *map(style.rounded, (one.reference_mean, one.group_mean)),
                f"{one.reference_cells}, {one.group_cells}",
                f"{_signed(one.difference)} {one.difference_unit}",
                f"{_signed(one.low)} to {_signed(one.high)}",
                one.verdict,
            ]
        )
    return [Section(title, [text], table=table) for title, table in tables.items()]


def _finding_sections(rows: Rows) -> list[Section]:
    cells = {row["cell"]: found for row in rows if (found := findings_in(row))}
    known = {(name, one.unit) for found in cells.values() for name, one in found.items()}
    columns = [key for name in LABELS for key in sorted(known) if key[0] == name]

    def shown(finding: Finding | None, unit: str) -> str:
        return "{} ({})".format(*numbers(finding)) if finding and finding.unit == unit else "–"

    return [
        Section(
            "Findings, with 95% intervals" + ", continued" * bool(first),
            table=[["Cell", *(f"{LABELS[name]} ({style.unit(unit)})" for name, unit in part)]]
            + [
                [cell, *(shown(found.get(name), unit) for name, unit in part)]
                for cell, found in cells.items()
            ],
        )
        for first in range(0, len(columns), _FINDINGS_ACROSS)
        for part in [columns[first : first + _FINDINGS_ACROSS]]
    ]


def _feature_sections(rows: Rows) -> list[Section]:
    """Cells whose currents are in different units cannot share headings."""
    units = dict.fromkeys(row["current_unit"] for row in rows if "rest_recorded" in row)
    return [
        Section(
            title + f", currents in {unit}" * (len(units) > 1),
            table=_feature_table([r for r in rows if r.get("current_unit") == unit], names, unit),
        )
        for title, names in _FEATURE_TABLES.items()
        for unit in units
    ]


def _feature_table(rows: Rows, names: Sequence[str], unit: str) -> list[list[str]]:
    def shown(row: Mapping[str, Any], name: str, source: str) -> str:
        value = row.get(f"{name}_{source}")
        if name == "rheobase" and row[f"rheobase_low_{source}"] is not None:
            value = {end: row[f"rheobase_{end}_{source}"] for end in ("low", "high")}
        return feature_value(name, value, unit)

    return [["Cell", "", *(feature_label(name, unit) for name in names)]] + [
        [row["cell"] * (label == "cell"), label, *(shown(row, name, source) for name in names)]
        for row in rows
        for source, label in (("recorded", "cell"), ("predicted", "model"))
    ]


def _signed(value: float) -> str:
    """Three digits, with no exponent at everyday sizes."""
    return f"{float(f'{value:.3g}'):+g}"


def _is_number(value: Any) -> bool:
    return isinstance(value, float) and math.isfinite(value)
