"""Working out a text table's separator, decimal mark and header from a sample of its lines."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.formats.labels import parse_label

_COMMENT_MARKS = ("#", "%", "//", "!")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# None stands for any run of white space. Earlier separators win a tie.
SEPARATORS = ("\t", ";", ",", "|", ":", None)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
_PLAIN = re.compile(
    r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?|inf(?:inity)?)", re.I
)
_GROUPED = {
    ".,": re.compile(r"[-+]?[1-9]\d{0,2}(?:[' ’]\d{3})+(?:[.,]\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' ’]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' ’]\d{3})+(?:,\d*)?"),
}


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    # The decimal mark, or ".," in a file that mixes the two.
    decimal: str

    def split(self, line: str) -> list[str]:
        if self.separator is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])
        else:
            cells = line.split(self.separator)
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is marked as missing, or None if it is text."""
        cell = unicodedata.normalize("NFKC", cell).strip("'").replace("−", "-").replace("–", "-")
        if cell.lower() in _MISSING:
            return np.nan
        if _GROUPED[self.decimal].fullmatch(cell):
            cell = re.sub(rf"[^-+\d{self.decimal}]", "", cell)
        elif self.decimal == "," and "." in cell:
            return None
        cell = cell.replace(self.decimal[-1], ".")
        return float(re.sub("[dD]", "e", cell)) if _PLAIN.fullmatch(cell) else None

    def is_number(self, cell: str) -> bool:
        value = self.number(cell)
        return value is not None and not np.isnan(value)


def is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start.startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(start)


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\u00a0\x0c')


def find_dialect(lines: list[str], separators: Sequence[str | None] = SEPARATORS) -> Dialect:
    """The dialect under which most of the lines are rows of numbers."""
    rows = [line for line in lines if not is_blank(line) and not is_comment(line)]
    dialects = [
        Dialect(separator, decimal)
        for separator in separators
        if separator is None or len(separators) == 1 or any(separator in row for row in rows)
        for decimal in (".", ",", ".,")
    ]
    scores = {dialect: _score(dialect, rows) for dialect in dialects}
    best = max(dialects, key=scores.__getitem__)
    if sum(_is_mostly_numbers(best, row) for row in rows) < 2:
        raise InputError(
            "It has no table of numbers. Check that it is the right file, and complete."
        )
    columns, fractions = Dialect(",", "."), Dialect(None, ",")
    if best.separator in (",", None) and _is_comma_between_digits_only(rows):
        return fractions if _commas_are_decimal(rows) else columns
    if best.decimal == ".,":
        _check_mixed_marks(best, rows)
    # "-65,123" reads as thousands too, but no recording is saved as whole thousands.
    twin = Dialect(best.separator, ",")
    numbers = [cell for row in rows for cell in best.split(row) if best.is_number(cell)]
    if (
        best.decimal == "."
        and scores[twin] == scores[best]
        and not any("." in cell for cell in numbers)
    ):
        return twin if any("," in cell for cell in numbers) else best
    return best


def _check_mixed_marks(dialect: Dialect, rows: list[str]) -> None:
    """Where both marks are in use, "1.404" may as well be 1404, unless its column shows which."""
    for column in zip_longest(*map(dialect.split, rows), fillvalue=""):
        marked = [cell for cell in column if dialect.is_number(cell) and re.search("[.,]", cell)]
        if marked and all(re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
            raise InputError(
                f"It mixes decimal points and commas, so {marked[0]!r} is ambiguous. Save it with "
                "one decimal mark and no thousands separators."
            )


def _is_mostly_numbers(dialect: Dialect, row: str) -> bool:
    cells = [cell for cell in dialect.split(row) if cell]
    return 4 * sum(map(dialect.is_number, cells)) > len(cells)


def _score(dialect: Dialect, rows: list[str]) -> float:
    """The share of the text that lies in cells that are numbers, in rows of the usual width."""
    cells = [dialect.split(row) for row in rows]
    numeric = [[cell for cell in row if dialect.is_number(cell)] for row in cells]
    widths = Counter(len(row) for row, found in zip(cells, numeric, strict=True) if found)
    if not widths:
        return 0.0
    usual = widths.most_common(1)[0][0]
    return sum(
        sum(character.isdigit() for cell in found for character in cell)
        * (1.0 if len(row) == usual else 0.9)
        for row, found in zip(cells, numeric, strict=True)
    )


def _is_comma_between_digits_only(rows: list[str]) -> bool:
    """Whether rows look like "-68,9": one column with a decimal comma, or two of integers."""
    data = [row.strip() for row in rows if re.fullmatch(r"[-+−\d\s,.;eE]*\d[\s,;]*", row)]
    pattern = r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?"
    return any("," in row for row in data) and all(re.fullmatch(pattern, row) for row in data)


def _commas_are_decimal(rows: list[str]) -> bool:
    pairs = [
        match
        for row in rows
        if (match := re.fullmatch(r"\s*([-+]?\d+),(\d+)\s*", row.replace("−", "-")))
    ]
    first = next(index for index, row in enumerate(rows) if re.match(r"\s*[-+−]?\d+(,|$)", row))
    header = Dialect(",", ".").split(rows[first - 1]) if first else []
    if len(header) == 2 and all(parse_label(cell).kind for cell in header):
        return False
    is_mixed = any(re.fullmatch(r"\s*[-+−]?\d+\s*", row) for row in rows[first:])
    if len(header) == 1 and parse_label(header[0]).kind:
        return True
    if is_mixed or len(pairs) < 2 or any(re.match(r"0\d", m[2]) or m[1] == "-0" for m in pairs):
        return True
    whole = np.array([float(match[1]) for match in pairs])
    joined = np.array([float(f"{match[1]}.{match[2]}") for match in pairs])
    if np.all(np.diff(whole) > 0):
        return False
    # Real decimals carry over into the whole part, which makes the joined signal the smoother.
    small = np.abs(np.diff(whole)) <= 1
    if np.sum(np.diff(joined)[small] ** 2) < 0.8 * np.sum(np.diff(whole)[small] ** 2):
        return True
    raise InputError(
        f"A row such as {rows[first].strip()!r} is either two columns or one number with a decimal "
        "comma. Add a header row that names each column."
    )
