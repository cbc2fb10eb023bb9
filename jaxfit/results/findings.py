"""What a recording determines about its cell, whichever of the equally good models is taken."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

_HEADINGS = ("Finding", "Value", "95% interval", "Unit")
LABELS = {
    "capacitance": "Capacitance",
    "input_resistance": "Input resistance",
    "time_constant": "Membrane time constant",
    "rest": "Resting potential",
    "rheobase": "Rheobase",
    "spike_threshold": "Spike threshold",
    "spike_peak": "Spike peak",
    "spike_trough": "Spike trough",
    "spike_width": "Spike width",
    "spike_rise": "Steepest rise",
    "spike_fall": "Steepest fall",
    "sodium_charge": "Sodium charge in a spike",
    "repolarizing_charge": "Repolarizing charge in a spike",
    "slow_outward_current": "Slow outward current",
    "subthreshold_inward_current": "Subthreshold inward current",
    "sag_conductance": "Sag conductance",
    "passive_conductance": "Passive conductance",
}
_ENDS = ("", "_low", "_high")


class Finding(NamedTuple):
    """A value with its 95% interval, of which an open end is None."""

    value: float
    low: float | None
    high: float | None
    unit: str


class DeferredFindings(Mapping[str, Finding]):
    """Findings that are worked out when first read. Most of an ensemble's fits never need them."""

    def __init__(self, work_out: Callable[[], dict[str, Finding]]):
        self._work_out, self._working = work_out, threading.Lock()
        self._found: dict[str, Finding] | None = None

    def _all(self) -> dict[str, Finding]:
        with self._working:
            if self._found is None:
                self._found = self._work_out()
            return self._found

    def __reduce__(self) -> tuple[Any, ...]:
        # A lock cannot be copied.
        return dict, (self._all(),)

    def __getitem__(self, name: str) -> Finding:
        return self._all()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._all())

    def __len__(self) -> int:
        return len(self._all())

    def __repr__(self) -> str:
        return repr(self._all())


def finding_rows(findings: Mapping[str, Finding]) -> list[tuple[str, ...]]:
    """Headings and a row of text for each, or nothing. A value with an open end is not shown."""
    rows = [(LABELS.get(name, name), *numbers(one), one.unit) for name, one in findings.items()]
    return [_HEADINGS, *rows] if rows else []


def finding_columns(findings: Mapping[str, Finding]) -> dict[str, float | None]:
    """For a row of a table: capacitance_pF, capacitance_pF_low, capacitance_pF_high, ..."""
    return {
        f"{name}_{one.unit}{end}": number
        for name, one in findings.items()
        for end, number in zip(_ENDS, one[:3], strict=True)
    }


def findings_in(row: Mapping[str, Any]) -> dict[str, Finding]:
    """The reverse of `finding_columns`."""
    parts = [key.rpartition("_") for key in row if all(key + end in row for end in _ENDS)]
    return {
        name: Finding(*(row[f"{name}_{unit}{end}"] for end in _ENDS), unit)  # type: ignore[call-arg]
        for name, _, unit in parts
        if name in LABELS
    }


def numbers(finding: Finding) -> tuple[str, str]:
    """The value and the interval."""
    value, low, high, _ = finding
    if low is None or high is None:
        return "–", "undetermined"
    # To about a tenth of the distance to the nearer end.
    reach = max(min(value - low, high - value), 1e-5 * abs(value), 1e-300)
    places = max(0, math.ceil(-math.log10(reach) + 0.5))
    return f"{value:.{places}f}", f"{low:.{places}f} to {high:.{places}f}"
