"""Sweep lists and time intervals, as typed on the command line or given in Python."""

import math
import operator
import re
from collections.abc import Iterable, Sequence

from jaxfit.errors import InputError

Interval = str | Sequence[float]


def parse_sweeps(sweeps: str | int | Iterable[int], count: int) -> list[int]:
    """The indices that "0,2-4" or a list names, among `count` sweeps."""
    spans = _sweep_spans(sweeps)
    for index in (end for span in spans for end in span):
        if not 0 <= index < count:
            known = "only sweep 0" if count == 1 else f"sweeps 0 to {count - 1}"
            raise InputError(f"There is no sweep {index}: the recording has {known}. Fix --sweeps.")
    return list(dict.fromkeys(index for low, high in spans for index in range(low, high + 1)))


def find_sweep_numbers(wanted: str | int | Iterable[int], numbers: list[int | None]) -> list[int]:
    """The indices of the sweeps that bear these numbers. A range may span missing ones."""
    known = sorted({number for number in numbers if number is not None})
    if not known:
        raise InputError("Its sweeps have no numbers of their own. Use --sweeps, from 0.")
    chosen = []
    for low, high in _sweep_spans(wanted):
        found = [
            i for i, number in enumerate(numbers) if number is not None and low <= number <= high
        ]
        if not found:
            raise InputError(
                f"No sweep has the number {low if low == high else f'{low} to {high}'}: they run "
                f"from {known[0]} to {known[-1]}. Fix --sweep-numbers."
            )
        chosen += found
    return chosen


def _sweep_spans(sweeps: str | int | Iterable[int]) -> list[tuple[int, int]]:
    if isinstance(sweeps, str):
        return [_sweep_span(part, sweeps) for part in sweeps.split(",")]
    try:
        indices = list(map(operator.index, sweeps if isinstance(sweeps, Iterable) else [sweeps]))
    except TypeError:
        raise InputError(f"Sweeps are whole numbers counted from 0, not {sweeps!r}.") from None
    if not indices:
        raise InputError("No sweeps were chosen. Give --sweeps such as 0,2-4.")
    return [(index, index) for index in indices]


def _sweep_span(part: str, whole: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", part)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise InputError(
            f"Cannot read --sweeps {whole!r}. Give numbers from 0 and rising ranges, as in 0,2-4."
        )
    return int(match[1]), int(match[2] or match[1])


def parse_interval(interval: Interval, option: str) -> tuple[float, float]:
    """Start and end in ms from "A:B" or a pair. An end left out is open."""
    try:
        low, high = interval.replace(" ", "").split(":") if isinstance(interval, str) else interval
        start = -math.inf if low in ("", None) else float(low)
        end = math.inf if high in ("", None) else float(high)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read {option} {interval!r}. Give START:END in ms, as in 100:250."
        ) from None
    if not start < end:
        raise InputError(f"{option} {start:g}:{end:g} must start before it ends.")
    return start, end


def parse_intervals(intervals: str | Iterable[Interval], option: str) -> list[tuple[float, float]]:
    parts = intervals.split(",") if isinstance(intervals, str) else intervals
    return [parse_interval(part, option) for part in parts]
