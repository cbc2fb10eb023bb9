"""Finding the cells of a batch, in a folder or in a manifest."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxfit.ensembles.manifest import read_manifest
from jaxfit.errors import InputError
from jaxfit.recordings.formats import entries, is_recording
from jaxfit.recordings.formats.file_names import are_channels_apart
from jaxfit.recordings.options import Options

MAX_CELLS = 10_000
# The outputs of jaxfit, which may lie among the recordings.
_MARKERS = ("result.json", "batch.json", "ensemble.json")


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

    groups = {}
    for entry in entries(folder):
        is_cell = entry.is_dir() and not any((entry / name).exists() for name in _MARKERS)
        offered = entries(entry) if is_cell else [entry]
        if files := [one for one in offered if is_recording(one) and one.resolve() != shared]:
            # A file of one channel is no recording by itself.
            paths = [entry] if are_channels_apart(files) else files
            groups[entry] = tuple(Source(path, reading) for path in paths)
    stems = [entry.stem.casefold() for entry in groups]
    return [
        Cell(one.name if one.is_dir() or stems.count(one.stem.casefold()) > 1 else one.stem, files)
        for one, files in groups.items()
    ]


def _in_manifest(path: Path, reading: Mapping[str, Any]) -> list[Cell]:
    cells: dict[str, Cell] = {}
    for row in read_manifest(path):
        name = row.cell or (row.file.name if row.file.is_dir() else row.file.stem)
        if name in cells and not row.cell:
            raise InputError(f"{path} has two files named {name!r}; add a 'cell' column for them.")
        cell = cells.get(name, Cell(name, (), row.labels))
        source = Source(row.file, {**reading, **row.options})
        cells[name] = dataclasses.replace(cell, sources=(*cell.sources, source))
    return list(cells.values())
