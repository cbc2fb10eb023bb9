"""Steps that the user describes, as in "-100:10,-80..35:20,-100:10"."""

import re

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.options import NUMBER, Options
from jaxfit.recordings.recording import Samples, Sweep
from jaxfit.recordings.units import Unit, find_unit

_UNIT = r"[^\W\d_]+(?:/c?m\^?[2²])?"
_VALUE = re.compile(rf"({NUMBER})({_UNIT})?")
_PLAUSIBLE_PEAK = {"mV": (0.5, 500), "nA": (0.001, 1e4), "uA/cm2": (1e-3, 1e5)}
_GRAMMAR = (
    "Give LEVEL:MS for each step, as in 0:100,50pA:500,0:400. A level or duration that changes "
    "from sweep to sweep is FIRST..LAST or A/B/C, and 'header' takes each column's heading."
)


def stepped_quantity(steps: str) -> str | None:
    """Current or voltage, where the levels carry a unit."""
    levels = " ".join(segment.partition(":")[0] for segment in _segments(steps))
    units = [find_unit(match[2]) for match in _VALUE.finditer(levels)]
    return next((unit.quantity for unit in units if unit and unit.quantity != "time"), None)


class Steps:
    """The levels and edges of each sweep's steps."""

    def __init__(self, options: Options, quantity: str, headings: list[str | None]) -> None:
        self._text = str(options.steps)
        self._headings = headings
        segments = [segment.partition(":")[::2] for segment in _segments(self._text)]
        if not all(duration for _, duration in segments[:-1]):
            raise self._unreadable()
        levels, written = zip(*(self._per_sweep(level) for level, _ in segments), strict=True)
        self.levels = np.array(levels)
        self.unit = self._level_unit(set().union(*written), options, quantity)
        peak = np.abs(self.levels).max()
        least, most = _PLAUSIBLE_PEAK[self.unit.base]
        if peak and not least <= peak * self.unit.factor <= most:
            raise InputError(
                f"--steps reaches {peak:g} {self.unit.symbol}, which is not plausible for a cell. "
                "Write the unit after a level, as in 50pA or -80mV."
            )
        self.ends = np.cumsum([self._durations(duration) for _, duration in segments], axis=0)

    def waveform(self, index: int, sweep: Sweep, holding: float | None) -> Samples:
        """Sweep `index` of the family. After the last step it returns to the holding level."""
        levels, ends = self.levels[:, index] * self.unit.factor, self.ends[:, index]
        duration = len(sweep) * sweep.dt
        if len(ends) > 1 and ends[0] >= duration:
            raise InputError(
                f"The first step of --steps lasts {ends[0]:g} ms, but the whole sweep only "
                f"{duration:g} ms. Give LEVEL:MS in that order, and check --dt."
            )
        edges = [sweep.samples_before(sweep.start + end) for end in ends]
        after = levels[0] if holding is None else holding
        return np.repeat([*levels, after], np.diff([0, *edges, len(sweep)]))

    def _level_unit(self, written: set[str], options: Options, quantity: str) -> Unit:
        if not written and not self.levels.any():
            written = {options.current_unit or "nA"} if quantity == "current" else set()
        units = {options.level_unit(text, quantity, "--steps") for text in written or {""}}
        if len(units) > 1:
            raise InputError(f"--steps {self._text!r} mixes units. Give all its levels in one.")
        return units.pop()

    def _durations(self, text: str) -> Samples:
        if not text:
            return np.full(len(self._headings), np.inf)
        durations, written = self._per_sweep(text)
        if written - {"ms"} or np.any(durations < 0):
            raise self._unreadable()
        return durations

    def _per_sweep(self, text: str) -> tuple[Samples, set[str]]:
        count = len(self._headings)
        if text.lower().startswith("header"):
            if None in self._headings:
                raise InputError(
                    "--steps says 'header', but the columns are not headed by their levels. "
                    "Give them as FIRST..LAST or A/B/C."
                )
            parts = [f"{heading}{text[6:]}".replace(" ", "") for heading in self._headings]
        else:
            parts = text.split("..") if ".." in text else re.split(r"/(?!c?m)", text)
        matches = [match for part in parts if (match := _VALUE.fullmatch(part))]
        if len(matches) < len(parts) or (".." in text and len(parts) != 2):
            raise self._unreadable()
        values = np.array([float(match[1]) for match in matches])
        if not np.isfinite(values).all():
            raise self._unreadable()
        if ".." in text and count > 1:
            values = np.linspace(values[0], values[1], count)
        if len(values) not in (1, count):
            raise InputError(
                f"{text!r} in --steps gives {len(values)} values, but the file has {count} "
                "sweep(s). Describe every sweep in the file; --sweeps then chooses among them."
            )
        return np.broadcast_to(values, count), {match[2] for match in matches if match[2]}

    def _unreadable(self) -> InputError:
        return InputError(f"Cannot read --steps {self._text!r}. {_GRAMMAR}")


def _segments(steps: str) -> list[str]:
    return re.sub(r"\s", "", str(steps)).replace("−", "-").split(",")
