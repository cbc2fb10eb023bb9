"""Rebuilding what a PatchMaster protocol played, from its segments or its template files.

Steps may be relative to the holding level, and may increase, decrease or alternate. Sine, square
and chirp segments, logarithmic and interleaved increments, and levels set by a parameter are not
rebuilt; the bundle's other series still open.

A template is looked for as `PROTOCOL_CHANNEL.tpl` or `PROTOCOL_SWEEP_CHANNEL.tpl`, beside the
bundle or in a subfolder named after the protocol, and is read in V or nA. Ramps and templates have
been tested on generated bundles only.

Of several cells in a series, the one that answers the command is taken, with its own holding
current.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxfit.recordings.formats.heka_trees import Record
from jaxfit.recordings.limits import MAX_VALUES
from jaxfit.recordings.recording import Samples

# Offsets in the records of a protocol, of one of its channels, and of a segment.
_NAME, _START_SEGMENT, _START_TIME, _INTERVAL, _SWEEPS = 4, 100, 104, 112, 144
_OUTPUT_MODE, _OUTPUT_UNIT, _HOLDING, _FLAGS = 30, 40, 48, 76
_SHAPE, _STORAGE = 4, 5
# Those of a segment's level and duration: order, base, source, factor and increment.
_LEVEL, _DURATION = (6, 8, 16, 20, 28), (7, 36, 44, 48, 56)
_SCALED, _RELATIVE, _TEMPLATE = 1, 2, 4
_CONSTANT, _RAMP, _CONTINUOUS = 0, 1, 2
_STORED, _FIRST_SWEEP_ONLY, _LAST_SWEEP_ONLY = 1, 2, 3
_INCREASE, _DECREASE, _ALTERNATE = 0, 1, 4
_AT_HOLDING = 1
# Currents are stored in nA, though their unit is written "A".
_UNITS = {"V": "V", "A": "nA"}


@dataclass
class Output:
    """One output of a protocol. Times are in s."""

    protocol: Record
    # From 1, as template files are named.
    number: int
    segments: list[Record]
    unit: str
    holding: float
    flags: int
    folder: Path
    # The template files that `waveform` has read.
    templates: list[Path] = field(default_factory=list)

    @property
    def interval(self) -> float:
        return float(self.protocol.number(_INTERVAL, "d"))

    @property
    def is_relative(self) -> bool:
        return bool(self.flags & _RELATIVE)

    def waveform(self, sweep: int) -> Samples:
        """The stored part of a sweep. Raises LookupError, with the reason, if it is unknown."""
        if self.protocol.number(_START_SEGMENT, "i") > 1 or self.protocol.number(_START_TIME, "d"):
            raise LookupError("Its sweeps are stored from partway through the protocol")
        count = max(1, self.protocol.number(_SWEEPS, "i"))
        sweep %= count
        is_template = self.flags & _TEMPLATE
        pieces, stored, level = [], [], self.holding
        for segment in self.segments:
            storage = segment.number(_STORAGE, "B")
            if sweep != {_FIRST_SWEEP_ONLY: 0, _LAST_SWEEP_ONLY: count - 1}.get(storage, sweep):
                continue
            samples = _value(segment, _DURATION, sweep, count) / (self.interval or np.nan)
            if not -0.5 < samples < MAX_VALUES / len(self.segments):
                raise LookupError("Its protocol has a segment of no possible length")
            if not is_template:
                before, level = level, self._level(segment, sweep, count)
                pieces.append(_shape(segment, before, level, round(samples)))
            stored.append(np.full(round(samples), storage == _STORED))
        is_stored = np.concatenate(stored) if stored else np.empty(0, bool)
        if not is_stored.any():
            raise LookupError("Its protocol stores no segment")
        played = self._template(sweep, len(is_stored)) if is_template else np.concatenate(pieces)
        return played[is_stored]

    def _level(self, segment: Record, sweep: int, count: int) -> float:
        if segment.number(_LEVEL[2], "i") == _AT_HOLDING:
            return self.holding
        return _value(segment, _LEVEL, sweep, count) + self.is_relative * self.holding

    def _template(self, sweep: int, length: int) -> Samples:
        """A file of 4-byte floats for this sweep or for all, by the bundle or in a subfolder."""
        name = self.protocol.text(_NAME)
        files = f"{name}_{sweep + 1}_{self.number}.tpl", f"{name}_{self.number}.tpl"
        places = [folder / file for file in files for folder in (self.folder, self.folder / name)]
        path = next((one for one in places if Path(name).name == name and one.is_file()), None)
        if path is None:
            raise LookupError(
                f"Its command was played from the template {files[1]!r}, which is not beside it"
            )
        if path.stat().st_size != 4 * length:
            raise LookupError(
                f"Its template {path.name!r} does not have the protocol's {length:,} samples"
            )
        self.templates += [] if path in self.templates else [path]
        values = np.fromfile(path, self.protocol.byte_order + "f4").astype(np.float64)
        return values + self.is_relative * self.holding


def outputs(protocol: Record, path: Path) -> list[Output]:
    """Those that are switched on, and scaled for an amplifier."""
    return [
        Output(
            protocol, number, each.children, unit, each.number(_HOLDING, "d"), flags, path.parent
        )
        for number, each in enumerate(protocol.children, 1)
        if each.number(_OUTPUT_MODE, "B")
        and (flags := each.number(_FLAGS, "H")) & (_SCALED | _TEMPLATE)
        and (unit := _UNITS.get(each.text(_OUTPUT_UNIT, 8)))
    ]


def _value(segment: Record, offsets: tuple[int, ...], sweep: int, count: int) -> float:
    order, base, source, factor, increment = map(segment.number, offsets, "Bdidd")
    if source:
        raise LookupError("Its protocol takes a level or duration from a parameter")
    places = {
        _INCREASE: sweep,
        _DECREASE: count - 1 - sweep,
        _ALTERNATE: count - 1 - sweep // 2 if sweep % 2 else sweep // 2,
    }
    is_constant = increment == 0 and (factor == 1 or base == 0 or order <= _ALTERNATE)
    if not is_constant and (order not in places or factor not in (0, 1)):
        raise LookupError("Its protocol has logarithmic or interleaved increments")
    return float(base + increment * places.get(order, 0))


def _shape(segment: Record, before: float, level: float, length: int) -> Samples:
    shape = segment.number(_SHAPE, "B")
    if shape == _RAMP:
        return np.linspace(before, level, length + 1)[1:]
    if shape not in (_CONSTANT, _CONTINUOUS):
        raise LookupError("Its protocol has sine, square or chirp segments")
    return np.full(length, level)
