"""An ensemble on disk: the base fit, `ensemble.json`, and a file for each finished member."""

import dataclasses
import math
from pathlib import Path

from jaxfit._files import check_writable
from jaxfit.ensembles.member import Member
from jaxfit.ensembles.records import read_record, write_record
from jaxfit.ensembles.variations import Variation
from jaxfit.errors import InputError
from jaxfit.results import storage

INDEX, TABLE = "ensemble.json", "members.csv"
_BESIDE_RESULT = (INDEX, TABLE, "fit.png", "report.html")
_OUTPUTS = (*_BESIDE_RESULT[:2], storage.INDEX, storage.MODEL, *_BESIDE_RESULT[2:])


def check_resumable(folder: Path, fingerprint: str, overwrite: bool) -> bool:
    """Whether the folder holds part of this very run. Refuses one that holds anything else."""
    check_writable(folder)
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    storage.check_vacant(folder, overwrite=True)
    if overwrite or not taken:
        return False
    index = read_record(folder / INDEX)
    if index is None or index.get("fingerprint") != fingerprint:
        held = taken[0] if index is None else "an ensemble with other data or settings"
        raise InputError(
            f"{folder} already holds {held}. Choose another folder, or add --overwrite."
        )
    return True


def clear(folder: Path) -> None:
    storage.remove(folder)
    for path in [
        *(folder / "members").glob("[0-9]" * 5 + ".json"),
        *map(folder.joinpath, _BESIDE_RESULT),
    ]:
        if path.is_file():
            path.unlink()


def write_index(folder: Path, fingerprint: str, variation: Variation) -> None:
    write_record(folder / INDEX, {"fingerprint": fingerprint, **dataclasses.asdict(variation)})


def read_variation(folder: Path) -> Variation:
    index = read_record(folder / INDEX) or {}
    try:
        return Variation(*(index[field.name] for field in dataclasses.fields(Variation)))
    except KeyError:
        raise InputError(
            f"{folder} holds no readable {INDEX}; give the --out folder of an ensemble."
        ) from None


def write_member(folder: Path, member: Member) -> None:
    write_record(_path(folder, member.index), dataclasses.asdict(member))


def read_members(folder: Path, count: int) -> dict[int, Member]:
    members = {}
    for index in range(count):
        record = read_record(_path(folder, index)) or {}
        if record.keys() == {field.name for field in dataclasses.fields(Member)}:
            record.update(index=index, rmse=math.nan if record["rmse"] is None else record["rmse"])
            members[index] = Member(**record)
    return members


def _path(folder: Path, index: int) -> Path:
    return folder / "members" / f"{index:05d}.json"
