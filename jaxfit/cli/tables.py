"""Tables for the terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from jaxfit.cli.console import console, plain

_STYLES = {
    **dict.fromkeys(("good", "within"), "green"),
    "loose": "yellow",
    **dict.fromkeys(("undetermined", "at bound", "misses"), "red"),
}


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], to: Console = console
) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(plain(heading), no_wrap=index == 0, overflow="fold")
    for row in rows:
        table.add_row(*(plain(cell, _STYLES.get(cell, "")) for cell in row))
    to.print(table)


def print_features(scores: Mapping[str, Any]) -> None:
    """The cell beside the model, where the scores have that."""
    from jaxfit.results.feature_text import feature_rows

    if rows := feature_rows(scores):
        print_table(rows[0], rows[1:])


def print_findings(findings: Mapping[str, Any]) -> None:
    from jaxfit.results.findings import finding_rows

    if rows := finding_rows(findings):
        print_table(rows[0], rows[1:])
