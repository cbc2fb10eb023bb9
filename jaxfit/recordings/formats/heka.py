"""HEKA PatchMaster bundles. Each series of each group is a series.

Myokit's reader is not used: it misreads a command's flags, and refuses a whole bundle for one
protocol that it cannot rebuild.
"""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Channel, RawSweep, Series
from jaxfit.recordings.formats.heka_commands import Output, outputs
from jaxfit.recordings.formats.heka_trees import Record, read_tree
from jaxfit.recordings.limits import check_complete, check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Samples

# Offsets in the records of a sweep and of a trace. Each has its label first.
_LABEL, _PROTOCOL, _SWEEP_COUNT = 4, 40, 44
_DATA, _POINTS, _KIND, _MODE, _FORMAT, _SCALE, _UNIT, _INTERVAL = 40, 44, 64, 68, 70, 72, 96, 104
_INTERLEAVE_SIZE, _INTERLEAVE_SKIP, _HOLDING = 292, 296, 408
_IS_LEAK, _CURRENT_CLAMP = 2, 4
_FORMATS = ("i2", "i4", "f4", "f8")


def read(path: Path, options: Options) -> list[Series]:
    recorded, protocols = _trees(path)
    stored = [(group, one) for group in recorded.children for one in group.children if one.children]
    sweeps = [sweep for _, series in stored for sweep in series.children]
    check_values(sum(trace.number(_POINTS, "i") for sweep in sweeps for trace in sweep.children))
    data = np.memmap(path, np.uint8, "r")
    found = []
    for group, record in stored:
        series = _measured(record.children, data)
        series.name = f"{group.text(_LABEL)}/{record.text(_LABEL)}"
        try:
            _add_commands(series, record.children, protocols, path)
        except LookupError as reason:
            series.missing_stimulus = str(reason)
        found.append(series)
    return found


def _trees(path: Path) -> tuple[Record, Record]:
    with path.open("rb") as file:
        head = file.read(256)
        if not head.startswith(b"DAT2"):
            raise InputError(
                "It is HEKA data whose description is in separate files. In PatchMaster, save it "
                "as a bundle or export it as text."
            )
        check_complete(path, 256)
        items = {
            suffix.partition(b"\0")[0]: (start, size)
            for start, size, suffix in struct.iter_unpack(
                "<ii8s" if head[52] else ">ii8s", head[64:]
            )
        }
        check_complete(path, max(map(sum, items.values())))

        def tree(suffix: bytes) -> Record:
            file.seek(items[suffix][0])
            return read_tree(file.read(items[suffix][1]))

        return tree(b".pul"), tree(b".pgf")


def _signals(sweep: Record) -> list[Record]:
    """Its traces, without the leak pulses that are stored among them."""
    sampled = [trace for trace in sweep.children if trace.number(_POINTS, "i") > 1]
    return [trace for trace in sampled if not trace.number(_KIND, "H") & _IS_LEAK]


def _measured(sweeps: list[Record], data: np.ndarray) -> Series:
    channels: dict[str, Channel] = {}
    for trace in (trace for sweep in sweeps for trace in _signals(sweep)):
        label = trace.text(_LABEL)
        channel = channels.setdefault(label, Channel(label, trace.text(_UNIT, 8), []))
        channel.traces.append(RawSweep(_values(trace, data), 1000 * trace.number(_INTERVAL, "d")))
    return Series(list(channels.values()))


def _values(trace: Record, data: np.ndarray) -> Samples:
    kind = np.dtype(trace.byte_order + _FORMATS[trace.number(_FORMAT, "B")])
    start, size = trace.number(_DATA, "i"), kind.itemsize * trace.number(_POINTS, "i")
    block, stride = trace.number(_INTERLEAVE_SIZE, "i"), trace.number(_INTERLEAVE_SKIP, "i")
    if block <= 0 or stride <= 0:
        block = stride = size
    starts = start + stride * np.arange(-(-size // block))
    stored = np.concatenate([data[first : first + block] for first in starts])[:size]
    return np.frombuffer(stored, kind, size // kind.itemsize) * np.float64(
        trace.number(_SCALE, "d")
    )


def _add_commands(series: Series, sweeps: list[Record], protocols: Record, path: Path) -> None:
    sweeps = [sweep for sweep in sweeps if _signals(sweep)]
    if not sweeps:
        return
    is_current_clamp = [each.number(_MODE, "B") == _CURRENT_CLAMP for each in _signals(sweeps[0])]
    numbers = {sweep.number(_PROTOCOL, "i") for sweep in sweeps}
    if len(numbers) > 1 or not 0 < min(numbers) <= len(protocols.children):
        raise LookupError("Its protocol is missing from the bundle")
    played = outputs(protocols.children[min(numbers) - 1], path)
    if not played:
        raise LookupError("Its protocol has no output that drives an amplifier")
    series.clamp = "current" if played[0].unit == "nA" or all(is_current_clamp) else "voltage"
    # One output drives whichever cell is wired to it, on top of that cell's own holding current.
    is_shared = (
        len(is_current_clamp) > 1
        and all(channel.quantity == "voltage" for channel in series.channels)
        and all(output.unit == "nA" and output.is_relative for output in played)
        and any(trace.number(_HOLDING, "d") for trace in _signals(sweeps[0]))
    )
    if is_shared:
        _note_holding_currents(series, sweeps)
        played = [replace(output, holding=0.0) for output in played]
    for index, output in enumerate(played):
        name = f"Stim-DA {index + 1}" if index else "Stim-DA"
        try:
            traces = [_command(output, sweep, place) for place, sweep in enumerate(sweeps)]
        except LookupError as reason:
            series.missing_stimulus = str(reason)
            continue
        origin = "HEKA template" if output.templates else "HEKA protocol"
        series.channels.append(Channel(name, output.unit, traces, origin=origin, command=True))
        series.files += output.templates
        if output.templates and output.unit == "nA":
            series.warnings.append(
                "The template has no unit, and is read in nA as the segments are."
            )


def _note_holding_currents(series: Series, sweeps: list[Record]) -> None:
    stored = [trace for sweep in sweeps for trace in _signals(sweep)]
    for channel in series.channels:
        levels = [one.number(_HOLDING, "d") for one in stored if one.text(_LABEL) == channel.name]
        pairs = zip(channel.traces, levels, strict=True)
        channel.traces = [replace(trace, bias=1e9 * level) for trace, level in pairs]


def _command(output: Output, sweep: Record, place: int) -> RawSweep:
    # A sweep keeps its count when those before it are deleted.
    values = output.waveform((sweep.number(_SWEEP_COUNT, "i") or place + 1) - 1)
    measured = _signals(sweep)[0]
    length = round(
        measured.number(_POINTS, "i") * measured.number(_INTERVAL, "d") / output.interval
    )
    if length > len(values) + len(output.segments):
        raise LookupError("Its protocol is shorter than its sweeps")
    # A sweep that was stopped is shorter, and rounding its segments may make it a little longer.
    values = np.pad(values[:length], (0, max(0, length - len(values))), "edge")
    return RawSweep(values, 1000 * output.interval)
