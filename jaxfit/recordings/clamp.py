"""Telling current clamp from voltage clamp."""

from dataclasses import replace

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Channel, Series
from jaxfit.recordings.choosing import candidates, find_channel
from jaxfit.recordings.guard import Guard
from jaxfit.recordings.options import Options
from jaxfit.recordings.plausibility import resembles_membrane_potential
from jaxfit.recordings.recording import Clamp, Recording, Samples, Sweep
from jaxfit.recordings.sampling import evenly_sampled
from jaxfit.recordings.spikes import find_spikes
from jaxfit.recordings.steps import stepped_quantity

# A sweep's voltage in mV, its current, and their interval.
Pair = tuple[Samples, Samples, float]
_WHILE_MEASURING: dict[str | None, Clamp] = {"voltage": "current", "current": "voltage"}
_WHILE_DRIVING: dict[str | None, Clamp] = {"voltage": "voltage", "current": "current"}
_SMALLEST_VOLTAGE_STEP = 4.0
# In nA.
_AMPLIFIER_NOISE = 0.01
# The signals of this many sweeps, and this many samples of each, are evidence enough.
_SWEEPS_EXAMINED, _SAMPLES_EXAMINED = 8, 500_000


def find_clamp(
    series: Series, supplied: Series | None, options: Options, notes: list[str]
) -> Clamp:
    """What the user states; else the file, unless its signals deny it; else units or signals."""
    if options.clamp:
        return options.clamp
    if series.clamp:
        shown = None if series.clamp_is_certain else _against_label(series, options)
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


def clamp_from_signals(pairs: list[Pair]) -> Clamp | None:
    """Which of voltage (mV) and current was imposed, by the signals' shapes."""
    stride = 1 + max(0, len(pairs) - 1) // _SWEEPS_EXAMINED
    votes = [
        _vote(voltage[:_SAMPLES_EXAMINED], current[:_SAMPLES_EXAMINED], dt)
        for voltage, current, dt in pairs[::-stride]
        if len(voltage) == len(current)
    ]
    for_voltage, for_current = votes.count("voltage"), votes.count("current")
    if for_voltage == for_current:
        return None
    return "voltage" if for_voltage > for_current else "current"


def _vote(voltage: Samples, current: Samples, dt: float) -> Clamp | None:
    if not (np.isfinite(voltage).all() and np.isfinite(current).all()):
        return None
    # A membrane takes time to charge, so only a clamp makes its voltage square.
    if _square_step(voltage, dt) >= _SMALLEST_VOLTAGE_STEP:
        return "voltage"
    if _share_held(current) > _share_held(voltage) + 0.2 or _square_step(current, dt) > 0:
        return "current"
    if np.ptp(voltage) == 0 and np.ptp(current) > 0:
        return "voltage"
    return "current" if len(find_spikes(voltage, dt)) else None


def _share_held(signal: Samples, run: int = 8) -> float:
    """The share of the signal that stays exactly level, as only a computed command does."""
    blocks = signal[: len(signal) // run * run].reshape(-1, run)
    return float(np.mean(np.ptp(blocks, axis=1) == 0)) if len(blocks) else 0.0


def _square_step(signal: Samples, dt: float) -> float:
    """The height of the largest abrupt change, if the signal is level on both sides of it."""
    edge = max(2, round(0.5 / dt))
    level = max(3 * edge, round(5 / dt))
    if len(signal) <= edge:
        return 0.0
    change = np.abs(signal[edge:] - signal[:-edge])
    at = int(np.argmax(change))
    before = signal[max(0, at - edge - level) : max(0, at - edge)]
    after = signal[at + 2 * edge : at + 2 * edge + level]
    if min(len(before), len(after)) < 2:
        return 0.0
    height = abs(after.mean() - before.mean())
    is_square = height > 0.8 * change[at] and max(before.std(), after.std()) < 0.03 * height
    return float(height) if is_square else 0.0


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


def _pairs(voltage: Channel, current: Channel, options: Options) -> list[Pair]:
    volts, amperes = (
        options.unit("voltage") or voltage.unit,
        options.unit("current") or current.unit,
    )
    pairs, first = [], slice(_SAMPLES_EXAMINED)
    stride = 1 + (len(voltage.traces) - 1) // _SWEEPS_EXAMINED
    for measured, other in list(zip(voltage.traces, current.traces, strict=False))[::-stride]:
        # The examined stretch is short, so a slightly uneven clock does not matter.
        dt = evenly_sampled(measured, options, [], hold=False).dt
        if dt and volts and len(measured.values) == len(other.values):
            injected = other.values[first] * (amperes.factor if amperes else 1.0)
            pairs.append((measured.values[first] * volts.factor, injected, dt))
    return pairs


def _against_label(series: Series, options: Options) -> Clamp | None:
    """The other clamp, where the measured signals leave no doubt of it."""
    voltages, currents = (candidates(series, kind, options) for kind in ("voltage", "current"))
    pairs = _pairs(voltages[0], currents[0], options) if voltages and currents else []
    if not pairs or (shown := clamp_from_signals(pairs)) == series.clamp:
        return None
    if series.clamp == "current":
        is_injected = any(_square_step(i, dt) or _share_held(i) > 0.5 for _, i, dt in pairs)
        return None if is_injected else shown
    commands = [each for each in series.channels if each.command and each.varies]
    by_voltage, by_current = (
        max((_likeness(signal, command) for command in commands), default=0)
        for signal in (voltages[0], currents[0])
    )
    if by_voltage >= max(by_current, 0.9) or not (commands or shown):
        return None
    # The two may still belong to different cells, one in each clamp.
    as_injected = Recording(tuple(Sweep(dt, i, v) for v, i, dt in pairs))
    is_related = Guard(as_injected).gain > 0 or (
        by_current > 0.9 and _likeness(voltages[0], currents[0]) > 0.5
    )
    is_undriven = not commands and max(np.std(i) for _, i, _ in pairs) < _AMPLIFIER_NOISE
    return "current" if is_related or is_undriven else None


def _likeness(one: Channel, other: Channel) -> float:
    """The correlation of two channels, whatever their units."""
    rows = one.preview(), other.preview()
    if len(rows[0]) != len(rows[1]) or not all(len(row) and np.ptp(row) > 0 for row in rows):
        return 0.0
    return float(np.mean(np.prod([(row - row.mean()) / row.std() for row in rows], axis=0)))


def _fires(voltage: Samples, dt: float) -> bool:
    """Whether a voltage has spikes, and not merely brief pulses, which are flat on top."""
    peaks = find_spikes(voltage := voltage[:_SAMPLES_EXAMINED], dt)
    reach = max(2, round(5 / dt))
    rows = voltage.take(peaks[:, None] + np.arange(-reach, reach), mode="clip")
    depth = (voltage[peaks, None] - rows) / np.ptp(rows, axis=1, keepdims=True)
    return bool(np.any(np.sum(depth < 0.1, axis=1) < 0.7 * np.sum(depth < 0.5, axis=1)))


def unclamped_if_firing(recording: Recording, is_measured: bool, notes: list[str]) -> Recording:
    """A voltage that spikes is a response, if it answers the current, and else is warned of."""
    if not any(_fires(s.voltage, s.dt) for s in recording.sweeps if s.voltage is not None):
        return recording
    sweeps = tuple(replace(sweep, holding=None) for sweep in recording.sweeps)
    swapped = replace(recording, clamp="current", sweeps=sweeps, stimulus_source="measured current")
    is_computed = any(
        _share_held(s.voltage, 50) > 0.02 or _square_step(s.voltage, s.dt) >= _SMALLEST_VOLTAGE_STEP
        for s in sweeps
        if s.voltage is not None
    )
    if (
        is_measured
        and not is_computed
        and (guard := Guard(swapped)).gain > 0
        and not guard.mismatch
    ):
        notes.append(
            "The voltage spikes in answer to the current, so it is read as the response and not "
            "as the command. For an action-potential clamp, set --clamp voltage."
        )
        return swapped
    notes.append(
        "The command voltage spikes, which is right only for an action-potential clamp. Confirm "
        "that with --clamp voltage, or give the voltage as the recording and set --clamp current."
    )
    return recording


def _from_pair(
    voltage: Channel, current: Channel, series: Series, options: Options, notes: list[str]
) -> Clamp:
    if shown := clamp_from_signals(_pairs(voltage, current, options)):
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
