"""A folder with a file for each sweep, or each sweep and channel. Each protocol is a series.

In a name such as `X_IDrest_ch1_326.ibw`:

- the channel is `ch1`, `AD0`, `v`, `i`, `stim`, or any word that differs just as the units do;
- numbers give the order of the sweeps, and `--sweep-numbers` goes by the last;
- other words name the protocol.

A sweep that lacks a channel, or a file that cannot be read, is left out with a warning.
"""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Channel, Series, SweepLabel
from jaxfit.recordings.formats.file_names import FileName, parse_name, telling_words
from jaxfit.recordings.limits import check_sweeps, check_values
from jaxfit.recordings.options import Options


class _File(NamedTuple):
    path: Path
    name: FileName
    series: Series


def read(
    paths: list[Path], options: Options, load: Callable[[Path, Options], list[Series]]
) -> list[Series]:
    if isinstance(options.stimulus, str | os.PathLike):
        paths = [path for path in paths if path.resolve() != Path(options.stimulus).resolve()]
    if not paths:
        raise InputError(
            "It is a folder with no recordings in it. Give a file, or a folder of sweeps."
        )
    check_sweeps(len(paths))
    # The other protocols need not even be readable.
    wanted = str(options.series).casefold()
    chosen = [path for path in paths if wanted in map(str.casefold, parse_name(path).protocol)]
    loaded, failures = _load_all(chosen or paths, replace(options, stimulus=None), load)
    single = {
        path: one.channels[0].quantity for path, one in loaded.items() if len(one.channels) == 1
    }
    telling = telling_words(single)
    groups: dict[tuple[tuple[str, ...], str | None], list[_File]] = {}
    for path, series in loaded.items():
        name = parse_name(path, telling)
        groups.setdefault((name.protocol, series.clamp), []).append(_File(path, name, series))
    # What all names share is the cell's name, unless there is only one protocol.
    protocols = {parse_name(path, telling).protocol for path in paths if path not in failures}
    common = set.intersection(*map(set, protocols)) if len(protocols) > 1 else set()
    found = []
    for (protocol, clamp), files in groups.items():
        series = _joined(files)
        own = "/".join(word for word in protocol if word not in common) or "/".join(protocol)
        series.name = own + (
            f"/{clamp} clamp" if sum(key[0] == protocol for key in groups) > 1 else ""
        )
        series.name = str(options.series) if chosen and len(groups) == 1 else series.name
        series.warnings += [f"{path.name} is left out: {error}" for path, error in failures.items()]
        found.append(series)
    return found


def _load_all(
    paths: list[Path], options: Options, load: Callable[[Path, Options], list[Series]]
) -> tuple[dict[Path, Series], dict[Path, InputError]]:
    loaded, failures, values = {}, {}, 0
    for path in paths:
        try:
            loaded[path], *others = load(path, options)
        except InputError as error:
            failures[path] = error
            continue
        if others:
            raise InputError(f"{path.name} holds several series. Give that file, not its folder.")
        values += sum(len(trace.values) for one in loaded[path].channels for trace in one.traces)
        check_values(values)
    if not loaded:
        raise InputError(f"No file in it can be read. {paths[0].name}: {failures[paths[0]]}")
    return loaded, failures


def _joined(files: list[_File]) -> Series:
    """The files of one protocol, as one series with its sweeps in the order of their numbers."""
    sweeps: dict[tuple[float, ...], list[_File]] = {}
    for file in sorted(files, key=lambda each: (each.name.numbers, each.name.channel)):
        sweeps.setdefault(file.name.numbers, []).append(file)
    layouts = {numbers: _layout(group) for numbers, group in sweeps.items()}
    counts = Counter(layouts.values())
    usual = max(counts, key=lambda layout: counts[layout] * len(layout))
    kept = [group for numbers, group in sweeps.items() if layouts[numbers] == usual]
    series = replace(files[0].series, channels=[], warnings=[], labels=[], spares=[], files=[])
    for group in kept:
        channels = [(file, channel) for file in group for channel in file.series.channels]
        if not series.channels:
            series.channels = [_empty(file, channel, len(group)) for file, channel in channels]
        for joined, (file, channel) in zip(series.channels, channels, strict=True):
            _extend(joined, channel, file.path)
        names, count = tuple(file.path.name for file in group), len(channels[0][1].traces)
        series.labels += [SweepLabel(group[0].name.sweep_number, files=names)] * count
        series.files += [path for file in group for path in (file.path, *file.series.files)]
        series.warnings += [note for file in group for note in file.series.warnings]
    series.warnings += _doubts(kept, [group for group in sweeps.values() if group not in kept])
    return series


def _layout(group: list[_File]) -> tuple[tuple[str, str | None, bool], ...]:
    names = [file.name.channel.casefold() for file in group]
    if len(set(names)) < len(names):
        twins = " and ".join(file.path.name for file in group)
        raise InputError(f"{twins} are named like the same sweep and channel. Keep one of them.")
    return tuple(
        (name, channel.quantity, channel.command)
        for name, file in zip(names, group, strict=True)
        for channel in file.series.channels
    )


def _empty(file: _File, channel: Channel, files_per_sweep: int) -> Channel:
    is_whole_file = len(file.series.channels) == 1 and files_per_sweep > 1
    if not is_whole_file:
        return replace(channel, traces=[])
    quantity = channel.quantity or file.name.quantity
    return replace(channel, traces=[], name=file.name.channel, quantity=quantity)


def _extend(joined: Channel, channel: Channel, path: Path) -> None:
    if joined.unit == channel.unit:
        joined.traces += channel.traces
    elif joined.unit and channel.unit and joined.unit.base == channel.unit.base:
        factor = channel.unit.factor / joined.unit.factor
        joined.traces += [
            replace(
                one,
                values=factor * one.values.astype(float),
                holding=one.holding and factor * one.holding,
            )
            for one in channel.traces
        ]
    else:
        raise InputError(
            f"{path.name} has {channel} where the files before it have {joined}. Give it that "
            "unit, or move it out of the folder."
        )


def _doubts(kept: list[list[_File]], left_out: list[list[_File]]) -> list[str]:
    notes = []
    if left_out:
        names = [file.path.name for group in left_out for file in group]
        listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
        notes.append(f"Left out, for want of the channels that the other sweeps have: {listed}.")
    if len({group[0].name.numbers[:-1] for group in kept}) > 1:
        notes.append(
            "The files' names differ in more than one number. Check that they are of one cell; "
            "`jaxfit inspect` lists them."
        )
    return notes
