"""What an ABF file's outputs played: an epoch table, or a stimulus file.

A command is not rebuilt from a user list or alternating outputs, or if the file predates ABF 1.6.

A stimulus file is taken from `--stimulus`, else from beside the recording (as ABF or ATF), else
from the copy that Clampex may keep in the recording. It is played as Clampex plays it: sample for
sample, in the output's unit, with the header's scale and offset, and at the holding level for the
first and last 1/64 of the sweep. A file beside the recording that differs from the copy is not
used. A `--stimulus` with another name and a unit of its own is used as it is.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyabf.waveform import EpochSweepWaveform, EpochTable

from jaxfit.errors import InputError
from jaxfit.recordings.atf_stimulus import UNPLAYED_PARTS
from jaxfit.recordings.channels import Channel, Series
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Samples

# Fields of the ABF 1 header that pyabf skips or misreads, by their offsets.
_TRAINS, _USER_LISTS, _OUTPUT_SCALES = 2136, 3360, 1378
_BLOCK_BYTES = 512


class Output(NamedTuple):
    number: int
    name: str
    unit: str
    holding: float
    # The header's code for where the waveform comes from; 0 if there is none.
    source: int
    file_name: str


def epoch_waveforms(abf: Any, output: Output, path: Path) -> list[Samples]:
    """Each sweep's command. Raises LookupError with the reason where it cannot be rebuilt."""
    is_first_version = abf.abfVersion["major"] == 1
    lists = (
        np.fromfile(path, "<i2", 4, offset=_USER_LISTS) if is_first_version else abf.userListEnable
    )
    if lists is not None and any(lists):
        raise LookupError("Its command follows a user list, which the epoch table omits")
    if not is_first_version and abf._protocolSection.nAlternateDACOutputState:
        raise LookupError("Its command alternates between outputs, which cannot be rebuilt")
    try:
        table = EpochTable(abf, output.number)
        if is_first_version:
            trains = np.fromfile(path, "<i4", 40, offset=_TRAINS).reshape(2, 2, 10)[
                :, output.number
            ]
            for epoch in table.epochs:
                epoch.pulsePeriod, epoch.pulseWidth = trains[:, epoch.epochNumber].tolist()
        return [_waveform(sweep) for sweep in table.getEpochWaveformsBySweep(abf)]
    except (ValueError, IndexError) as error:
        raise LookupError("Its epoch table does not fit its sweeps") from error


def _waveform(sweep: Any) -> Samples:
    """As Clampex plays it, where pyabf differs."""
    fields = sweep.p1s, sweep.p2s, sweep.levels, sweep.types, sweep.pulseWidths, sweep.pulsePeriods
    # An empty epoch is skipped, so a train or ramp after it does not start from its level.
    epochs = [epoch for epoch in zip(*fields, strict=True) if epoch[0] != epoch[1]]
    played = EpochSweepWaveform()
    for epoch in epochs:
        played.addEpoch(*epoch, sweep.digitalStates[0])
    row = played.getWaveform()
    for start, stop, level, kind, width, period in epochs:
        if kind not in ("Step", "Ramp") and period <= 0:
            raise LookupError("Its command has a train without a period")
        # The last pulse is played if it fits, though its period does not.
        if kind == "Pulse" and (left := (stop - start) % period) >= width:
            row[stop - left : stop - left + width] = level
    return row


@dataclass
class PlayedFile:
    """The stimulus file of one output."""

    abf: Any
    output: Output
    lengths: list[int]

    def waveforms(
        self, path: Path, options: Options, series: Series, load: Callable[[Path], list[Channel]]
    ) -> tuple[list[Samples], str]:
        """Each sweep's command and its origin: the file given, one beside it, or the copy."""
        name, copy = self.output.file_name, self._copy(path)
        if isinstance(options.stimulus, str | os.PathLike) and os.path.isfile(options.stimulus):
            given = Path(options.stimulus)
            is_named = given.stem.casefold() == Path(name).stem.casefold()
            channels = load(given)
            if channels and (is_named or not channels[0].unit):
                series.has_played_stimulus = True
                return self._played(given, channels, copy, series)
            if (self._field("fDACFileScale"), self._field("fDACFileOffset")) != (1, 0):
                series.warnings.append(
                    f"It played {name!r} {self._scaling()}, but {given.name} is used as it is."
                )
        elif beside := _beside(path, name):
            try:
                channels = load(beside)
                if channels and (not copy or _agree(self._scaled(channels), copy)):
                    return self._played(beside, channels, copy, series)
                series.warnings.append(f"{beside.name} is not what was played, and is not used.")
            except InputError as error:
                series.warnings.append(f"Its stimulus file {beside.name} is not used: {error}")
        if not copy:
            raise LookupError(
                f"Its command was played from the file {name!r}, which is not beside it"
            )
        return copy, f"ABF copy of {name!r}, on"

    def _played(
        self, file: Path, channels: list[Channel], copy: list[Samples], series: Series
    ) -> tuple[list[Samples], str]:
        rows = self._scaled(channels)
        series.files.append(file)
        if copy and not _agree(rows, copy):
            series.warnings.append(f"{file.name} differs from the recording's own copy of it.")
        count = len(channels[0].traces[0].values)
        if count != self.lengths[0]:
            series.warnings.append(
                f"{file.name} has {count:,} samples and a sweep {self.lengths[0]:,}. It is played "
                "sample for sample from the sweep's start, and then the holding level."
            )
        return rows, f"ABF stimulus file {file.name!r}, {self._scaling()}, on"

    def _scaling(self) -> str:
        return f"times {self._field('fDACFileScale'):g} plus {self._field('fDACFileOffset'):g}"

    def _field(self, name: str) -> Any:
        is_first_version = self.abf.abfVersion["major"] == 1
        header = self.abf._headerV1 if is_first_version else self.abf._dacSection
        return getattr(header, name)[self.output.number]

    def _scaled(self, channels: list[Channel]) -> list[Samples]:
        """The file's numbers are in the output's unit, whatever the file calls them."""
        if len({channel.name for channel in channels}) > 1 and channels[0].unit:
            channels = [channels[min(self._field("nDACFileADCNum"), len(channels) - 1)]]
        stored = [trace.values.astype(np.float64) for one in channels for trace in one.traces]
        # 0 plays all its sweeps in turn, -1 all but the first, and N only that one.
        chosen = self._field("lDACFileEpisodeNum")
        stored = (stored[chosen - 1 : chosen] if chosen > 0 else stored[-chosen:]) or stored[-1:]
        scale, offset = self._field("fDACFileScale"), self._field("fDACFileOffset")
        return self._in_sweeps([scale * row + offset for row in stored])

    def _in_sweeps(self, stored: list[Samples]) -> list[Samples]:
        rows = []
        for index, length in enumerate(self.lengths):
            row, unplayed = np.full(length, self.output.holding), length // UNPLAYED_PARTS
            played = stored[min(index, len(stored) - 1)][unplayed : length - unplayed]
            row[unplayed : unplayed + len(played)] = played
            rows.append(row)
        return rows

    def _copy(self, path: Path) -> list[Samples]:
        """Clampex may append what it played to the recording, in its converter's counts."""
        start, count = _BLOCK_BYTES * self._field("lDACFilePtr"), self._field("lDACFileNumEpisodes")
        length, size = self.lengths[0], path.stat().st_size
        if not (start > 0 and count > 0 and start + 2 * count * length <= size):
            return []
        counts = np.fromfile(path, "<i2", count * length, offset=start)
        if self.abf.abfVersion["major"] == 1:
            header = self.abf._headerV1
            scale = float(np.fromfile(path, "<f4", 4, offset=_OUTPUT_SCALES)[self.output.number])
        else:
            header, scale = self.abf._protocolSection, self._field("fDACScaleFactor")
        step = (
            header.fDACRange * scale / header.lDACResolution * self._field("fDACCalibrationFactor")
        )
        rows = step * (counts.reshape(count, length) + float(self._field("fDACCalibrationOffset")))
        # A copy that does not begin and end at the holding level is stored in another way.
        is_held = np.abs(rows[:, [0, -1]] - self.output.holding) <= 30 * abs(step)
        return self._in_sweeps(list(rows)) if step and is_held.all() else []


def _beside(path: Path, name: str) -> Path | None:
    """The file of that name in the recording's folder, or else its twin in the other format."""
    try:
        present = {entry.name.casefold(): entry for entry in path.parent.iterdir() if entry != path}
    except OSError:
        return None
    names = [name, *(Path(name).stem + suffix for suffix in (".atf", ".abf"))]
    return next((present[each.casefold()] for each in names if each.casefold() in present), None)


def _agree(rows: list[Samples], copies: list[Samples]) -> bool:
    span = max(map(np.ptp, copies))
    pairs = zip(rows, copies, strict=True)
    return all(
        np.std(row - copy) <= 0.02 * span and abs(np.mean(row - copy)) <= 0.1 * span
        for row, copy in pairs
    )
