"""What a format's reader returns: the signals as stored, before any is chosen or converted."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfit.recordings.recording import Clamp
from jaxfit.recordings.units import Unit, find_unit


@dataclass(frozen=True, eq=False)
class RawSweep:
    """One sweep of one channel. It has an interval, a time per sample, or neither."""

    values: NDArray[Any]
    # In ms.
    dt: float | None = None
    start: float = 0.0
    time: NDArray[Any] | None = None
    time_unit: Unit | None = None
    # In the channel's unit.
    holding: float | None = None
    # The step level that heads this trace's column, as written.
    level: str | None = None
    mask: NDArray[np.bool_] | None = None
    # Of a voltage: the steady nA that the amplifier injected besides the stimulus.
    bias: float = 0.0


@dataclass(eq=False)
class Channel:
    name: str
    # As the file writes it; empty where it gives none.
    unit_text: str
    traces: list[RawSweep]
    # "voltage", "current" or "calcium": from the unit, or else from the name.
    quantity: str | None = None
    site: str | None = None
    # What the format calls it, as in "ABF epoch table".
    origin: str = "channel"
    # Whether it is a waveform that the program computed, and not a measured signal.
    command: bool = False

    def __post_init__(self) -> None:
        if self.unit:
            self.quantity = self.unit.quantity

    @property
    def unit(self) -> Unit | None:
        return find_unit(self.unit_text)

    @property
    def is_unlabelled(self) -> bool:
        return self.quantity is None and not self.unit_text

    @property
    def varies(self) -> bool:
        level = self.traces[0].values[:1]
        return any(np.any(trace.values != level) for trace in self.traces)

    def preview(self) -> NDArray[np.float64]:
        """Finite values from across the sweeps, few enough to take percentiles of."""
        stride = 1 + sum(len(trace.values) for trace in self.traces) // 100_000
        values = np.concatenate([trace.values[::stride] for trace in self.traces], dtype=np.float64)
        return values[np.isfinite(values)]

    def __str__(self) -> str:
        return f"{self.name} ({self.unit_text or 'no unit'})"


@dataclass(frozen=True)
class SweepLabel:
    """What a source says of one sweep."""

    number: int | None = None
    protocol: str = ""
    files: tuple[str, ...] = ()

    def __str__(self) -> str:
        numbered = "" if self.number is None else f"number {self.number}"
        return " + ".join(self.files) or ", ".join(filter(None, (numbered, self.protocol)))


@dataclass(eq=False)
class Series:
    """Channels recorded together. A file holds one, or one per protocol, electrode or sheet."""

    channels: list[Channel]
    name: str = ""
    # Only where the file says so.
    clamp: Clamp | None = None
    # Whether that is the user's word, as in a CSV that jaxfit wrote, which no signal overrules.
    clamp_is_certain: bool = False
    # In mV, already subtracted from the voltages.
    junction_potential: float = 0.0
    # Why a stimulus that the file refers to is not among the channels.
    missing_stimulus: str = ""
    warnings: list[str] = field(default_factory=list)
    # One for each sweep, or none.
    labels: list[SweepLabel] = field(default_factory=list)
    # Other accounts of the stimulus, tried only if the response does not answer the usual one.
    spares: list[Channel] = field(default_factory=list)
    # The files of a folder, or those that a file refers to.
    files: list[Path] = field(default_factory=list)
    # Whether the `stimulus` option named a file that the format's reader has already played.
    has_played_stimulus: bool = False

    @property
    def protocols(self) -> list[str]:
        return list(dict.fromkeys(label.protocol for label in self.labels if label.protocol))

    def of_protocol(self, protocol: str) -> "Series":
        kept = [index for index, label in enumerate(self.labels) if label.protocol == protocol]
        channels, spares = (
            [replace(each, traces=[each.traces[index] for index in kept]) for each in group]
            for group in (self.channels, self.spares)
        )
        labels, name = [self.labels[index] for index in kept], f"{self.name}/{protocol}"
        return replace(self, channels=channels, spares=spares, labels=labels, name=name)

    def list_channels(self) -> str:
        listed = [f"{index} = {channel}" for index, channel in enumerate(self.channels[:24])]
        return "; ".join(listed) + ("; ..." if len(self.channels) > 24 else "")
