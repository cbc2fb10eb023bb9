"""`batch`: one fit for each of many cells, and one table of them all."""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxfit._files import PathLike, check_writable
from jaxfit.analysis.agreement import missed
from jaxfit.analysis.charge import charges
from jaxfit.analysis.groups import GroupDifference, group_differences
from jaxfit.ensembles.cells import Cell, find_cells
from jaxfit.ensembles.member import explain
from jaxfit.ensembles.records import (
    fingerprint,
    read_record,
    settled_keywords,
    write_record,
    write_table,
)
from jaxfit.ensembles.workers import open_workers, stop_if_abandoned
from jaxfit.errors import InputError
from jaxfit.fitting.fit import fit
from jaxfit.fitting.prepare import ModelSource, load_model
from jaxfit.models.library import BUILT_IN
from jaxfit.recordings import Recording, read
from jaxfit.recordings.formats import recordings_in
from jaxfit.results import storage
from jaxfit.results.findings import finding_columns, findings_in
from jaxfit.results.result import Result

Row = dict[str, Any]
INDEX, TABLE, GROUPS, RECORD = "batch.json", "cells.csv", "groups.csv", "cell.json"
_SCORES = ("spikes_recorded", "spikes_predicted", "gamma", "subthreshold_rmse")


class Finished(NamedTuple):
    row: Row
    folder: Path
    # None for a cell that failed, or that an earlier run had finished.
    result: Result | None
    done: int
    total: int


def batch(
    cells: PathLike,
    model: ModelSource = "soma",
    *,
    out: PathLike,
    reading: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    scheduler: Any = None,
    on_cell: Callable[[Finished], None] | None = None,
    **options: Any,
) -> list[Row]:
    """Fit every cell of a folder or a manifest, and return the rows of `out`/cells.csv.

    Each result is saved in `out`/cells/NAME as it finishes, and the same call resumes.

    Args:
        reading: Keywords of `read`, for every file.
        scheduler: The address of a Dask scheduler, or a Dask client or cluster.
        options: Those of `fit`.
    """
    out, found = Path(out), find_cells(Path(cells), reading or {})
    # A built-in model may adapt to each cell's recordings.
    if not (isinstance(model, str) and model.lower() in BUILT_IN):
        model = load_model(model)
    shared = model, settled_keywords(options)
    _check_folder(out, Path(cells), overwrite)
    is_rerun = read_record(out / INDEX) is not None
    folders = {cell.name: out / "cells" / cell.folder_name for cell in found}
    digests = {cell.name: fingerprint(shared, _contents(cell)) for cell in found}
    kept = {} if overwrite else {name: _kept(folders[name], digests[name]) for name in folders}
    rows: dict[str, Row] = {}
    taken: set[str] = set()

    def labelled(cell: Cell) -> Row:
        labels = {_label(key, taken): text for key, text in cell.labels.items()}
        return {"cell": cell.name, **labels, **rows[cell.name]}

    def finish(cell: Cell, row: Row, result: Result | None = None) -> None:
        rows[cell.name] = row
        taken.update(row)
        if on_cell is not None:
            on_cell(Finished(labelled(cell), folders[cell.name], result, len(rows), len(found)))

    def jobs() -> Iterator[tuple[Cell, list[Recording]]]:
        for cell in found:
            if row := kept.get(cell.name):
                finish(cell, row)
                continue
            try:
                recordings = [read(path, **own) for path, own in cell.sources]
            except InputError as error:
                finish(cell, {"status": "failed", "message": explain(error)})
            else:
                yield cell, recordings

    with open_workers(scheduler) as workers:
        write_record(out / INDEX, {"cells": list(folders)})
        for name in folders if overwrite else ():
            storage.remove(folders[name])
            for stale in (RECORD, "fit.png", "report.html"):
                (folders[name] / stale).unlink(missing_ok=True)
        for (cell, _), outcome in workers.run(_fit_cell, shared, jobs()):
            if isinstance(outcome, BaseException):
                finish(cell, {"status": "failed", "message": explain(outcome)})
                continue
            result, row = outcome
            result.save(folders[cell.name], overwrite=True)
            write_record(folders[cell.name] / RECORD, {"fingerprint": digests[cell.name], **row})
            finish(cell, row, result)

    table = [labelled(cell) for cell in found]
    fullest = sorted(table, key=len, reverse=True)
    leading = [*_labels(fullest[0]), "status"]
    leading += [key for row in fullest for key in finding_columns(findings_in(row))]
    others = [key for row in fullest for key in row if key != "message"]
    columns = dict.fromkeys(["cell", *leading, "rmse", *others, "message"])
    write_table(out / TABLE, table, columns)
    if differences := compare_groups(table):
        write_table(out / GROUPS, [one._asdict() for one in differences], GroupDifference._fields)
    elif is_rerun:
        (out / GROUPS).unlink(missing_ok=True)
    return table


def compare_groups(rows: Sequence[Mapping[str, Any]]) -> list[GroupDifference]:
    """Between the groups that the manifest's own columns make."""
    return group_differences([*map(_labels, rows)], [*map(findings_in, rows)])


def _labels(row: Mapping[str, Any]) -> dict[str, str]:
    """They stand between the cell's name and its status."""
    return {key: row[key] for key in list(row)[1 : list(row).index("status")]}


def _fit_cell(shared: tuple[Any, Any], job: tuple[Cell, list[Recording]]) -> tuple[Result, Row]:
    result = fit(job[1], shared[0], on_progress=stop_if_abandoned, **shared[1])
    scores, estimates = result.scores.get("fitted", {}), result.parameters
    row: Row = {"status": result.status, **finding_columns(result.findings), "rmse": result.rmse}
    row |= {name: scores[name] for name in _SCORES if name in scores}
    row |= _feature_columns(scores)
    row |= {name: one.value for name, one in estimates.items()}
    row |= {f"{name}_stderr": one.stderr for name, one in estimates.items() if one.free}
    if result.converged and result.recordings[0].clamp == "current":
        for name, amount in charges(result).per_spike.items():
            row[f"{name}.charge_per_spike"], row[f"{name}.charge_per_spike_stderr"] = amount
    return result, row | {"message": result.message}


def _feature_columns(scores: Mapping[str, Any]) -> Row:
    """Each feature of the cell next to the model's, and how the measures came out."""
    if "features" not in scores:
        return {}
    features, measures = dict(scores["features"]), scores["measures"]
    sources = {source: dict(features.pop(source)) for source in ("recorded", "predicted")}
    for own in sources.values():
        bracket = own.pop("rheobase") or {}
        own |= {f"rheobase_{end}": bracket.get(end) for end in ("low", "high")}
    row: Row = {"misses": " ".join(missed(scores))}
    row |= {f"{name}_error": measures.get(name, {}).get("error") for name in ("count", "level")}
    for name in sources["recorded"]:
        row |= {f"{name}_{source}": own[name] for source, own in sources.items()}
    return row | {"unusual": " ".join(scores["unusual"]), **features}


def _check_folder(out: Path, cells: Path, overwrite: bool) -> None:
    check_writable(out)
    written = [out / name for name in (TABLE, GROUPS, "cells")]
    if any(one.exists() and one.samefile(cells) for one in (out, *written)):
        raise InputError(
            f"The results would be written over or among {cells}; choose another --out."
        )
    taken = [name for name in (TABLE, GROUPS, "cells", "report.html") if (out / name).exists()]
    if taken and not overwrite and read_record(out / INDEX) is None:
        raise InputError(
            f"{out} already holds {taken[0]}. Choose another folder, or add --overwrite."
        )


def _contents(cell: Cell) -> list[Any]:
    def content(value: Any) -> Any:
        if isinstance(value, Path) and value.is_dir():
            return {path.name: content(path) for path in recordings_in(value)}
        if not (isinstance(value, str | os.PathLike) and os.path.isfile(value)):
            return value
        try:
            with open(value, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return value

    return [
        [content(path), {**own, "stimulus": content(own.get("stimulus"))}]
        for path, own in cell.sources
    ]


def _kept(folder: Path, digest: str) -> Row | None:
    record = read_record(folder / RECORD)
    if record is None or not (folder / "result.json").exists():
        return None
    if record.pop("fingerprint", None) != digest:
        raise InputError(
            f"{folder} holds a fit with other data or settings. Delete that folder to refit the "
            "cell, choose another --out, or add --overwrite to refit all."
        )
    return record


def _label(heading: str, columns: set[str]) -> str:
    return f"manifest_{heading}" if heading in {*columns, *_SCORES, "rmse"} else heading
