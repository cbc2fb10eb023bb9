"""A recording in jaxfit's own units: ms, mV, and nA or uA/cm2."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pkgutil import resolve_name
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfit.errors import InputError, unknown_name
from jaxfit.recordings.ranges import Interval, parse_interval, parse_intervals, parse_sweeps

Samples = NDArray[np.float64]
Clamp = Literal["current", "voltage"]

# A time within this fraction of a sampling interval from a sample counts as that sample's.
_ON_SAMPLE = 1e-6


@dataclass(frozen=True, eq=False)
class Sweep:
    """Evenly sampled signals. Stimulus sample k holds from time[k] to time[k + 1]."""

    dt: float
    current: Samples | None = None
    voltage: Samples | None = None
    start: float = 0.0
    # True where a sample is left out of the loss.
    mask: NDArray[np.bool_] | None = None
    # Signals at further sites, keyed "<compartment>_<voltage|current|calcium>".
    others: Mapping[str, Samples] = field(default_factory=dict)
    # The stimulus level before the first sample, where it is known.
    holding: float | None = None
    # Its number in the file, from 0, once sweeps have been selected; else its place is its number.
    number: int | None = None
    # What its source calls it, where that says more: a number and protocol, or its files.
    name: str = ""

    def __post_init__(self) -> None:
        if not 0 < self.dt < math.inf:
            raise InputError(f"The sampling interval must be a positive time in ms, not {self.dt}.")
        if self.current is None and self.voltage is None:
            raise InputError("A sweep needs a current, a voltage, or both.")
        signals: dict[str, Any] = {
            name: _as_row(name, getattr(self, name), kind)
            for name, kind in (("current", np.float64), ("voltage", np.float64), ("mask", np.bool_))
            if getattr(self, name) is not None
        }
        others = {name: _as_row(name, row, np.float64) for name, row in self.others.items()}
        lengths = {name: len(row) for name, row in (signals | others).items()}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            raise InputError(f"A sweep's signals need the same number of samples, but {listed}.")
        scalars = {"dt": float(self.dt), "start": float(self.start)}
        for name, value in (signals | scalars | {"others": others}).items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        signal = self.current if self.current is not None else self.voltage
        return 0 if signal is None else len(signal)

    @property
    def time(self) -> Samples:
        return self.start + self.dt * np.arange(len(self))

    @property
    def end(self) -> float:
        """The time of the last sample."""
        return self.start + self.dt * (len(self) - 1)

    def slice(self, i: int, j: int | None = None) -> "Sweep":
        """Samples `i` up to but not including `j`, at their original times."""
        first, stop, _ = slice(i, j).indices(len(self))

        def cut(row: Any) -> Any:
            return None if row is None else row[first:stop]

        # The holding level still describes the past only if the stimulus has not left it.
        still_held = any(
            row is not None and np.all(row[:first] == self.holding)
            for row in (self.current, self.voltage)
        )
        return Sweep(
            self.dt,
            current=cut(self.current),
            voltage=cut(self.voltage),
            start=self.start + first * self.dt,
            mask=cut(self.mask),
            others={name: cut(row) for name, row in self.others.items()},
            holding=self.holding if still_held else None,
            number=self.number,
            name=self.name,
        )

    def samples_before(self, time: float) -> int:
        """How many samples come before `time` (ms)."""
        position = np.clip((time - self.start) / self.dt - _ON_SAMPLE, 0, len(self))
        return math.ceil(position)


@dataclass(frozen=True, eq=False)
class Recording:
    """Sweeps from one cell. A stimulus is a recording without its response.

    `site` names the compartment of each sweep's current and voltage, by default the model's first.
    `Sweep.others` holds the signals of further sites, under keys such as "dendrite_voltage".
    """

    sweeps: tuple[Sweep, ...]
    clamp: Literal["current", "voltage"] = "current"
    current_unit: Literal["nA", "uA/cm2"] = "nA"
    # The compartment of each sweep's `current` and `voltage`; None is the model's first.
    site: str | None = None
    source: str = ""
    # SHA-256 of the files read.
    checksum: str = ""
    stimulus_source: str = ""
    # In mV, already subtracted from the voltages.
    junction_potential: float = 0.0
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "sweeps", tuple(self.sweeps))
        object.__setattr__(self, "warnings", tuple(self.warnings))
        if not self.sweeps:
            raise InputError("A recording needs at least one sweep.")
        if self.clamp not in ("current", "voltage"):
            raise unknown_name("clamp", self.clamp, ("current", "voltage"))
        if self.current_unit not in ("nA", "uA/cm2"):
            raise InputError(
                f"A Recording holds current in nA or uA/cm2, not {self.current_unit}. "
                "Recording.from_arrays converts other units."
            )

    @classmethod
    def from_arrays(
        cls,
        *,
        voltage: ArrayLike | None = None,
        current: ArrayLike | None = None,
        time: ArrayLike | None = None,
        clamp: Clamp = "current",
        **options: Any,
    ) -> "Recording":
        """Build a recording from one array per signal, or from lists with one array per sweep.

        Give `dt` or `time`. Units are ms, mV and nA unless `time_unit`, `voltage_unit` or
        `current_unit` says otherwise. The other options are those of `read`.
        """
        # Looked up by name, as each format is, because the readers import this module.
        reader = resolve_name("jaxfit.recordings.reading:read_arrays")
        return reader(voltage, current, time, clamp, options)

    def select(self, sweeps: str | int | Iterable[int]) -> "Recording":
        """Keep these sweeps, counted from 0: a list, or text such as "0,2-4".

        Each keeps the `number` that it had in the file, by which figures and tables name it.
        """
        chosen, numbers = parse_sweeps(sweeps, len(self.sweeps)), sweep_numbers(self)
        kept = tuple(replace(self.sweeps[index], number=numbers[index]) for index in chosen)
        return replace(self, sweeps=kept)

    def window(self, start: float, end: float) -> "Recording":
        """Keep the samples from `start` to `end` (ms, both included) of every sweep."""
        start, end = parse_interval((start, end), "--window")
        kept = []
        for sweep in self.sweeps:
            first = sweep.samples_before(start)
            stop = sweep.samples_before(end + 2 * _ON_SAMPLE * sweep.dt)
            if stop - first < 2:
                raise InputError(
                    f"The window {start:g}:{end:g} holds fewer than two samples of a sweep that "
                    f"runs from {sweep.start:g} to {sweep.end:g} ms. Set --window within that."
                )
            kept.append(sweep.slice(first, stop))
        return replace(self, sweeps=tuple(kept))

    def masked(self, intervals: str | Iterable[Interval]) -> "Recording":
        """Leave out of the loss the samples from each start up to each end (ms)."""
        spans = parse_intervals(intervals, "--mask")
        sweeps = []
        for sweep in self.sweeps:
            mask = np.zeros(len(sweep), bool) if sweep.mask is None else sweep.mask.copy()
            for start, end in spans:
                mask[sweep.samples_before(start) : sweep.samples_before(end)] = True
            sweeps.append(replace(sweep, mask=mask))
        if all(np.all(sweep.mask) for sweep in sweeps if sweep.mask is not None):
            raise InputError("The mask covers every sample. Narrow --mask or widen --window.")
        return replace(self, sweeps=tuple(sweeps))

    def with_junction_potential(self, potential: float) -> "Recording":
        """Subtract a junction potential (mV) from all voltages, replacing any earlier one."""
        shift = potential - self.junction_potential
        sweeps = tuple(
            replace(
                sweep,
                voltage=None if sweep.voltage is None else sweep.voltage - shift,
                others={
                    name: row - shift if name.endswith("_voltage") else row
                    for name, row in sweep.others.items()
                },
                holding=sweep.holding - shift
                if self.clamp == "voltage" and sweep.holding is not None
                else sweep.holding,
            )
            for sweep in self.sweeps
        )
        return replace(self, sweeps=sweeps, junction_potential=float(potential))


def sweep_numbers(recording: Recording) -> list[int]:
    """The number of each sweep in its file."""
    return [i if one.number is None else one.number for i, one in enumerate(recording.sweeps)]


def _as_row(name: str, values: ArrayLike, kind: type) -> NDArray[Any]:
    try:
        row: NDArray[Any] = np.asarray(values, dtype=kind)
    except (TypeError, ValueError) as error:
        raise InputError(f"A sweep's {name} must be an array of numbers: {error}") from error
    if row.ndim != 1:
        raise InputError(f"A sweep's {name} must have one dimension, not the shape {row.shape}.")
    return row
