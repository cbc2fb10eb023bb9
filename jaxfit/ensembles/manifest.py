"""Reading a batch's manifest, as a spreadsheet saves it."""

import csv
import dataclasses
import io
import logging
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from jaxfit.errors import InputError
from jaxfit.recordings.decoding import Decoded, decode_file
from jaxfit.recordings.options import Options

_LARGEST_MANIFEST = 10_000_000
_MOST_TITLE_ROWS = 50
_SEPARATORS = ",;\t|"
_READING = {field.name for field in dataclasses.fields(Options)}
_NUMBERS = {"dt": float, "junction_potential": float, "split": int}
_FILE_HEADINGS = ("file", "filename", "file_name")
_ABSENT = ("n/a", "na", "#n/a", "nan", "none", "-")
_ANSWERS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
# Those of Windows, macOS and DOS.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850", "cp437", "cp852", "cp866"),
)


class Row(NamedTuple):
    file: Path
    # Empty where the manifest names none.
    cell: str
    # Keywords of `read`.
    options: dict[str, Any]
    labels: dict[str, str]


def read_manifest(path: Path) -> list[Row]:
    if not path.is_file():
        raise InputError(f"There is no folder or manifest at {path}; check the path.")
    if path.stat().st_size > _LARGEST_MANIFEST:
        raise InputError(f"{path} is too large for a manifest; give the folder of recordings.")
    decoded = decode_file(path)
    rows = _parse(decoded.text, path)
    if decoded.code_page:
        decoded, rows = _by_files_present(path, decoded, rows)
        # A name that opens a file was read right.
        sure = {row.file.stem for row in rows if row.file.exists()}
        names = [
            name
            for row in rows
            for name in (row.file.stem, row.cell, *row.labels, *row.labels.values())
        ]
        if doubt := decoded.doubt(name for name in names if name not in sure):
            logging.getLogger(__name__).warning(f"{path}: {doubt}")
    return rows


def _by_files_present(path: Path, guess: Decoded, rows: list[Row]) -> tuple[Decoded, list[Row]]:
    """The manifest in the code page under which most of its files exist."""

    def present(reading: tuple[Decoded, list[Row]]) -> int:
        return sum(row.file.exists() for row in reading[1])

    readings = [(guess, rows)]
    if not all(row.file.exists() or str(row.file).isascii() for row in rows):
        for code_page in _CODE_PAGES:
            with suppress(UnicodeError, InputError):
                text = path.read_text(encoding=code_page)
                readings.append((Decoded(text, code_page), _parse(text, path)))
    return max(readings, key=present)


def _parse(text: str, path: Path) -> list[Row]:
    lines = text.split("\n")
    first, separator = _find_header(lines, path)
    try:
        table = _fields("\n".join(lines[first:]), separator)
    except csv.Error as error:
        raise InputError(f"Cannot read {path} as a manifest ({error}); save it as CSV.") from None
    headings, keys = table[0], _keys(table[0])
    if repeated := [key for key in keys if key and keys.count(key) > 1]:
        raise InputError(f"{path} has two columns named {repeated[0]!r}; keep one.")
    rows = []
    for number, fields in enumerate(table[1:], start=first + 2):
        given = {key: text for key, text in zip(keys, fields, strict=False) if text}
        is_comment = any(fields[:1]) and fields[0].startswith("#") and not any(fields[1:])
        # A row of units says nothing new only if they are those that the options take.
        is_units = all(text.strip("()[]") in ("ms", "mV", "-") for text in given.values())
        if not any(fields) or is_comment or (given and is_units) or fields == headings:
            continue
        if "file" not in given or any(fields[len(keys) :]):
            raise InputError(
                f"Row {number} of {path} has no file, or more fields than headings. "
                'Put quotes around a field with a comma, as in "0,2-4".'
            )
        stated = [key for key in given.keys() & _READING if given[key].lower() not in _ABSENT]
        options = {key: _option(key, given[key], path, number) for key in stated}
        labels = {
            heading: given.get(key, "")
            for heading, key in zip(headings, keys, strict=True)
            if key and key not in {*_READING, "file", "cell"}
        }
        rows.append(Row(_beside(path, given["file"]), given.get("cell", ""), options, labels))
    return rows


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    """The first line with a column named "file", below any titles, and its separator."""
    stated = re.match(r'\s*"?sep=(.)', lines[0], re.IGNORECASE)
    for index, line in enumerate(lines[:_MOST_TITLE_ROWS]):
        for separator in stated[1] if stated else sorted(_SEPARATORS, key=line.count, reverse=True):
            with suppress(csv.Error, ValueError, IndexError):
                if "file" in _keys(_fields(line, separator)[0]):
                    return index, separator
    raise InputError(
        f"{path} is not a manifest: it has no column named 'file'. "
        "Add one, or give a folder of recordings."
    )


def _fields(text: str, separator: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return [[field.replace("\u00a0", " ").strip() for field in row] for row in reader]


def _keys(headings: list[str]) -> list[str]:
    keys = [re.sub(r"[\s-]+", "_", heading.lower().lstrip("-")) for heading in headings]
    named = next((name for name in _FILE_HEADINGS if name in keys), None)
    return ["file" if key == named else key for key in keys]


def _option(key: str, text: str, manifest: Path, row: int) -> Any:
    if key == "stimulus":
        return _beside(manifest, text)
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    try:
        if key == "keep_transients":
            return _ANSWERS[text.lower()]
        if key in _NUMBERS:
            return _NUMBERS[key](re.sub(r"\.0+$", "", text.replace(",", ".")))
    except (KeyError, ValueError):
        wanted = "a number" if key in _NUMBERS else "yes or no"
        raise InputError(
            f"Row {row} of {manifest} has {text!r} for {key}; give {wanted}."
        ) from None
    return text.lower() if key == "clamp" else text


def _beside(manifest: Path, name: str) -> Path:
    return manifest.parent / name.replace("\\", "/")
