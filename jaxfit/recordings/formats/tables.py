"""From named columns of numbers to channels and sweeps. Every tabular format ends here."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Channel, RawSweep, Series
from jaxfit.recordings.formats.labels import Label, parse_label
from jaxfit.recordings.limits import check_sweeps, check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.units import find_unit

_SIGNALS = ("voltage", "current", "calcium")
_MODEL_STATE = re.compile(r"[^.]*[^\W\d][^.]*\.[^\W\d].*")
_AT_SITE = re.compile(
    r"(?!membrane|command|injected|measured|recorded|stim)(\w+)[_ ](voltage|current|calcium)",
    re.IGNORECASE,
)
_COMPARTMENT = re.compile(r"soma|dend|axon|ais$|apical|basal")


@dataclass(eq=False)
class Column:
    heading: str
    values: NDArray[Any]
    # From a units row.
    unit: str = ""
    # Set where the format says which channel the column is a sweep of.
    channel: str = ""

    def __post_init__(self) -> None:
        self.label = parse_label(self.heading, self.unit)


def to_series(columns: list[Column], options: Options, name: str = "") -> Series:
    check_sweeps(len(columns))
    check_values(sum(len(column.values) for column in columns))
    series = Series([], name)
    columns = [each for each in columns if each.heading or not np.isnan(each.values).all()]
    columns = _without_row_numbers(_without_model_states(columns))
    _find_time(columns)
    _take_levels(columns, options, series.warnings)
    roles = {each.label.kind: each for each in columns}
    if stated := roles.get("voltage_clamp"):
        series.clamp = "voltage" if stated.values[0] == 1 else "current"
        series.clamp_is_certain = True
    if stated := roles.get("junction_potential"):
        series.junction_potential = float(np.nan_to_num(stated.values[0]))
    clocks = [each for each in columns if each.label.kind == "time"]
    for each in clocks:
        if each.label.unit and not (find_unit(each.label.unit) or options.time_unit or options.dt):
            raise InputError(
                f"The time has the unknown unit {each.label.unit!r}. Set --time-unit or --dt."
            )
    clock = clocks[0] if clocks else None
    groups: dict[object, list[tuple[Column, Column | None]]] = {}
    sites = _sites(columns)
    for position, column in enumerate(columns):
        label = column.label
        if label.kind == "time":
            # A second clock right after the first is the same time in another unit.
            clock = clock if columns[position - 1] is clock else column
        elif label.kind in (*_SIGNALS, None):
            is_numbered = column.channel or label.kind or label.level
            key = (column.channel or label.stem, label.unit, sites.get(column))
            groups.setdefault(key if is_numbered else column, []).append((column, clock))
    for members in groups.values():
        series.channels.append(_channel(members, roles, sites, len(series.channels)))
    return series


def _channel(
    members: list[tuple[Column, Column | None]],
    roles: dict[str | None, Column],
    sites: dict[Column, str],
    number: int,
) -> Channel:
    first = members[0][0]
    traces = [
        trace
        for column, clock in members
        for trace in _traces(column, clock, roles, is_padded=len(members) > 1)
    ]
    name = first.label.name
    if len(members) > 1:
        name = re.sub(r"[\W_]*\d+$", "", name)
    name = first.channel or name or f"column {number}"
    return Channel(name, first.label.unit, traces, first.label.kind, sites.get(first))


def _traces(
    column: Column, clock: Column | None, roles: dict[str | None, Column], *, is_padded: bool
) -> list[RawSweep]:
    length = len(column.values)
    if is_padded or (clock and np.isnan(clock.values[-1])):
        # Sweeps of unequal length, side by side, end in empty cells.
        length -= int(np.argmax(~np.isnan(column.values[::-1])))
    if clock and len(clock.values) != len(column.values) and not is_padded:
        raise InputError(
            f"{column.heading!r} has {len(column.values):,} samples but {clock.heading!r} has "
            f"{len(clock.values):,}. Give one time for each sample."
        )
    time = clock.values[:length] if clock else None
    parts = _sweep_rows(roles["sweep"].values[:length] if "sweep" in roles else None, time, length)
    traces = []
    for rows in parts:
        trace = RawSweep(column.values[rows], level=column.label.level)
        if clock and time is not None:
            trace = replace(trace, time=time[rows], time_unit=find_unit(clock.label.unit))
        if "mask" in roles:
            trace = replace(trace, mask=roles["mask"].values[rows] == 1)
        held, unit = roles.get("holding"), find_unit(column.label.unit)
        if held and unit and find_unit(held.label.unit) == unit:
            level = float(held.values[rows][0])
            trace = replace(trace, holding=level if np.isfinite(level) else None)
        traces.append(trace)
    clocks = [trace.time for trace in traces if trace.time is not None]
    if len(clocks) > 1 and all(late[0] > early[-1] for early, late in pairwise(clocks)):
        # One clock ran through all sweeps, but a window applies to each from its own start.
        traces = [
            replace(trace, time=each - (each[0] - clocks[0][0]))
            for trace, each in zip(traces, clocks, strict=True)
        ]
    return traces


def _sweep_rows(numbers: NDArray[Any] | None, time: NDArray[Any] | None, length: int) -> list[Any]:
    """The rows of each sweep: by the sweep column, or else wherever time starts again."""
    edges = np.empty(0, np.intp)
    if numbers is not None:
        numbered = ~np.isnan(numbers)
        if not numbered[0]:
            raise InputError("The first row has no sweep number. Fill it in.")
        # Spreadsheets often number only the first row of each sweep.
        numbers = numbers[numbered][np.cumsum(numbered) - 1]
        edges = 1 + np.flatnonzero(np.diff(numbers))
        distinct = np.unique(numbers[np.append(0, edges)])
        check_sweeps(len(distinct))
        if len(distinct) <= len(edges):
            order = np.argsort(numbers, kind="stable")
            return np.split(order, 1 + np.flatnonzero(np.diff(numbers[order])))
    elif time is not None and length > 2:
        edges = 1 + np.flatnonzero((time[1:] < time[:-1]) & (time[1:] <= time[0]))
        if np.diff([0, *edges, length]).min() < 2:
            edges = edges[:0]
        check_sweeps(len(edges))
    return [slice(first, stop) for first, stop in pairwise([0, *edges, length])]


def _without_model_states(columns: list[Column]) -> list[Column]:
    """Drop the gates and channel currents that `simulate` adds, whose names hold a dot."""

    def is_state(heading: str) -> bool:
        # R writes "Vm.mV", whereas a single letter after the dot is a gate such as "kdr.s".
        ending = heading.rpartition(".")[2]
        return bool(_MODEL_STATE.fullmatch(heading)) and not (len(ending) > 1 and find_unit(ending))

    plain = [each for each in columns if not is_state(each.heading)]
    return plain if any(each.label.kind in _SIGNALS for each in plain) else columns


def _without_row_numbers(columns: list[Column]) -> list[Column]:
    if len(columns) < 2 or columns[0].label.kind or columns[0].label.unit:
        return columns
    first, rest = columns[0], columns[1:]
    is_counter = first.values[0] in (0, 1) and np.all(np.diff(first.values) == 1)
    has_other_clock = any(each.heading for each in columns) or _is_clock(rest[0].values)
    return rest if is_counter and has_other_clock else columns


def _find_time(columns: list[Column]) -> None:
    """Without a unit, a column is time only if it behaves like time."""
    for column in columns:
        is_claimed = column.label.kind == "time" and not column.label.unit
        if is_claimed and (len(columns) == 1 or not _advances(column.values)):
            column.label = replace(column.label, kind=None)
    if len(columns) > 1 and not any(each.label.kind == "time" for each in columns):
        first = columns[0]
        if not (first.label.kind or first.label.level) and _is_clock(first.values):
            first.label = replace(first.label, kind="time")


def _advances(values: NDArray[Any]) -> bool:
    steps = np.diff(values[np.isfinite(values)].astype(np.float64))
    return bool(len(steps) and np.mean(steps < 0) < 0.1 and np.mean(steps > 0) > 0.05)


def _is_clock(values: NDArray[Any]) -> bool:
    steps = np.diff(values.astype(np.float64))
    restarts = values[1:] == values[0]
    if not len(steps) or not np.all((steps >= 0) | restarts):
        return False
    # Times printed with few digits repeat, but then advance by one digit at an even pace.
    ticks = np.flatnonzero(steps > 0)
    is_rounded = len(ticks) >= 10 and np.ptp(steps[ticks]) < 0.01 * steps.max()
    is_paced = (
        is_rounded and np.diff([0, *ticks, len(steps)]).max() <= 2 * len(steps) / len(ticks) < 200
    )
    return bool(np.mean(steps > 0) > 0.9 or is_paced)


def _take_levels(columns: list[Column], options: Options, notes: list[str]) -> None:
    """Recognise a first row of step levels, which is all numbers and so looks like data."""
    rows = min((len(each.values[:30]) for each in columns), default=0)
    if rows < 3 or any(each.heading for each in columns):
        return
    top = np.array([each.values[:rows] for each in columns], dtype=np.float64).T
    if "header" not in (options.steps or "").lower():
        rises = np.diff(top[0])
        is_ordered = len(columns) > 2 and (np.all(rises > 0) or np.all(rises < 0))
        jump, usual = np.abs(top[1] - top[0]), np.abs(np.diff(top[1:], axis=0)).max(axis=0)
        if not (is_ordered and np.mean(jump > 20 * usual) > 0.7):
            return
        notes.append("The first row is read as the level of each column's step, not as samples.")
    for column in columns:
        column.label = Label(level=f"{column.values[0]:.12g}")
        column.values = column.values[1:]


def _sites(columns: list[Column]) -> dict[Column, str]:
    """The compartment of each column named like "soma_voltage", but not "membrane_voltage"."""
    named = {
        column: (match[1], match[2].lower())
        for column in columns
        if (match := _AT_SITE.fullmatch(column.label.name))
    }
    places = [site for site, _ in named.values()]
    is_layout = 1 < len(set(places)) < len(places) or any(
        _COMPARTMENT.match(p.lower()) for p in places
    )
    if not is_layout:
        return {}
    return {
        column: site.lower() if site.isupper() or site.istitle() else site
        for column, (site, _) in named.items()
    }
