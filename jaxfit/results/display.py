"""A result as text, and as HTML for notebooks."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxfit.results.feature_text import feature_rows
from jaxfit.results.findings import finding_rows

HEADINGS = ("Parameter", "Value", "Std. error", "Unit", "Bounds", "Trust")
_SCORES = {
    "spikes_recorded": "Spikes recorded",
    "spikes_predicted": "Spikes of the model",
    "gamma": "Coincidence factor Γ (±4 ms)",
    "reliability": "Γ between the cell's repeats",
    "gamma_over_reliability": "Γ over that",
    "subthreshold_rmse": "Subthreshold RMSE (mV)",
    "subthreshold_sd": "Subthreshold SD of the data (mV)",
    "rmse": "RMSE of all samples ({})",
    "normalized_rmse": "RMSE over the data's range",
    "sd": "SD of the data ({})",
    "noise": "Noise in the data ({})",
}
_COLOURS = {
    **dict.fromkeys(("converged", "good", "within"), "#2e9e5b"),
    **dict.fromkeys(("interrupted", "loose"), "#c08a00"),
    **dict.fromkeys(("not_converged", "undetermined", "at bound", "misses"), "#e0483c"),
}
# A notebook folds away a table of more parameters than this.
_UNFOLDED = 45


def parameter_rows(result: Any) -> list[tuple[str, ...]]:
    """One row of text for each parameter, under `HEADINGS`."""
    return [
        (
            name,
            _rounded(one.value, one.stderr),
            "" if one.stderr is None else _digits(one.stderr, 2),
            one.unit,
            " to ".join(_digits(bound, 3) for bound in one.bounds) if one.free else "",
            one.trust,
        )
        for name, one in result.parameters.items()
    ]


def headline(result: Any) -> str:
    status = result.status.replace("_", " ")
    return f"{result.model.name} by {result.method}: {status}. {result.message}"


def bound_warning(names: Sequence[str]) -> str:
    return (
        f"At a bound: {', '.join(names)}. Widen them with --bounds if that is "
        "plausible; otherwise they are making up for something that the model lacks."
    )


def as_text(result: Any) -> str:
    lines = [headline(result), *(f"Warning: {warning}" for warning in result.warnings)]
    for rows in filter(None, (finding_rows(result.findings), [HEADINGS, *parameter_rows(result)])):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    return "\n".join(lines)


def errors_are_lower_bounds(result: Any) -> bool:
    """Earlier releases took an approximate model's errors from the curvature at one minimum."""
    approximate = result.details.get("route") == "predictive" and result.covariance is not None
    return approximate and "independent_fits" not in result.details


def score_rows(result: Any, predicted: Mapping[str, Any] | None = None) -> list[tuple[str, ...]]:
    """Headings, then each known score: on the fitted data, the held-out part and a prediction."""
    given = {
        "Fitted data": result.scores.get("fitted"),
        "Held out": result.scores.get("held_out"),
        "Other recording": predicted,
    }
    columns = {heading: scores for heading, scores in given.items() if scores}
    unit = result.recordings[0].current_unit if _voltage_clamp(result) else "mV"
    rows = [
        (label.format(unit), *(cell(scores.get(key)) for scores in columns.values()))
        for key, label in _SCORES.items()
    ]
    return [("Score", *columns), *(row for row in rows if any(row[1:]))]


def cell(value: Any) -> str:
    """Any plain value, briefly. What is unknown is blank."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return _digits(value, 3) if isinstance(value, float) else str(value)


def as_html(result: Any) -> str:
    """Colours are set only where they suit light and dark themes alike."""
    rows, scores = parameter_rows(result), score_rows(result)
    features = feature_rows(result.scores.get("fitted", {}))
    free = [row for row in rows if row[-1] != "fixed"]
    fixed = [row for row in rows if row[-1] == "fixed"]
    warnings = "".join(f"<li>{html.escape(warning)}</li>" for warning in result.warnings)
    lower_bounds = errors_are_lower_bounds(result)
    parts = [
        f'<div style="border-left: 4px solid {_COLOURS[result.status]}; padding-left: 12px">',
        f"<p><strong>{html.escape(headline(result))}</strong></p>",
        f"<ul>{warnings}</ul>" * bool(warnings),
        "</div>",
        *map(_table, filter(None, (finding_rows(result.findings), features))),
        _table(scores) * (len(scores) > 1),
        f"<details{' open' * (len(free) <= _UNFOLDED)}>",
        f"<summary>{len(free)} fitted parameter{'s' * (len(free) != 1)}</summary>",
        "<p>The model is approximate, so the errors are lower bounds.</p>" * lower_bounds,
        f"{_table([HEADINGS, *free])}</details>",
    ]
    if fixed:
        table = _table([(name, value, unit) for name, value, _, unit, *_ in (HEADINGS, *fixed)])
        parts.append(f"<details><summary>{len(fixed)} fixed</summary>{table}</details>")
    return "".join(parts)


def _table(rows: Sequence[Sequence[str]]) -> str:
    def element(tag: str, text: str, column: int) -> str:
        look = f"text-align: {'right' if column else 'left'}; padding: 2px 10px"
        look += f"; color: {_COLOURS[text]}" if text in _COLOURS else ""
        return f'<{tag} style="{look}">{html.escape(text)}</{tag}>'

    head, *body = (
        f"<tr>{''.join(element('td' if i else 'th', text, j) for j, text in enumerate(row))}</tr>"
        for i, row in enumerate(rows)
    )
    return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"


def _voltage_clamp(result: Any) -> bool:
    return bool(result.recordings) and result.recordings[0].clamp == "voltage"


def _rounded(value: float, stderr: float | None) -> str:
    """As many digits as the standard error supports, from 3 to 7."""
    digits = 5
    if stderr and value and math.isfinite(stderr):
        digits = min(7, max(3, 2 + math.floor(math.log10(abs(value) / stderr))))
    return _digits(value, digits)


def _digits(value: float, count: int) -> str:
    """1200, where the g format would give 1.2e+03."""
    return f"{float(f'{value:.{count}g}'):.7g}"
