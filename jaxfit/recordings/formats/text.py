"""Tables saved as text, and Axon Text Format.

- Encodings: UTF-8, -16 and -32, with or without a byte-order mark (UTF-32 needs one); legacy code
  pages, with a warning if a name depends on the guess.
- Separators: comma, semicolon, tab, bar, colon or spaces. Cells may be quoted.
- Numbers: a decimal point or comma, thousands separators, exponents.
- Skipped: title rows, empty rows, comments (`#`, `%`, `//`, `!`), a footer, row numbers and columns
  of words.
- Headings: `Time (s)`, `Vm [mV]`, `I_pA` or `mv_0`, in any case; a row of units beneath the names;
  names or units on a line each; a separator after every letter.
- Sweeps: numbered columns, a `sweep` column, or time that starts again. Lengths may differ.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Series
from jaxfit.recordings.decoding import decode_file, decode_head, read_text
from jaxfit.recordings.formats.dialect import (
    SEPARATORS,
    Dialect,
    find_dialect,
    is_blank,
    is_comment,
)
from jaxfit.recordings.formats.headers import Layout, find_layout
from jaxfit.recordings.formats.labels import parse_label
from jaxfit.recordings.formats.tables import Column, to_series
from jaxfit.recordings.limits import check_sweeps, check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Samples

_HEAD_LINES = 1000
# Text is parsed in pieces of this many characters, which bounds the memory beside the result.
_PIECE = 1 << 19


def read(path: Path, options: Options) -> list[Series]:
    _check_size(path)
    notes: list[str] = []
    decoded = decode_file(path)
    series = to_series(parse_table(decoded.text, notes), options)
    doubt = decoded.doubt(each.name for each in series.channels if each.quantity)
    series.warnings += [*notes, doubt] if doubt else notes
    return [series]


def read_atf(path: Path, options: Options) -> list[Series]:
    # pyabf's ATF reader rounds to float32, shuffles the channel names and ignores the encoding.
    _check_size(path)
    text = read_text(path)
    records = int(re.split(r"[\s,]+", text[:200])[2])
    *preamble, table = text.split("\n", 2 + records)
    columns = parse_table("\n" * len(preamble) + table, [])
    for line in preamble:
        names = Dialect("\t" if "\t" in line else ",", ".").split(line)
        if names[0].startswith("Signals="):
            for column, name in zip(columns[1:], names[1:], strict=False):
                column.channel = name
    return [to_series(columns, options)]


def _check_size(path: Path) -> None:
    """Estimate the number of values from the middle of the file, without reading it all."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(size // 8 * 4)
        middle = file.read(16384)
    count = len(re.findall(r"[-+.\d]+(?:[eE][-+]?\d+)?", decode_head(middle)))
    # A decimal comma counts a value twice, so commas count only where they must be separators.
    is_certain = b"." in middle or b"," not in middle
    check_values(0.9 * count * size / max(len(middle), 1) / (1 if is_certain else 2))


def parse_table(
    text: str, notes: list[str], separators: Sequence[str | None] = SEPARATORS
) -> list[Column]:
    """The columns of numbers in a text, with their headings."""
    text = _with_samples_in_rows(text)
    head = _first_lines(text)
    check_sweeps(max((len(re.findall(r"[-+.\w]+", line)) // 4 for line in head), default=0))
    dialect = find_dialect(_sample(text, head), separators)
    layout = find_layout(head, dialect)
    check_values(text.count("\n") * (len(layout.headings) - len(layout.text_columns)))
    rows = _Rows(dialect, layout)
    start, number = sum(len(line) + 1 for line in head[: layout.first]), layout.first + 1
    blocks = []
    for piece in _pieces(text, start):
        blocks.append(rows.parse(piece, number))
        number += piece.count("\n")
    _check_last_line(text, dialect)
    if rows.footer and sum(map(len, blocks)) < 2:
        raise _bad_line(*rows.footer, "does not begin with a plain number")
    if rows.footer:
        notes.append(f"The text from line {rows.footer[0]} on is not data, and was skipped.")
    return [
        Column(
            layout.headings[index], np.concatenate([b[:, at] for b in blocks]), layout.units[index]
        )
        for at, index in enumerate(rows.kept)
    ]


def _with_samples_in_rows(text: str) -> str:
    """Turn a file with one long line per signal, as MATLAB writes a row vector, on its side."""
    if text.count("\n") > 100 or len(text) < 1000:
        return text
    lines = [line for line in text.split("\n") if not is_blank(line) and not is_comment(line)]
    longest = max(lines, key=len, default="")
    separator = next((mark for mark in ("\t", ";", ",") if mark in longest), None)
    rows = [line.split(separator) for line in lines]
    width = max(map(len, rows), default=0)
    if width < 200:
        return text
    # Short lines are titles.
    signals = [row for row in rows if len(row) >= 50]
    return "".join("\t".join(cells) + "\n" for cells in zip_longest(*signals, fillvalue=""))


def _first_lines(text: str) -> list[str]:
    """Enough whole lines to get past any preamble; fewer where the rows are very wide."""
    lines = text[: 8 * _PIECE].split("\n", _HEAD_LINES)
    lines = lines[:-1] if len(lines) > _HEAD_LINES or len(text) > 8 * _PIECE else lines
    enough = np.searchsorted(np.cumsum([len(line) for line in lines]), 60_000)
    return lines[: max(int(enough), 60)]


def _sample(text: str, head: list[str]) -> list[str]:
    """Lines from the start, middle and end, since the first rows may all be whole numbers."""
    if len(text) < 12_000:
        return text.split("\n")
    middle, end = (
        text[at : at + 3000].split("\n")[1:-1] for at in (len(text) // 2, len(text) - 3000)
    )
    return head[: max(len(middle), 20)] + middle + end


def _pieces(text: str, start: int) -> Iterator[str]:
    while start < len(text):
        stop = text.find("\n", start + _PIECE) + 1 or len(text)
        yield text[start:stop]
        start = stop


class _Rows:
    """Parses rows of data: with NumPy where they are regular, and else cell by cell."""

    def __init__(self, dialect: Dialect, layout: Layout) -> None:
        self.dialect, self.layout = dialect, layout
        kinds = [parse_label(heading).kind for heading in layout.headings]
        self.kept = [
            index
            for index, kind in enumerate(kinds)
            if index not in layout.text_columns or kind == "sweep"
        ]
        # The number and content of the first line of words among the data.
        self.footer: tuple[int, str] | None = None
        self._sweep_names: dict[str, float] = {}

    def parse(self, piece: str, first_number: int) -> Samples:
        block = None if self.footer else self._parse_regular(piece)
        if block is not None:
            return block
        lines = enumerate(piece.split("\n"), first_number)
        rows = [row for number, line in lines if (row := self._parse_line(line, number))]
        return np.array(rows, dtype=np.float64).reshape(-1, len(self.kept))

    def _parse_regular(self, piece: str) -> Samples | None:
        separator = self.dialect.separator
        if "," in self.dialect.decimal:
            if separator == "," or ("." in piece and self.dialect.decimal == ","):
                return None
            piece = piece.replace(",", ".")
        if self.layout.text_columns & set(self.kept) or not piece.strip():
            return None
        ignored: dict[Any, Any] = dict.fromkeys(self.layout.text_columns, len)
        try:
            block = np.loadtxt(
                piece.split("\n"),
                delimiter=separator,
                comments=None,
                quotechar='"',
                converters=ignored or None,
                ndmin=2,
            )
        except (ValueError, IndexError):
            return None
        return block[:, self.kept] if block.shape[1] == len(self.layout.headings) else None

    def _parse_line(self, line: str, number: int) -> list[float] | None:
        if is_blank(line) or is_comment(line):
            return None
        cells = self.dialect.split(re.sub(r"\s+#(?!N/A).*", "", line))
        width = len(self.layout.headings)
        padded = cells + [""] * (width - len(cells))
        values = [self._value(padded[index], index) for index in self.kept]
        if values[0] is None:
            # Sweeps saved one below the other repeat the header, or have a title each.
            first = self.kept[0]
            repeats = padded[first] in (self.layout.headings[first], self.layout.units[first])
            self.footer = None if repeats else self.footer or (number, line)
            return None
        if self.footer:
            raise _bad_line(*self.footer, "does not begin with a plain number")
        if None in values:
            index = self.kept[values.index(None)]
            where = self.layout.headings[index] or f"column {index}"
            raise _bad_line(
                number, line, f"has {padded[index][:40]!r} where {where} needs a number"
            )
        if any(cells[width:]) or (self.dialect.separator is None and len(cells) <= self.kept[-1]):
            raise _bad_line(number, line, f"has {len(cells)} values where the others have {width}")
        return [value for value in values if value is not None]

    def _value(self, cell: str, index: int) -> float | None:
        if index in self.layout.text_columns and cell:
            return self._sweep_names.setdefault(cell, float(len(self._sweep_names)))
        return self.dialect.number(cell)


def _bad_line(number: int, line: str, problem: str) -> InputError:
    return InputError(
        f"Line {number:,} ({line.strip()[:60]!r}) {problem}. Correct it, or put # in front of it."
    )


def _check_last_line(text: str, dialect: Dialect) -> None:
    """Refuse a file that stops in the middle of a row, or of a number."""
    lines = text[-_PIECE:].rsplit("\n", 2)
    if len(lines) < 3 or is_blank(lines[2]) or is_comment(lines[2]):
        return
    previous, last = dialect.split(lines[1]), dialect.split(lines[2])
    if not previous or dialect.number(last[0]) is None:
        return
    full, cut = dialect.number(previous[-1]), dialect.number(last[-1])
    lost_digits = previous[-1].startswith(last[-1]) and 0 < 5 * abs(cut or 0) < abs(full or 0)
    # "-6.5e+01" is how a fixed format writes every number; "-6.5" is part of one.
    is_fixed = re.fullmatch(r"[-+]?\d[.,]\d+[eE][-+]0[0-3]", previous[-1])
    lost_digits |= bool(is_fixed) and not re.search(r"[eE][-+]\d\d", last[-1])
    if len(last) < len([cell for cell in previous if cell]) or lost_digits:
        raise InputError(
            f"It stops in the middle of its last row ({lines[2][:60]!r}), so it is probably "
            "truncated. Copy it again, or delete that row."
        )
