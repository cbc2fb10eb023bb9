"""Choosing the response and the stimulus among a file's channels, by their units.

A name counts only where there is no unit. If several channels could be the response, they are
listed and `--response-channel` is asked for. But if the file's first command is active, the first
of them is taken, or the one that answers it, with a warning.

The stimulus is `--steps` or `--stimulus` if given, then a command waveform, then a measured
channel.
"""

from dataclasses import replace

from jaxfit.errors import InputError, unknown_name
from jaxfit.recordings.channels import Channel, Series
from jaxfit.recordings.options import Options
from jaxfit.recordings.plausibility import is_within_reach, resembles_membrane_potential


def find_series(all_series: list[Series], options: Options) -> Series:
    if options.series is not None:
        return _named_series(all_series, str(options.series).strip(), options)
    fitting = [each for each in all_series if options.clamp and each.clamp == options.clamp]
    if len(fitting or all_series) == 1:
        return (fitting or all_series)[0]
    listed = "; ".join(f"{index} = {each.name}" for index, each in enumerate(all_series[:40]))
    raise InputError(f"It holds {len(all_series)} series. Choose one with --series: {listed}.")


def _named_series(all_series: list[Series], wanted: str, options: Options) -> Series:
    """By number or name, or by the end of a name such as "electrode/current clamp/Ramp"."""
    names = [each.name for each in all_series]
    if wanted.isdecimal() or wanted.casefold() in map(str.casefold, names):
        return all_series[_position("series", wanted, names)]
    offered = all_series + [one.of_protocol(name) for one in all_series for name in one.protocols]
    found = [one for one in offered if f"/{one.name}".casefold().endswith(f"/{wanted}".casefold())]
    found = [each for each in found if each.clamp == options.clamp] or found
    if not found:
        endings = [each.name.rpartition("/")[2] for each in offered[len(names) :]]
        raise unknown_name("series", wanted, names + endings)
    if len(found) > 1:
        listed = [f"{offered.index(s)} = {s.name}" if s in all_series else s.name for s in found]
        raise InputError(f"{len(found)} series are named {wanted!r}. Choose: {'; '.join(listed)}.")
    return found[0]


def find_channel(series: Series, wanted: str | int) -> Channel:
    return series.channels[_position("channel", wanted, [each.name for each in series.channels])]


def _position(kind: str, wanted: str | int, names: list[str]) -> int:
    text = str(wanted).strip()
    if text.isdecimal():
        if int(text) >= len(names):
            raise InputError(f"There is no {kind} {text}. Choose from 0 to {len(names) - 1}.")
        return int(text)
    matches = [index for index, name in enumerate(names) if name.casefold() == text.casefold()]
    if not matches:
        raise unknown_name(kind, text, names)
    if len(matches) > 1:
        raise InputError(f"More than one {kind} is named {text!r}. Give its number: {matches}.")
    return matches[0]


def candidates(series: Series, quantity: str, options: Options) -> list[Channel]:
    """The measured channels of a quantity, without auxiliary inputs that no cell could produce."""
    found = [each for each in series.channels if each.quantity == quantity and not each.command]
    if len(found) > 1:
        found = [each for each in found if each.unit] or found
        found = [each for each in found if is_within_reach(each, options)] or found
        # A digitiser labels every input that was never scaled "V".
        found = [each for each in found if each.unit_text != "V"] or found
    return found


def choose_response(
    series: Series, quantity: str, options: Options, notes: list[str]
) -> Channel | None:
    if options.response_channel is not None:
        return as_quantity(find_channel(series, options.response_channel), quantity, options)
    found = _without(candidates(series, quantity, options), series, options)
    if not found:
        return _unlabelled_response(series, quantity, options, notes)
    if len(found) == 1:
        return found[0]
    if len({each.site for each in found} - {None}) == len(found):
        driven = [each.site for each in series.channels if each.quantity != quantity]
        return next((each for each in found if each.site in driven), found[0])
    # Acquisition programs pair the first input with the first output.
    commands = [each for each in series.channels if each.command and each.quantity != quantity]
    if not (commands and commands[0].varies):
        raise _ambiguous(series, f"{len(found)} {quantity} channels", "--response-channel")
    notes.append(
        f"Of {len(found)} {quantity} channels the first, {found[0]}, is taken as the response. "
        "--response-channel chooses another."
    )
    return found[0]


def _without(found: list[Channel], series: Series, options: Options) -> list[Channel]:
    """Leave out the channel that the user named as the stimulus."""
    if options.stimulus_channel is None or options.stimulus is not None:
        return found
    return [each for each in found if each is not find_channel(series, options.stimulus_channel)]


def _unlabelled_response(
    series: Series, quantity: str, options: Options, notes: list[str]
) -> Channel | None:
    found = _without([each for each in series.channels if each.is_unlabelled], series, options)
    has_stimulus = (
        options.stimulus is not None
        or options.steps is not None
        or options.stimulus_channel is not None
        or any(each.quantity for each in series.channels)
    )
    if len(found) > 1 and not has_stimulus and options.voltage_unit and options.current_unit:
        voltages = [each for each in found if resembles_membrane_potential(each, options)]
        if len(found) != 2 or len(voltages) != 1:
            raise _ambiguous(series, "unlabelled columns", "--response-channel")
        notes.append(f"Of two unlabelled columns, {voltages[0].name} is taken as the voltage.")
        found = [each for each in found if (each is voltages[0]) == (quantity == "voltage")]
    if len(found) > 1 and quantity == "voltage":
        resembling = {resembles_membrane_potential(each, options) for each in found}
        if len(resembling) > 1:
            raise _ambiguous(series, "unlabelled columns of different kinds", "--response-channel")
    return _as_sweeps(found, quantity, notes)


def _as_sweeps(columns: list[Channel], quantity: str, notes: list[str]) -> Channel | None:
    if not columns:
        return None
    if len(columns) > 1:
        notes.append(f"{len(columns)} unlabelled columns are read as sweeps of {quantity}.")
    traces = [trace for column in columns for trace in column.traces]
    return replace(columns[0], traces=traces, quantity=quantity)


def choose_stimulus(
    series: Series, quantity: str, response: Channel | None, options: Options, notes: list[str]
) -> tuple[Channel | None, Channel | None]:
    """The command waveform and the measured stimulus. Either may be absent."""
    if options.stimulus_channel is not None:
        chosen = as_quantity(find_channel(series, options.stimulus_channel), quantity, options)
        return (chosen, None) if chosen.command else (None, chosen)
    command = _choose_command(series, quantity, response, options, notes)
    found = candidates(series, quantity, options)
    if response is not None and len(found) > 1:
        found = [each for each in found if each.site == response.site] or found
    if len(found) > 1 and len({each.site for each in found} - {None}) < len(found):
        if command is None or not command.varies:
            raise _ambiguous(series, f"{len(found)} {quantity} channels", "--stimulus-channel")
        return command, None
    if found and not (command and not is_within_reach(found[0], options)):
        return command, found[0]
    taken = response.traces if response else []
    spare = [each for each in series.channels if each.is_unlabelled and each.traces[0] not in taken]
    # A file that is only a stimulus has it as its signal, whatever level its outputs held.
    if command is not None and (command.varies or response is not None or not spare):
        return command, None
    if len(spare) > 1 and response is not None:
        raise _ambiguous(series, "unlabelled columns", "--stimulus-channel")
    return None, _as_sweeps(spare, quantity, notes)


def _choose_command(
    series: Series, quantity: str, response: Channel | None, options: Options, notes: list[str]
) -> Channel | None:
    commands = [each for each in series.channels if each.command and each.quantity == quantity]
    cells = candidates(series, response.quantity or "", options) if response else []
    if len(cells) > 1 and response in cells:
        rank = cells.index(response)
        commands = commands[rank : rank + 1]
    active = [each for each in commands if each.varies]
    if len(active) > 1:
        notes.append(
            f"Of {len(active)} commands the first, {active[0]}, is taken as the stimulus. "
            "--stimulus-channel chooses another."
        )
    # A level command says nothing about the stimulus if another output played a missing file.
    return next(iter(active or ([] if series.missing_stimulus else commands)), None)


def as_quantity(channel: Channel, quantity: str, options: Options) -> Channel:
    """A channel that the user named, which may be labelled as something else."""
    if channel.quantity == quantity:
        return channel
    if not channel.is_unlabelled and options.unit(quantity) is None:
        raise InputError(
            f"The channel {channel} is not a {quantity}. Choose another, check --clamp, or set "
            f"--{quantity}-unit if its label is wrong."
        )
    return replace(channel, unit_text="", quantity=quantity)


def _ambiguous(series: Series, what: str, option: str) -> InputError:
    return InputError(
        f"It has {what}, so the channel is ambiguous. Choose one with {option}: "
        f"{series.list_channels()}."
    )
