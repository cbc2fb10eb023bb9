"""Tables for the terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from jaxfit.cli.console import console, plain

_STYLES = {"good": "green", "loose": "yellow", "undetermined": "red", "at bound": "red"}


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], to: Console = console
) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(plain(heading), no_wrap=index == 0, overflow="fold")
    for row in rows:
        table.add_row(*(plain(cell, _STYLES.get(cell, "")) for cell in row))
    to.print(table)
