"""Writing a recording as the CSV that every command reads back."""

import csv
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfit._files import PathLike, atomic_path
from jaxfit.errors import InputError
from jaxfit.recordings.clamp_shapes import clamp_from_signals
from jaxfit.recordings.recording import Recording, Sweep

_ROWS_AT_ONCE = 50_000


def write_csv(
    recording: Recording, path: PathLike, extra: Sequence[Mapping[str, ArrayLike]] | None = None
) -> None:
    """Write one row per sample, with enough digits to read the same numbers back.

    `extra` holds further columns for each sweep, by header. Readers ignore a header with a dot
    in its name, such as "nat.m".

    Beside the time, stimulus and response, these columns appear where they are needed:

    - `sweep`, with several sweeps, and `mask`, which is 1 where samples are masked;
    - `holding_nA` or the like, where the holding level differs from the first sample;
    - `junction_potential_mV` after a correction, so that giving it again does not apply it twice;
    - `voltage_clamp`, where the signals alone would suggest the wrong clamp.
    """
    if extra is not None and len(extra) != len(recording.sweeps):
        raise InputError(f"Got extra columns for {len(extra)} of {len(recording.sweeps)} sweeps.")
    tables = [_signals(recording, sweep) for sweep in recording.sweeps]
    for header, values in _annotations(recording).items():
        for table, value in zip(tables, values, strict=True):
            table[header] = value
    for table, columns in zip(tables, extra or [], strict=False):
        table.update(columns)
    if any(table.keys() != tables[0].keys() for table in tables):
        raise InputError("The sweeps hold different signals. Write them to separate files.")
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(_as_text, tables[0]))
        for sweep, table in zip(recording.sweeps, tables, strict=True):
            _write_rows(file, [_column(name, table[name], len(sweep)) for name in tables[0]])


def _signals(recording: Recording, sweep: Sweep) -> dict[str, Any]:
    units = {"current": recording.current_unit, "voltage": "mV", "calcium": "uM"}
    prefix = f"{recording.site}_" if recording.site else ""
    signals = {f"{prefix}current": sweep.current, f"{prefix}voltage": sweep.voltage, **sweep.others}
    # Rounding turns 0.30000000000000004 into 0.3, and moves no time by more than 1e-12 ms.
    table: dict[str, Any] = {"time_ms": np.round(sweep.time, 12 if sweep.end < 1e3 else 9)}
    for name, signal in signals.items():
        if signal is not None:
            table[f"{name}_{units[name.rpartition('_')[2]]}"] = signal
    return table


def _annotations(recording: Recording) -> dict[str, list[Any]]:
    """Columns, with a value or an array per sweep, for what the signals alone would not tell."""
    sweeps, clamp = recording.sweeps, recording.clamp
    columns: dict[str, list[Any]] = {}
    if len(sweeps) > 1:
        columns["sweep"] = list(range(len(sweeps)))
    if any(sweep.mask is not None and sweep.mask.any() for sweep in sweeps):
        columns["mask"] = [0 if s.mask is None else s.mask.astype(np.int8) for s in sweeps]
    stimuli = [getattr(sweep, clamp) for sweep in sweeps]
    if any(
        stimulus is not None and sweep.holding not in (None, stimulus[0])
        for sweep, stimulus in zip(sweeps, stimuli, strict=True)
    ):
        unit = recording.current_unit if clamp == "current" else "mV"
        columns[f"holding_{unit}"] = [np.nan if s.holding is None else s.holding for s in sweeps]
    if recording.junction_potential:
        columns["junction_potential_mV"] = [recording.junction_potential] * len(sweeps)
    pairs = [
        (s.voltage, s.current, s.dt)
        for s in sweeps
        if s.voltage is not None and s.current is not None
    ]
    if pairs and (clamp_from_signals(pairs) or "current") != clamp:
        columns["voltage_clamp"] = [int(clamp == "voltage")] * len(sweeps)
    return columns


def _column(name: str, values: ArrayLike, length: int) -> NDArray[Any]:
    column = np.asarray(values)
    if column.shape not in ((), (length,)):
        raise InputError(f"The column {name!r} has shape {column.shape}, not ({length},).")
    return np.broadcast_to(column, length)


def _as_text(header: str) -> str:
    """Keep a spreadsheet from running a user's name for a channel as a formula."""
    return f"'{header}" if header.startswith(("=", "+", "-", "@", "\t", "\r")) else header


def _write_rows(file: TextIO, columns: list[NDArray[Any]]) -> None:
    row = ",".join("%r" if column.dtype.kind == "f" else "%d" for column in columns) + "\n"
    for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
        block = np.column_stack([column[first : first + _ROWS_AT_ONCE] for column in columns])
        file.write(row * len(block) % tuple(block.ravel().tolist()))
