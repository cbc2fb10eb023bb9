"""Axon Binary Format, versions 1 and 2."""

import struct
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pyabf
from pyabf.waveform import EpochTable

from jaxfit.recordings.channels import Channel, Series, Trace
from jaxfit.recordings.limits import check_complete, check_sweeps, check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.units import find_unit, other_quantity

_VARIABLE_LENGTH, _EPISODIC = 1, 5
_FROM_EPOCHS, _FROM_FILE = 1, 2
_ABF1_HOLDING_LEVELS = 1394


def read(path: Path, options: Options) -> list[Series]:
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
        traces = [Trace(values, dt) for values in np.split(row, np.cumsum(lengths))[:-1]]
        series.channels.append(Channel(_clean(name) or "input", _clean(unit), traces))
    _add_commands(series, abf, path, dt, lengths)
    return [series]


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


def _add_commands(series: Series, abf: Any, path: Path, dt: float, lengths: list[int]) -> None:
    if abf.abfVersion["major"] == 1:
        header = abf._headerV1
        # Before 1.6 the header ends short of the fields where pyabf looks for the waveform.
        if header.fFileVersionNumber < 1.6:
            series.missing_stimulus = "This early ABF version has no command that can be read"
            return
        # pyabf takes the first epochs' levels for the holding levels.
        abf.holdingCommand = np.fromfile(path, "<f4", 4, offset=_ABF1_HOLDING_LEVELS).tolist()
        outputs = list(zip(abf.dacNames, abf.dacUnits, strict=True))[:2]
    else:
        header, strings = abf._dacSection, abf._stringsSection._indexedStrings
        indices = zip(header.lDACChannelNameIndex, header.lDACChannelUnitsIndex, strict=True)
        outputs = [(strings[name], strings[unit]) for name, unit in indices]
    measured = {channel.quantity for channel in series.channels}
    for output, (name, unit_text) in enumerate(outputs):
        is_played = abf.nOperationMode == _EPISODIC and header.nWaveformEnable[output]
        source = header.nWaveformSource[output] if is_played else 0
        if not source and output >= abf.channelCount:
            continue
        unit = find_unit(unit_text)
        # An output in plain volts drives a lamp or a stimulator, not the amplifier.
        if source and unit and unit.symbol != "V" and other_quantity(unit.quantity) in measured:
            series.clamp = series.clamp or ("current" if unit.quantity == "current" else "voltage")
        try:
            rows = _waveforms(abf, header, output, source, lengths)
        except LookupError as reason:
            series.missing_stimulus = str(reason)
            continue
        traces = [Trace(row, dt, holding=float(row[0])) for row in rows]
        origin = "ABF epoch table" if source else "ABF holding level"
        name = _clean(name) or f"output {output}"
        series.channels.append(
            Channel(name, _clean(unit_text), traces, origin=origin, command=True)
        )


def _waveforms(abf: Any, header: Any, output: int, source: int, lengths: list[int]) -> list[Any]:
    """Each sweep's command. Raises LookupError with the reason where it cannot be rebuilt."""
    if source == _FROM_FILE:
        if abf.abfVersion["major"] == 1:
            stored = header.sDACFilePath[output]
        else:
            stored = abf._stringsSection._indexedStrings[header.lDACFilePathIndex[output]]
        raise LookupError(f"Its command was played from the file {PureWindowsPath(stored).name!r}")
    if source == _FROM_EPOCHS:
        if any(abf.userListEnable or []):
            raise LookupError("Its command follows a user list, which the epoch table omits")
        if abf.abfVersion["major"] == 2 and abf._protocolSection.nAlternateDACOutputState:
            raise LookupError("Its command alternates between outputs, which cannot be rebuilt")
        try:
            rows = [each.getWaveform() for each in EpochTable(abf, output).epochWaveformsBySweep]
        except (ValueError, IndexError) as error:
            raise LookupError("Its epoch table does not fit its sweeps") from error
    else:
        rows = [np.broadcast_to(float(abf.holdingCommand[output]), length) for length in lengths]
    if [len(row) for row in rows] != lengths or not all(np.isfinite(row).all() for row in rows):
        raise LookupError("Its command waveform is undefined (NaN)")
    return rows
