"""A result as text, and as HTML for notebooks."""

import html
import math
from typing import Any

HEADINGS = ("Parameter", "Value", "Std. error", "Unit", "Bounds", "Trust")


def parameter_rows(result: Any) -> list[tuple[str, ...]]:
    """One row of text for each parameter, under `HEADINGS`."""
    return [
        (
            name,
            _rounded(one.value, one.stderr),
            "" if one.stderr is None else f"{one.stderr:.2g}",
            one.unit,
            f"{one.bounds[0]:.3g} to {one.bounds[1]:.3g}" if one.free else "",
            one.trust,
        )
        for name, one in result.parameters.items()
    ]


def headline(result: Any) -> str:
    status = result.status.replace("_", " ")
    return f"{result.model.name} by {result.method}: {status}. {result.message}"


def as_text(result: Any) -> str:
    rows = [HEADINGS, *parameter_rows(result)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([headline(result), *(f"Warning: {w}" for w in result.warnings), "", *lines])


def as_html(result: Any) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    warnings = "".join(f"<li>{html.escape(warning)}</li>" for warning in result.warnings)
    body = "".join(row(cells, "td") for cells in parameter_rows(result))
    return (
        f"<p><strong>{html.escape(headline(result))}</strong></p><ul>{warnings}</ul>"
        f"<table><thead>{row(HEADINGS, 'th')}</thead><tbody>{body}</tbody></table>"
    )


def _rounded(value: float, stderr: float | None) -> str:
    """As many digits as the standard error supports, from 3 to 7."""
    digits = 5
    if stderr and value and math.isfinite(stderr):
        digits = min(7, max(3, 2 + math.floor(math.log10(abs(value) / stderr))))
    return f"{float(f'{value:.{digits}g}'):.7g}"
