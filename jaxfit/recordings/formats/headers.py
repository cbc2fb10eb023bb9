"""Finding where a table's data begin, and which of the rows above name its columns."""

import re
from collections import Counter
from dataclasses import dataclass

from jaxfit.errors import InputError
from jaxfit.recordings.formats.dialect import Dialect, is_blank, is_comment
from jaxfit.recordings.formats.labels import parse_label
from jaxfit.recordings.units import find_unit


@dataclass(frozen=True)
class Layout:
    # The index of the first line of data.
    first: int
    headings: list[str]
    units: list[str]
    # The columns that hold words, such as a cell's name or notes.
    text_columns: frozenset[int]


def find_layout(lines: list[str], dialect: Dialect) -> Layout:
    """Read the layout from a file's first lines."""
    rows = {
        index: dialect.split(line)
        for index, line in enumerate(lines)
        if not is_blank(line) and not is_comment(line)
    }
    patterns = {
        index: tuple(column for column, cell in enumerate(row) if dialect.is_number(cell))
        for index, row in rows.items()
    }
    # Long preambles of "name, value" rows have numbers too, so go by the last rows examined.
    recent = [index for index, pattern in patterns.items() if pattern][-200:]
    if not recent:
        raise InputError(f"Its first {len(lines):,} lines hold no numbers. Delete the preamble.")
    usual = Counter(patterns[index] for index in reversed(recent)).most_common(1)[0][0]
    first = _first_data_row(rows, usual, dialect)
    data = [row for index, row in rows.items() if index >= first and patterns[index]]
    width = Counter(len(row) for row in data).most_common(1)[0][0]
    width = max(width, len(rows[first]))
    numbers = Counter(column for index in rows if index >= first for column in patterns[index])
    words = Counter(
        column for row in data for column, cell in enumerate(row) if dialect.number(cell) is None
    )
    filled = max(usual + patterns[first]) + 1
    preamble = [_unspelled(line, width) for line in lines[:first]]
    headings, units = _one_to_a_line(preamble, filled) or _find_header(
        preamble, dialect, filled, width
    )
    if not headings and len(usual) < filled:
        # Doubled tabs in the data leave empty columns that the header does not have.
        packed = _find_header(preamble, dialect, len(usual), len(usual))
        spread = (dict(zip(usual, cells, strict=False)) for cells in packed)
        headings, units = ([row.get(column, "") for column in range(filled)] for row in spread)
    width = max(width, len(headings))
    headings, units = (cells + [""] * (width - len(cells)) for cells in (headings, units))
    text_columns = frozenset(
        column
        for column in range(width)
        if numbers[column] <= words[column]
        and parse_label(headings[column]).kind in (None, "sweep")
    )
    return Layout(first, headings, units, text_columns)


def _first_data_row(rows: dict[int, list[str]], usual: tuple[int, ...], dialect: Dialect) -> int:
    def is_data(row: list[str]) -> bool:
        # Lenient, so that a bad cell in the first row is reported and not taken for a heading.
        cells = [row[column] for column in usual if column < len(row)]
        known = [cell for cell in cells if dialect.number(cell) is not None]
        leads = bool(cells) and cells[0] != "" and dialect.number(cells[0]) is not None
        if not leads or not any(map(dialect.is_number, cells)):
            return len(usual) == 1 and leads and cells[0].lower() == "nan"
        return 2 * len(known) > len(usual) or (len(known) == 1 and len(cells) == len(usual) == 2)

    indices = list(rows)
    flags = [is_data(rows[index]) for index in indices]
    for position, index in enumerate(indices):
        # A number among the title rows is followed by the header before any run of data.
        following = zip(indices[position + 1 : position + 30], flags[position + 1 :], strict=False)
        is_title = not all(flags[position : position + 3]) and any(
            not flag and any(parse_label(cell).kind for cell in rows[later])
            for later, flag in following
        )
        if flags[position] and not is_title:
            # A row that is numbers but for a misprint in its first cell is data, not a header.
            header, above = (
                ([], []) if position < 2 else (rows[i] for i in indices[position - 2 : position])
            )
            is_misprinted = (
                len(header) == len(above) == len(rows[index]) > 1
                and all(map(dialect.is_number, above[1:]))
                and not parse_label(above[0]).kind
                and parse_label(header[0]).kind is not None
            )
            return indices[position - 1] if is_misprinted else index
    raise InputError("It has no rows of numbers. Check that this is the right file.")


def _unspelled(line: str, width: int) -> str:
    """A header that was written as a row of its letters, "t,i,m,e,,,V", as it was meant."""
    for mark in ",;\t| ":
        letters = line.replace(f'"{mark}"', mark).replace('""""', '"')
        is_spelled = len(letters) > 2 * width + 1 and set(letters[1::2]) == {mark}
        if is_spelled and sum(map(str.isalpha, letters[::2])) > width:
            return letters[::2]
    return line


def _one_to_a_line(preamble: list[str], filled: int) -> tuple[list[str], list[str]] | None:
    """Headings or units that stand above the data on a line each, or names and units both."""
    lines = [line.strip(' \t,;"#') for line in preamble[-4 * filled :] if not is_blank(line)]
    last, both = lines[-filled:], lines[-2 * filled :]
    if filled < 2 or len(last) < filled or any(re.search(r"[,;\t]", line) for line in last):
        return None

    def are_units(cells: list[str]) -> bool:
        return all(find_unit(cell.strip("()[]")) for cell in cells)

    def bare(cells: list[str]) -> list[str]:
        return [cell.strip("()[]") for cell in cells]

    if len(both) == 2 * filled:
        for names, units in ((both[:filled], last), (both[::2], both[1::2])):
            if are_units(units) and all(parse_label(name).kind for name in names):
                return names, bare(units)
    if are_units(last):
        return [""] * filled, bare(last)
    # A title names no quantity, and a header row names several.
    is_single = all(len(re.sub(r"[(\[].*", "", line).split()) <= 2 for line in last)
    kinds = [parse_label(line).kind for line in last]
    return (last, []) if is_single and all(kinds) and len(set(kinds)) > 1 else None


def _find_header(
    preamble: list[str], dialect: Dialect, filled: int, width: int
) -> tuple[list[str], list[str]]:
    """The nearest row above the data that names quantities, and its units row if it has one."""
    fitting = [
        (cells, is_comment(line))
        for line in preamble[-50:]
        if not is_blank(line) and (cells := _split_header(line, dialect, filled, width))
    ]
    for position in reversed(range(len(fitting))):
        cells = fitting[position][0]
        if _is_units_row(cells):
            above = fitting[position - 1][0] if position else []
            names = above if any(above) and len(above) >= filled else [""] * len(cells)
            return names, [cell.strip("()[] -") for cell in cells]
        if any(parse_label(cell).kind or parse_label(cell).level for cell in cells):
            return cells, []
    plain = [cells for cells, commented in fitting if not commented and any(cells[1:] or cells)]
    return (plain[-1] if plain else []), []


def _split_header(line: str, dialect: Dialect, filled: int, width: int) -> list[str]:
    """The row's cells, if there is one for each column. It need not use the data's separator."""
    line = re.sub(r"^\s*(#+|%+|//+|!+) *(?![,;\t])", "", line)
    attempts = [dialect.split(line)] if dialect.separator else []
    attempts += [Dialect(mark, ".").split(line) for mark in ",;\t" if mark in line]
    if dialect.separator is None or len(attempts[0]) == 1:
        attempts += [re.split(r"\s{2,}", line.strip()), Dialect(None, ".").split(line)]
        attempts += [re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line)]
        attempts += [re.findall(r"[^\s(\[][^(\[]*[(\[][^)\]]*[)\]]", line)]
        if all(map(find_unit, line.split()[1::2])):
            attempts += [re.findall(r"\S+\s+\S+", line)]
    for cells in attempts:
        named = len(cells) - next((i for i, cell in enumerate(reversed(cells)) if cell), len(cells))
        is_split_here = dialect.separator is not None and cells is attempts[0]
        if named >= filled and (is_split_here or named <= width):
            return [cell.strip('"') for cell in cells[: max(named, filled)]]
    # R leaves the column of row names without a heading.
    cells = dialect.split(line)
    is_short = cells and len(cells) == filled - 1 and all(parse_label(c).kind for c in cells)
    return ["", *cells] if is_short else []


def _is_units_row(cells: list[str]) -> bool:
    bare = [cell.strip("()[] -") for cell in cells]
    units = [cell for cell in bare if find_unit(cell)]
    # A lone "V" heads a column of voltages; it does not say that they are in volts.
    if units in (["V"], ["v"], ["A"], ["a"]) and cells == bare:
        return False
    others = [cell for cell in bare if cell and not find_unit(cell)]
    return len(units) > len(others) and not any(parse_label(cell).kind for cell in others)
