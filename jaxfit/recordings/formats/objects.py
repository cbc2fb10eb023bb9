"""Arrays, dicts of arrays, data frames and Neo objects.

Arrays, those of MATLAB and NumPy files too, are named like the columns of a table, and a scalar
`dt_ms` or `dt_s` gives their interval. The longer side of a matrix is time.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Channel, RawSweep, Series
from jaxfit.recordings.formats.labels import parse_label
from jaxfit.recordings.formats.neo_files import from_neo
from jaxfit.recordings.formats.tables import Column, to_series
from jaxfit.recordings.limits import check_sweeps, check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.units import find_unit


def read(source: Any, options: Options) -> list[Series]:
    if isinstance(source, Series):
        return [source]
    first = source[0] if isinstance(source, list | tuple) and source else source
    if any(kind.__module__.startswith("neo.") for kind in type(first).__mro__):
        return [from_neo(source)]
    if hasattr(source, "columns"):
        return [to_series(list(_frame_columns(source)), options)]
    if isinstance(source, Mapping):
        return [from_variables(source, options)]
    if isinstance(source, list | tuple) or hasattr(source, "__array__"):
        return [from_variables({"": source}, options)]
    raise InputError("Give a path, an array, a dict of arrays, a data frame or a Neo object.")


def from_variables(variables: Mapping[Any, Any], options: Options) -> Series:
    """Named arrays, nested or not, as MATLAB and NumPy files hold them."""
    leaves = list(_leaves("", variables))
    columns = [column for name, value in leaves for column in _columns(name, value)]
    series = to_series(columns, options)
    for name, value in leaves:
        label = parse_label(name)
        unit = find_unit(label.unit)
        if label.name.lower() == "dt" and unit and unit.quantity == "time" and value.size == 1:
            for channel in series.channels:
                dt = float(value.item()) * unit.factor
                channel.traces = [replace(trace, dt=dt) for trace in channel.traces]
    return series


def from_signals(
    voltage: ArrayLike | None,
    current: ArrayLike | None,
    time: ArrayLike | None,
    options: Mapping[str, Any],
) -> Series:
    """The arguments of `Recording.from_arrays`."""
    time_unit = find_unit(options.get("time_unit") or "ms")
    clocks = [] if time is None else _rows("time", time)
    channels = []
    for name, signal, usual in (("voltage", voltage, "mV"), ("current", current, "nA")):
        if signal is None:
            continue
        rows = _rows(name, signal)
        times = clocks * len(rows) if len(clocks) == 1 else clocks
        if clocks and [len(row) for row in rows] != [len(each) for each in times]:
            raise InputError(f"The {name} and the time differ in length. Give one time per sample.")
        traces = [RawSweep(row) for row in rows]
        if clocks:
            traces = [
                replace(trace, time=each, time_unit=time_unit)
                for trace, each in zip(traces, times, strict=True)
            ]
        channels.append(Channel(name, options.get(f"{name}_unit") or usual, traces))
    return Series(channels, "arrays")


def _rows(name: str, signal: Any) -> list[NDArray[np.float64]]:
    try:
        is_nested = np.ndim(signal[0]) > 0
        rows = [np.asarray(row, dtype=np.float64) for row in (signal if is_nested else [signal])]
    except (TypeError, ValueError, LookupError):
        rows = []
    if not rows or any(row.ndim != 1 for row in rows):
        raise InputError(f"The {name} must be an array of numbers, or a list with one per sweep.")
    if all(len(row) == 1 for row in rows):
        return [np.concatenate(rows)]
    check_values(sum(map(len, rows)))
    return rows


def _frame_columns(frame: Any) -> Iterator[Column]:
    index = getattr(frame, "index", None)
    if index is not None and any(index.names):
        frame = frame.reset_index()
    columns = frame.items() if hasattr(frame, "items") else ((n, frame[n]) for n in frame.columns)
    is_numbered = list(frame.columns) == list(range(len(frame.columns)))
    for heading, column in columns:
        name = " ".join(map(str, heading)) if isinstance(heading, tuple) else str(heading)
        values = np.asarray(column)
        if values.dtype.kind == "m":
            yield Column("time_ms", values / np.timedelta64(1, "ms"))
            continue
        try:
            yield Column("" if is_numbered else name, np.asarray(column, dtype=np.float64))
        except (TypeError, ValueError) as error:
            kind = parse_label(name).kind
            if kind == "sweep":
                yield Column(name, number_in_order(values.astype(str)))
            elif kind:
                raise InputError(f"The column {name!r} is not all numbers: {error}.") from error


def number_in_order(names: NDArray[np.str_]) -> NDArray[np.float64]:
    """Number each distinct name by where it first appears."""
    _, first, which = np.unique(names, return_index=True, return_inverse=True)
    return first[which].astype(np.float64)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Every numeric array inside structs and cell arrays, named by its innermost field."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(str(key), item)
    elif getattr(getattr(value, "dtype", None), "names", None):
        yield from _leaves(name, {key: value[key] for key in value.dtype.names})
    elif _is_collection(value):
        for index, item in enumerate(value):
            yield from _leaves(f"{name} {index}" if name else "", item)
    elif (array := np.asarray(value)).dtype.kind in "fiub":
        unit = getattr(getattr(value, "dimensionality", None), "string", "")
        yield f"{name} ({unit})" if find_unit(unit) else name, array.squeeze()


def _is_collection(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0
    return isinstance(value, list | tuple) and len(value) > 0 and not np.isscalar(value[0])


def _columns(name: str, array: NDArray[Any]) -> list[Column]:
    if array.ndim == 0 or array.size == 0:
        return []
    if array.ndim == 1:
        return [Column(name, array)]
    if array.ndim > 2:
        raise InputError(
            f"The array {name!r} has the shape {array.shape}. Save each channel as its own "
            "vector, or as a matrix of samples by sweeps."
        )
    # There are always more samples than sweeps.
    rows = array.T if array.shape[0] >= array.shape[1] else array
    check_sweeps(len(rows))
    is_named = parse_label(name).kind is not None and parse_label(name).name.lower() != "t"
    return [Column(name if is_named else "", row) for row in rows]
