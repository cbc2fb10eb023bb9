"""What the user may say about a file."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from jaxfit.errors import InputError, unknown_name
from jaxfit.recordings.ranges import Interval
from jaxfit.recordings.recording import Clamp
from jaxfit.recordings.units import Unit, require_unit

NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_LARGEST_JUNCTION_POTENTIAL = 50.0


@dataclass(frozen=True)
class Options:
    """The keywords of `read`, which documents them."""

    stimulus: Any = None
    steps: str | None = None
    dt: float | None = None
    time_unit: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    clamp: Clamp | None = None
    series: str | int | None = None
    response_channel: str | int | None = None
    stimulus_channel: str | int | None = None
    split: int | None = None
    sweeps: str | int | Iterable[int] | None = None
    window: Interval | None = None
    mask: str | Iterable[Interval] | None = None
    holding: str | float | None = None
    bias: str | float | None = None
    junction_potential: float | None = None
    keep_transients: bool = False
    sweep_numbers: str | int | Iterable[int] | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            raise unknown_name("reading option", name, known)
        return cls(**keywords)

    def __post_init__(self) -> None:
        for quantity in ("time", "voltage", "current"):
            self.unit(quantity)
        if self.clamp not in (None, "current", "voltage"):
            raise unknown_name("clamp", str(self.clamp), ("current", "voltage"))
        if self.dt is not None and not (
            isinstance(self.dt, Real) and 0 < float(self.dt) < math.inf
        ):
            raise InputError(f"--dt must be a positive number of ms, not {self.dt!r}.")
        if self.split is not None and not (isinstance(self.split, Integral) and self.split > 0):
            raise InputError(f"--split must be a positive number of sweeps, not {self.split!r}.")
        if self.steps is not None and not (self.stimulus is None and self.stimulus_channel is None):
            raise InputError("--steps replaces --stimulus and --stimulus-channel. Give only one.")
        if self.sweeps is not None and self.sweep_numbers is not None:
            raise InputError("--sweeps and --sweep-numbers both choose sweeps. Give only one.")
        if not abs(self.junction_potential or 0) <= _LARGEST_JUNCTION_POTENTIAL:
            raise InputError(
                f"--junction-potential {self.junction_potential} is not plausible. Give it in mV, "
                f"within ±{_LARGEST_JUNCTION_POTENTIAL:g}."
            )

    def unit(self, quantity: str) -> Unit | None:
        """The unit that the user gave for a quantity."""
        text = getattr(self, f"{quantity}_unit", None)
        return None if text is None else require_unit(text, quantity)

    def level_unit(self, written: str, quantity: str, option: str) -> Unit:
        """The unit of a level that the user typed: as written, else mV or `current_unit`."""
        if written or quantity == "voltage":
            return require_unit(written or "mV", quantity)
        if unit := self.unit(quantity):
            return unit
        raise InputError(f"{option} needs the unit of its current, as in 50pA or 0.05nA.")

    def level(self, name: str, quantity: str, base: str) -> float | None:
        """The option `holding` or `bias`, converted to `base`."""
        given = getattr(self, name)
        if given is None:
            return None
        match = re.fullmatch(rf"\s*({NUMBER})\s*([^\W\d].*)?", str(given).replace("−", "-"))
        if not match or not math.isfinite(float(match[1])):
            raise InputError(
                f"Cannot read --{name} {given!r}. Give a level such as -20pA or -70mV."
            )
        if float(match[1]) == 0:
            return 0.0
        unit = self.level_unit(match[2] or "", quantity, f"--{name}")
        if unit.base != base:
            raise InputError(f"--{name} is in {unit.symbol}, but the stimulus is in {base}.")
        return float(match[1]) * unit.factor
