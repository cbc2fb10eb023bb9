"""Finding the cells of a batch, in a folder or in a manifest."""

import csv
import dataclasses
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxfit.errors import InputError
from jaxfit.recordings.decoding import read_text
from jaxfit.recordings.formats import FORMATS
from jaxfit.recordings.options import Options

MAX_CELLS = 10_000
_LARGEST_MANIFEST = 10_000_000
_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".atf", ".pxp"}.union(*(f.suffixes for f in FORMATS))
# The outputs of jaxfit, which may lie among the recordings.
_MARKERS = ("result.json", "batch.json", "ensemble.json")
_READING = {field.name for field in dataclasses.fields(Options)}
_NUMBERS = {"dt": float, "junction_potential": float, "split": int}


class Source(NamedTuple):
    path: Path
    # Keywords of `read`.
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Cell:
    name: str
    sources: tuple[Source, ...]
    # A manifest's own columns, such as a genotype, which are copied to the table.
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def folder_name(self) -> str:
        return re.sub(r"[^\w.+-]", "_", self.name)[:60].strip(".") or "_"


def find_cells(path: Path, reading: Mapping[str, Any]) -> list[Cell]:
    """`reading` applies to every file, unless the manifest says otherwise."""
    Options.from_keywords(reading)
    cells = _in_folder(path, reading) if path.is_dir() else _in_manifest(path, reading)
    if not cells:
        raise InputError(
            f"{path} holds no recordings. Give a folder with a file or a subfolder for each cell, "
            "or a CSV manifest with a row for each file."
        )
    if len(cells) > MAX_CELLS:
        raise InputError(f"A batch takes up to {MAX_CELLS:,} cells, not {len(cells):,}; split it.")
    seen: dict[str, str] = {}
    for cell in cells:
        if (other := seen.setdefault(cell.folder_name.casefold(), cell.name)) is not cell.name:
            raise InputError(
                f"The cells {other!r} and {cell.name!r} would share a folder; rename one."
            )
    return cells


def _in_folder(folder: Path, reading: Mapping[str, Any]) -> list[Cell]:
    stimulus = reading.get("stimulus")
    shared = Path(stimulus).resolve() if isinstance(stimulus, str | Path) else None

    def entries(folder: Path) -> list[Path]:
        try:
            return sorted(one for one in folder.iterdir() if not one.name.startswith((".", "~$")))
        except OSError as error:
            raise InputError(f"Cannot list {folder}: {error.strerror}. Check access.") from None

    def is_recording(path: Path) -> bool:
        notes = path.stem.lower() in ("readme", "license", "notes", "manifest")
        named = path.suffix.lower() in _SUFFIXES
        return named and not notes and path.is_file() and path.resolve() != shared

    groups = {}
    for entry in entries(folder):
        is_cell = entry.is_dir() and not any((entry / name).exists() for name in _MARKERS)
        if files := list(filter(is_recording, entries(entry) if is_cell else [entry])):
            groups[entry] = tuple(Source(file, reading) for file in files)
    stems = [entry.stem.casefold() for entry in groups]
    return [
        Cell(one.name if one.is_dir() or stems.count(one.stem.casefold()) > 1 else one.stem, files)
        for one, files in groups.items()
    ]


def _in_manifest(path: Path, reading: Mapping[str, Any]) -> list[Cell]:
    headings, *rows = _rows(path) or [[]]
    keys = [re.sub(r"[\s-]+", "_", heading.lower().lstrip("-")) for heading in headings]
    if "file" not in keys:
        raise InputError(
            f"{path} is not a manifest: its first row has no column named 'file'. "
            "Add one, or give a folder of recordings."
        )
    cells: dict[str, Cell] = {}
    for number, row in enumerate(rows, start=2):
        given = {key: text for key, text in zip(keys, row, strict=False) if text}
        if "file" not in given or any(row[len(keys) :]):
            raise InputError(
                f"Row {number} of {path} has no file, or more fields than headings. "
                'Put quotes around a field with a comma, as in "0,2-4".'
            )
        options = dict(reading)
        for key in given.keys() & _READING:
            options[key] = _option(key, given[key], path, number)
        file = _beside(path, given["file"])
        name = given.get("cell", file.stem)
        labels = {
            heading: given.get(key, "")
            for heading, key in zip(headings, keys, strict=True)
            if key and key not in {*_READING, "file", "cell"}
        }
        if name in cells and "cell" not in given:
            raise InputError(f"{path} has two files named {name!r}; add a 'cell' column for them.")
        cell = cells.get(name, Cell(name, (), labels))
        cells[name] = dataclasses.replace(cell, sources=(*cell.sources, Source(file, options)))
    return list(cells.values())


def _rows(path: Path) -> list[list[str]]:
    if not path.is_file():
        raise InputError(f"There is no folder or manifest at {path}; check the path.")
    if path.stat().st_size > _LARGEST_MANIFEST:
        raise InputError(f"{path} is too large for a manifest; give the folder of recordings.")
    text = read_text(path).strip("\r\n")
    separator = max(",;\t", key=text.partition("\n")[0].count)
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = [[field.strip() for field in row] for row in reader]
    except csv.Error as error:
        raise InputError(f"Cannot read {path} as a manifest ({error}); save it as CSV.") from None
    return [row for row in rows if any(row)]


def _option(key: str, text: str, manifest: Path, row: int) -> Any:
    if key == "stimulus":
        return _beside(manifest, text)
    if key == "keep_transients":
        return text.lower() in ("1", "true", "yes")
    try:
        return _NUMBERS[key](text.replace(",", ".")) if key in _NUMBERS else text
    except ValueError:
        raise InputError(
            f"Row {row} of {manifest} has {text!r} for {key}; give a number."
        ) from None


def _beside(manifest: Path, name: str) -> Path:
    return manifest.parent / name.replace("\\", "/")
