"""Telling current clamp from voltage clamp.

The clamp is what the user or the file states, then what the units imply, then what the signals
show: a square voltage was imposed, and a spiking one was not. If nothing settles it, current clamp
is assumed, with a warning.

Measured signals overrule a file's label when they leave no doubt, but never `--clamp`. Without
`--clamp voltage`, a command voltage that spikes is read as the response if it answers the current,
and is otherwise warned of.
"""

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Channel, Series
from jaxfit.recordings.choosing import candidates, find_channel
from jaxfit.recordings.clamp_doubts import against_label
from jaxfit.recordings.clamp_shapes import (
    clamp_from_signals,
    signal_pairs,
)
from jaxfit.recordings.options import Options
from jaxfit.recordings.plausibility import resembles_membrane_potential
from jaxfit.recordings.recording import Clamp
from jaxfit.recordings.steps import stepped_quantity

_WHILE_MEASURING: dict[str | None, Clamp] = {"voltage": "current", "current": "voltage"}
_WHILE_DRIVING: dict[str | None, Clamp] = {"voltage": "voltage", "current": "current"}


def find_clamp(
    series: Series, supplied: Series | None, options: Options, notes: list[str]
) -> Clamp:
    """What the user states; else the file, unless its signals deny it; else units or signals."""
    if options.clamp:
        return options.clamp
    if series.clamp:
        shown = None if series.clamp_is_certain else against_label(series, options)
        if shown:
            notes.append(
                f"It is labelled {series.clamp} clamp, but its signals show {shown} clamp, and it "
                "is read as that. --clamp overrides."
            )
        return shown or series.clamp
    if chosen := _from_choices(series, supplied, options):
        return chosen
    voltages, currents = (candidates(series, kind, options) for kind in ("voltage", "current"))
    if not (voltages and currents) and (measured := voltages or currents):
        return _WHILE_MEASURING[measured[0].quantity]
    driven = {channel.quantity for channel in supplied.channels} if supplied else set()
    if len(driven) == 1 and (implied := _WHILE_DRIVING.get(driven.pop())):
        return implied
    if not voltages:
        return _from_unlabelled(series, supplied, options, notes)
    return _from_pair(voltages[0], currents[0], series, options, notes)


def _from_choices(series: Series, supplied: Series | None, options: Options) -> Clamp | None:
    if options.steps is not None and (quantity := stepped_quantity(options.steps)):
        return _WHILE_DRIVING.get(quantity)
    if options.response_channel is not None:
        chosen = find_channel(series, options.response_channel)
        if chosen.quantity in _WHILE_MEASURING:
            return _WHILE_MEASURING[chosen.quantity]
    if options.stimulus_channel is not None and not options.response_channel:
        chosen = find_channel(supplied or series, options.stimulus_channel)
        if candidates(series, _WHILE_MEASURING.get(chosen.quantity, ""), options):
            return _WHILE_DRIVING.get(chosen.quantity)
    return None


def _from_pair(
    voltage: Channel, current: Channel, series: Series, options: Options, notes: list[str]
) -> Clamp:
    if shown := clamp_from_signals(signal_pairs(voltage, current, options)):
        if shown == "voltage":
            notes.append("Read as voltage clamp, by the shape of the voltage. --clamp overrides.")
        return shown
    first_command = next((channel for channel in series.channels if channel.command), None)
    if first_command and first_command.quantity == _WHILE_MEASURING.get(
        series.channels[0].quantity
    ):
        return _WHILE_DRIVING[first_command.quantity]
    notes.append("Current clamp is assumed. If the voltage was imposed, set --clamp voltage.")
    return "current"


def _from_unlabelled(
    series: Series, supplied: Series | None, options: Options, notes: list[str]
) -> Clamp:
    measured = [channel for channel in series.channels if channel.is_unlabelled]
    if options.response_channel is not None:
        measured = [find_channel(series, options.response_channel)]
    if not measured or any(resembles_membrane_potential(each, options) for each in measured):
        return "current"
    if supplied is None:
        return "voltage" if options.current_unit and not options.voltage_unit else "current"
    if any(resembles_membrane_potential(each, options) for each in supplied.channels):
        notes.append("Read as voltage clamp, since the stimulus looks like a membrane potential.")
        return "voltage"
    if options.voltage_unit and options.current_unit:
        raise InputError(
            "Neither it nor its stimulus looks like a membrane potential in "
            f"{options.voltage_unit}. Check --voltage-unit, and set --clamp to current or voltage."
        )
    return "current"
