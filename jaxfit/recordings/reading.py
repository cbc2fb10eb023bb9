"""Reading a recording from a file or from Python objects."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxfit.errors import InputError
from jaxfit.recordings import formats
from jaxfit.recordings.assembling import Assembler
from jaxfit.recordings.channels import Series
from jaxfit.recordings.choosing import find_series
from jaxfit.recordings.clamp import find_clamp
from jaxfit.recordings.clamp_doubts import doubts_about_clamp, unclamped_if_firing
from jaxfit.recordings.corrections import corrected
from jaxfit.recordings.formats.objects import from_signals
from jaxfit.recordings.guard import Guard
from jaxfit.recordings.options import Options
from jaxfit.recordings.pairing import best_pairing
from jaxfit.recordings.plausibility import resembles_membrane_potential
from jaxfit.recordings.ranges import find_sweep_numbers
from jaxfit.recordings.recording import Clamp, Recording
from jaxfit.recordings.spikes import find_spikes
from jaxfit.recordings.uncounted import uncounted_events


def read(source: Any, *, require_stimulus: bool = True, **options: Any) -> Recording:
    """Read a response and its stimulus, converted to ms, mV, and nA or uA/cm2.

    `source` is a file, a folder of sweeps, an array, a dict of arrays, a data frame or a Neo
    object. Whatever was assumed or corrected is listed in the recording's `warnings`, and so is a
    response that does not answer its stimulus. With `require_stimulus=False` a missing stimulus
    is one of them and not an error.

    The command line has each of these options too.

    Keyword Args:
        stimulus: a second source that holds the stimulus.
        steps: the stimulus as "LEVEL:MS,...", for example "0:100,-50..100pA:500,0:400".
        dt: the sampling interval in ms, where the source has none.
        time_unit: "s" or "ms", where it is absent or wrong.
        voltage_unit: the same, such as "V".
        current_unit: the same, such as "pA".
        clamp: "current" or "voltage".
        series: the protocol, electrode or sheet to read, by name or number.
        response_channel: by name or number.
        stimulus_channel: likewise.
        split: how many sweeps are stored end to end.
        sweeps: those to keep, as [0, 2] or "0,2-4".
        sweep_numbers: the same, by the numbers in an NWB file or in a folder's file names.
        window: the stretch to keep, as (start, end) or "START:END" in ms.
        mask: stretches to leave out of the loss, as a list of the same or "A:B,C:D".
        holding: the stimulus level before each sweep, such as "-20pA".
        bias: a steady current that the stimulus lacks, to be added to it.
        junction_potential: mV to subtract from all voltages.
        keep_transients: leave spike-locked transients in a measured current.

    Returns:
        A `Recording`.
    """
    settings = Options.from_keywords(options)
    return _read(source, settings, require_stimulus=require_stimulus, require_response=True)


def read_stimulus(source: Any, **options: Any) -> Recording:
    """Read a stimulus, and the response too if the source has one. Options are those of `read`.

    Returns:
        A `Recording`, whose sweeps may have no response.
    """
    settings = Options.from_keywords(options)
    return _read(source, settings, require_stimulus=True, require_response=False)


def read_arrays(
    voltage: ArrayLike | None,
    current: ArrayLike | None,
    time: ArrayLike | None,
    clamp: Clamp,
    options: dict[str, Any],
) -> Recording:
    """What `Recording.from_arrays` does."""
    for level in ("holding", "bias"):
        if clamp == "current" and isinstance(options.get(level), Real):
            options[level] = f"{options[level]} {options.get('current_unit') or 'nA'}"
    return read_stimulus(from_signals(voltage, current, time, options), clamp=clamp, **options)


def _read(
    source: Any, options: Options, *, require_stimulus: bool, require_response: bool
) -> Recording:
    name = _name(source)
    with _naming(name):
        series = find_series(formats.load(source, options), options)
        if options.sweep_numbers is not None:
            numbers = [label.number for label in series.labels]
            chosen = find_sweep_numbers(options.sweep_numbers, numbers)
            options = replace(options, sweeps=chosen, sweep_numbers=None)
    if series.has_played_stimulus:
        options = replace(options, stimulus=None)
    supplied = _supplied(options)
    notes = series.warnings + (supplied.warnings if supplied else [])
    with _naming(name):
        alone = None if require_response else _clamp_of_lone_stimulus(series, options)
        clamp = alone or find_clamp(series, supplied, options, notes)
        usual = Assembler(series, supplied, clamp, options)
        assembler, recording = best_pairing(usual, usual.build(has_response=alone is None))
        notes += assembler.notes
        if not recording.stimulus_source:
            message = _missing_stimulus(supplied or series, clamp, options)
            if not require_response and clamp == "current":
                message += " If its voltage is the stimulus, set --clamp voltage."
            if require_stimulus or supplied:
                raise InputError(message)
            notes.append(message)
        elif supplied:
            origin = f"{recording.stimulus_source} of {_name(options.stimulus)}"
            recording = replace(recording, stimulus_source=origin)
        is_measured = assembler.stimulus_is_measured
        if clamp == "voltage" and not (options.clamp or series.clamp_is_certain):
            recording = unclamped_if_firing(recording, is_measured, notes)
        recording = corrected(_named(recording, series), options, notes, is_measured)
    notes += _mixed_protocols(series, recording) + Guard(recording).warnings()
    notes += doubts_about_clamp(recording, options) + uncounted_events(recording)
    sources = [source, options.stimulus, *series.files, *(supplied.files if supplied else ())]
    return replace(
        recording,
        source=name,
        checksum=_checksum(sources, recording),
        warnings=tuple(dict.fromkeys(notes)),
    )


def _supplied(options: Options) -> Series | None:
    if options.stimulus is None:
        return None
    with _naming(_name(options.stimulus)):
        offered = formats.load(options.stimulus, replace(options, stimulus=None))
        return offered[0] if len(offered) == 1 else find_series(offered, options)


def _named(recording: Recording, series: Series) -> Recording:
    if len(series.labels) != len(recording.sweeps):
        return recording
    pairs = zip(recording.sweeps, series.labels, strict=True)
    return replace(recording, sweeps=tuple(replace(one, name=str(label)) for one, label in pairs))


def _mixed_protocols(series: Series, recording: Recording) -> list[str]:
    kept = {sweep.name for sweep in recording.sweeps}
    protocols = replace(series, labels=[one for one in series.labels if str(one) in kept]).protocols
    if len(protocols) < 2:
        return []
    return [
        f"Its sweeps are of {len(protocols)} protocols: {', '.join(protocols[:40])}. --series "
        "chooses one by name, and --sweep-numbers chooses sweeps by the file's own numbers."
    ]


def _clamp_of_lone_stimulus(series: Series, options: Options) -> Clamp | None:
    """The clamp, if the series holds a stimulus and no response."""
    if options.stimulus is not None or options.steps or options.response_channel is not None:
        return None
    quantities = {channel.quantity for channel in series.channels} & {"current", "voltage"}
    stated = options.clamp or series.clamp
    unlabelled = sum(channel.is_unlabelled for channel in series.channels)
    if not quantities:
        has_both_units = options.voltage_unit and options.current_unit
        if unlabelled > 1 and has_both_units:
            return None
        if (
            not stated
            and has_both_units
            and resembles_membrane_potential(series.channels[0], options)
        ):
            raise InputError("It could be a voltage or a current. Set --clamp to say which.")
        is_voltage = options.voltage_unit and not options.current_unit
        quantities = {stated or ("voltage" if is_voltage else "current")}
    if len(quantities) > 1 or series.missing_stimulus or (stated and {stated} != quantities):
        return None
    if quantities == {"current"}:
        return "current"
    # A lone voltage that spikes is a response, unless the user says that it was imposed.
    if stated is None:
        lone = Assembler(series, None, "voltage", options).build(has_response=False)
        if any(len(find_spikes(np.asarray(s.voltage), s.dt)) for s in lone.sweeps):
            return None
    return "voltage"


def _missing_stimulus(series: Series, clamp: Clamp, options: Options) -> str:
    where = "It" if options.stimulus is None else _name(options.stimulus)
    cause = series.missing_stimulus or f"{where} has no {clamp} channel or command waveform"
    if clamp == "voltage" and not (options.clamp or series.clamp or series.missing_stimulus):
        cause += " (if its current was injected, then the voltage response is what it lacks)"
    for index, each in enumerate(series.channels):
        if each.command and each.varies and each.quantity != clamp and options.stimulus is None:
            unit = "pA" if clamp == "current" else "mV"
            cause += (
                f". If the command {each} is mislabelled, set --stimulus-channel {index} and its "
                f"true unit, as in --{clamp}-unit {unit}"
            )
            break
    example = "0:100,50pA:500,0:400" if clamp == "current" else "-80:100,-20:500,-80:400"
    return (
        f"The stimulus is missing. {cause}. Give it as a file with --stimulus, or describe it "
        f"with --steps LEVEL:MS,... (such as {example})."
    )


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _name(source: Any) -> str:
    if isinstance(source, Series):
        return source.name
    return os.fspath(source) if _is_path(source) else type(source).__name__


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Begin every error with the file that it concerns."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{name} ", f"Cannot open {name}")):
            raise
        raise InputError(f"{name}: {error}") from error.__cause__


def _checksum(sources: list[Any], recording: Recording) -> str:
    """SHA-256 of the files one after the other, and of the samples where there was no file."""
    digest = hashlib.sha256()
    for path in filter(os.path.isfile, filter(_is_path, sources)):
        with open(path, "rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    if not all(source is None or _is_path(source) for source in sources):
        for sweep in recording.sweeps:
            for signal in (sweep.current, sweep.voltage):
                if signal is not None:
                    digest.update(np.ascontiguousarray(signal).data)
    return digest.hexdigest()
