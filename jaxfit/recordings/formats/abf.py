"""Axon Binary Format, versions 1 and 2."""

import struct
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pyabf

from jaxfit.recordings.channels import Channel, RawSweep, Series
from jaxfit.recordings.decoding import decode_head
from jaxfit.recordings.formats.abf_commands import Output, PlayedFile, epoch_waveforms
from jaxfit.recordings.formats.text import read_atf
from jaxfit.recordings.limits import check_complete, check_file, check_sweeps, check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.units import find_unit, other_quantity

_VARIABLE_LENGTH, _EPISODIC = 1, 5
_FROM_EPOCHS, _FROM_FILE = 1, 2
_ABF1_HOLDING_LEVELS = 1394


def read(path: Path, options: Options) -> list[Series]:
    abf, series = _open(path)
    outputs = _outputs(abf, path)
    if not outputs:
        series.missing_stimulus = "This early ABF version has no command that can be read"
    inputs = series.channels[0].traces
    lengths, dt = [len(trace.values) for trace in inputs], _interval(abf)
    measured = {channel.quantity for channel in series.channels}
    for output in outputs:
        if not output.source and output.number >= abf.channelCount:
            continue
        unit = find_unit(output.unit)
        # An output in plain volts drives a lamp or a stimulator, not the amplifier.
        if (
            output.source
            and unit
            and unit.symbol != "V"
            and other_quantity(unit.quantity) in measured
        ):
            series.clamp = series.clamp or ("current" if unit.quantity == "current" else "voltage")
        try:
            if output.source == _FROM_FILE:
                played = PlayedFile(abf, output, lengths)
                rows, origin = played.waveforms(path, options, series, _signals)
            elif output.source == _FROM_EPOCHS:
                rows, origin = epoch_waveforms(abf, output, path), "ABF epoch table"
            else:
                rows = [np.broadcast_to(output.holding, length) for length in lengths]
                origin = "ABF holding level"
            if list(map(len, rows)) != lengths or not all(np.isfinite(row).all() for row in rows):
                raise LookupError("Its command waveform is undefined (NaN)")
        except LookupError as reason:
            series.missing_stimulus = str(reason)
            continue
        traces = [RawSweep(row, dt, holding=float(row[0])) for row in rows]
        series.channels.append(
            Channel(output.name, output.unit, traces, origin=origin, command=True)
        )
    return [series]


def _open(path: Path) -> tuple[Any, Series]:
    """The header, and the measured channels."""
    _check_sections(path)
    # The constructor's own loading also builds epoch tables, which fails on some valid files.
    abf = pyabf.ABF(path, loadData=False)
    check_values(abf.dataPointCount)
    check_sweeps(abf.sweepCount)
    check_complete(path, abf.dataByteStart + abf.dataPointCount * abf.dataPointByteSize)
    with path.open("rb") as file:
        abf._loadAndScaleData(file)
    dt, lengths = _interval(abf), _sweep_lengths(abf, path)
    series = Series([])
    for name, unit, row in zip(abf.adcNames, abf.adcUnits, abf.data, strict=True):
        traces = [RawSweep(values, dt) for values in np.split(row, np.cumsum(lengths))[:-1]]
        series.channels.append(Channel(_clean(name) or "input", _clean(unit), traces))
    return abf, series


def _signals(path: Path) -> list[Channel]:
    """The channels of a stimulus file, or none if it is neither ABF nor ATF."""
    check_file(path)
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith(b"ABF"):
        return _open(path)[1].channels
    return read_atf(path, Options())[0].channels if decode_head(head).startswith("ATF") else []


def _clean(text: str) -> str:
    return text.strip("\0 ?")


def _check_sections(path: Path) -> None:
    """pyabf allocates whatever an ABF2 section map claims, so check the map against the file."""
    with path.open("rb") as file:
        head = file.read(512)
    check_complete(path, 512)
    if head.startswith(b"ABF2"):
        sections = list(struct.iter_unpack("<IIq", head[76:332]))
        strings, data = 9, 10
        check_values(sections[data][2])
        for index, (block, size, count) in enumerate(sections):
            # The size of the strings section is that of all its entries together.
            check_complete(path, block * 512 + (size if index == strings else size * count))


def _interval(abf: Any) -> float:
    """In ms, from the header: pyabf's `dataRate` is rounded down to a whole number."""
    if abf.abfVersion["major"] == 1:
        return abf._headerV1.fADCSampleInterval * abf.channelCount / 1000
    return abf._protocolSection.fADCSequenceInterval / 1000


def _sweep_lengths(abf: Any, path: Path) -> list[int]:
    lengths: Any = []
    if abf.nOperationMode == _VARIABLE_LENGTH and abf.abfVersion["major"] == 1:
        header = abf._headerV1
        entries = np.fromfile(
            path, "<i4", 2 * header.lSynchArraySize, offset=512 * header.lSynchArrayPtr
        )
        lengths = entries[1::2]
    elif abf.sweepCount > 1 and abf.abfVersion["major"] == 2:
        lengths = abf._synchArraySection.lLength
    if len(lengths) and sum(lengths) == abf.dataPointCount:
        return [int(length) // abf.channelCount for length in lengths]
    return [abf.sweepPointCount] * abf.sweepCount


def _outputs(abf: Any, path: Path) -> list[Output]:
    if abf.abfVersion["major"] == 1:
        header = abf._headerV1
        # Before 1.6 the header ends short of the fields where pyabf looks for the waveform.
        if header.fFileVersionNumber < 1.6:
            return []
        # pyabf takes the first epochs' levels for the holding levels.
        abf.holdingCommand = np.fromfile(path, "<f4", 4, offset=_ABF1_HOLDING_LEVELS).tolist()
        texts = list(zip(abf.dacNames, abf.dacUnits, header.sDACFilePath, strict=False))[:2]
    else:
        header, strings = abf._dacSection, abf._stringsSection._indexedStrings
        fields = header.lDACChannelNameIndex, header.lDACChannelUnitsIndex, header.lDACFilePathIndex
        texts = [tuple(strings[index] for index in row) for row in zip(*fields, strict=True)]
    is_episodic = abf.nOperationMode == _EPISODIC
    return [
        Output(
            number,
            _clean(name) or f"output {number}",
            _clean(unit),
            float(abf.holdingCommand[number]),
            header.nWaveformSource[number] if is_episodic and header.nWaveformEnable[number] else 0,
            PureWindowsPath(_clean(file)).name,
        )
        for number, (name, unit, file) in enumerate(texts)
    ]
