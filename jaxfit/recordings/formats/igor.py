"""Igor binary waves and packed experiments.

These go to igor2, the library behind Neo's Igor reader, directly. That reader takes a wave with
no time unit to be in seconds even if it was never scaled, and depends on the file's suffix.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.errors import import_extra
from jaxfit.recordings.channels import Channel, RawSweep, Series
from jaxfit.recordings.limits import check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.units import find_unit


def read(path: Path, options: Options) -> list[Series]:
    check_values(path.stat().st_size / 8)
    igor = import_extra("igor2.binarywave", "formats", "Reading Igor files")
    return [_series([igor.load(str(path))["wave"]])]


def read_packed(path: Path, options: Options) -> list[Series]:
    check_values(path.stat().st_size / 8)
    records, _ = import_extra("igor2.packed", "formats", "Reading Igor files").load(str(path))
    return [_series([record.wave["wave"] for record in records if hasattr(record, "wave")])]


def _series(waves: list[Any]) -> Series:
    """Waves whose names differ only in a final number are sweeps of one channel."""
    check_values(sum(np.size(wave["wData"]) for wave in waves))
    channels: dict[tuple[str, str], Channel] = {}
    for wave in waves:
        data = np.asarray(wave["wData"])
        if data.dtype.kind in "fiu" and data.ndim in (1, 2) and len(data) > 1:
            header = wave["wave_header"]
            name = re.sub(r"(?<=\D)_?\d+$", "", header["bname"].decode("latin-1"))
            unit = _unit_text(header["dataUnits"], wave.get("data_units"))
            clock = _clock(wave, len(data))
            channel = channels.setdefault((name, unit), Channel(name, unit, []))
            channel.traces += [replace(clock, values=row) for row in data.reshape(len(data), -1).T]
    return Series(list(channels.values()))


def _clock(wave: Any, length: int) -> RawSweep:
    header = wave["wave_header"]
    if "hsA" in header:
        step, start, letters = header["hsA"], header["hsB"], header["xUnits"]
    else:
        step, start, letters = header["sfA"][0], header["sfB"][0], header["dimUnits"][0]
    unit = find_unit(_unit_text(letters, wave.get("dimension_units")))
    if unit and unit.quantity == "time":
        return RawSweep(np.empty(0), dt=float(step) * unit.factor, start=float(start) * unit.factor)
    # A wave that was never scaled counts its points.
    return RawSweep(np.empty(0), time=None if step == 1 else start + step * np.arange(length))


def _unit_text(letters: Any, extended: bytes | None) -> str:
    """A unit of more than three letters is stored after the data."""
    return (b"".join(letters) or extended or b"").decode("latin-1")
