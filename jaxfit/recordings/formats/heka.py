"""HEKA PatchMaster bundles. Each series of each group is a series."""

import struct
from pathlib import Path
from typing import Any

from jaxfit.errors import InputError, import_extra
from jaxfit.recordings.channels import Channel, Series, Trace
from jaxfit.recordings.limits import check_complete, check_values
from jaxfit.recordings.options import Options


def read(path: Path, options: Options) -> list[Series]:
    _check_bundle(path)
    heka = import_extra("myokit.formats.heka", "formats", "Reading HEKA files")
    units = import_extra("myokit", "formats", "Reading HEKA files").units
    symbols = {units.V: "V", units.A: "A", units.nA: "nA"}
    with heka.PatchMasterFile(str(path)) as file:
        stored = [(group, series) for group in file for series in group if len(series)]
        check_values(sum(len(trace) for _, series in stored for sweep in series for trace in sweep))
        return [
            _series(series, f"{group.label()}/{series.label()}", symbols)
            for group, series in stored
        ]


def _check_bundle(path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(256)
    if not head.startswith(b"DAT2"):
        raise InputError(
            "It is HEKA data whose description is in separate files. In PatchMaster, save it "
            "as a bundle or export it as text."
        )
    check_complete(path, 256)
    byte_order = "<" if head[52] else ">"
    items = struct.iter_unpack(f"{byte_order}ii8x", head[64:])
    check_complete(path, max(start + size for start, size in items))


def _series(stored: Any, name: str, symbols: dict[Any, str]) -> Series:
    channels: dict[str, Channel] = {}
    for sweep in stored:
        for trace in sweep:
            if len(trace) > 1:
                unit = symbols.get(trace.value_unit(), str(trace.value_unit()))
                channel = channels.setdefault(trace.label(), Channel(trace.label(), unit, []))
                channel.traces.append(Trace(trace.values(), 1000 * trace.duration() / len(trace)))
    series = Series(list(channels.values()), name)
    if not channels:
        return series
    if not stored.da_count() or not stored.stimulus().all_segments_stored():
        series.missing_stimulus = (
            "Its command has ramps, templates or segments that were not stored"
        )
        return series
    unit, dt = symbols[stored.da_units(0)], 1000 * stored.stimulus().sampling_interval()
    series.clamp = "voltage" if unit == "V" else "current"
    # A series that was stopped early has fewer or shorter sweeps than its protocol.
    traces = [
        Trace(values[: round(len(measured.values) * (measured.dt or dt) / dt)], dt)
        for values, measured in zip(stored.da(0)[1], series.channels[0].traces, strict=False)
    ]
    series.channels.append(
        Channel(stored.da_names(0), unit, traces, origin="HEKA protocol", command=True)
    )
    return series
