"""WinWCP, AxoGraph and Spike2 files, and any Neo object."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.errors import InputError, import_extra
from jaxfit.recordings.channels import Channel, RawSweep, Series
from jaxfit.recordings.limits import check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.units import find_unit


def read_winwcp(path: Path, options: Options) -> list[Series]:
    with path.open("rb") as file:
        if re.search(rb"\nNR=0\s", file.read(1024)):
            raise InputError("It is a WinWCP header with no records. Choose another file.")
    return [from_neo(_read_block("WinWcpIO", path))]


def read_spike2(path: Path, options: Options) -> list[Series]:
    return [from_neo(_read_block("Spike2IO", path))]


def read_axograph(path: Path, options: Options) -> list[Series]:
    series = from_neo(_read_block("AxographIO", path))
    # Older files title only the first episode's columns; the later episodes repeat them untitled.
    titled = [channel for channel in series.channels if channel.unit_text]
    rest = [trace for each in series.channels if not each.unit_text for trace in each.traces]
    is_untitled = all(each.unit_text or not each.name for each in series.channels)
    if titled and is_untitled and len(rest) % len(titled) == 0:
        for index, channel in enumerate(titled):
            channel.traces += rest[index :: len(titled)]
        series.channels = titled
    return [series]


def _read_block(io_name: str, path: Path) -> Any:
    io = import_extra("neo.io", "formats", f"Reading {io_name.removesuffix('IO')} files")
    block = getattr(io, io_name)(str(path)).read_block(lazy=True)
    check_values(sum(np.prod(s.shape) for each in block.segments for s in each.analogsignals))
    return block


def from_neo(source: Any) -> Series:
    """A Block, a Segment, a signal, or a list of segments or of one sweep's signals."""
    items = source if isinstance(source, list | tuple) else getattr(source, "segments", [source])
    if all(hasattr(item, "analogsignals") for item in items):
        sweeps = [[*each.analogsignals, *each.irregularlysampledsignals] for each in items]
    else:
        sweeps = [list(items)]
    channels: dict[tuple[int, str], Channel] = {}
    for signals in sweeps:
        columns = [column for signal in signals for column in _columns(signal)]
        # Segments carry the time since the experiment began; sweeps each start again.
        origin = min((trace.start for *_, trace in columns), default=0) if len(sweeps) > 1 else 0
        for position, (name, unit, trace) in enumerate(columns):
            time = None if trace.time is None else trace.time - origin
            channel = channels.setdefault((position, unit), Channel(name, unit, []))
            channel.traces.append(replace(trace, start=trace.start - origin, time=time))
    return Series(list(channels.values()))


def _columns(signal: Any) -> Iterator[tuple[str, str, RawSweep]]:
    if hasattr(signal, "load"):
        signal = signal.load()
    if not hasattr(signal, "t_start") or np.ndim(signal) != 2:
        raise InputError("Give a Neo Block, Segment or analog signal.")
    values = np.asarray(signal.magnitude)
    clock = RawSweep(values, start=_in_ms(signal.t_start).item())
    if hasattr(signal, "sampling_period"):
        clock = replace(clock, dt=_in_ms(signal.sampling_period).item())
    else:
        clock = replace(clock, time=_in_ms(signal.times), time_unit=find_unit("ms"))
    unit = signal.dimensionality.string.replace("dimensionless", "")
    names = signal.array_annotations.get("channel_names", [signal.name or ""] * values.shape[1])
    for name, row in zip(names, values.T, strict=True):
        yield str(name).strip(), unit, replace(clock, values=row)


def _in_ms(quantity: Any) -> Any:
    return np.asarray(quantity.rescale("ms").magnitude, dtype=np.float64)
