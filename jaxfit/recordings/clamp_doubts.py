"""Signals that contradict the clamp that a file or the user states."""

from dataclasses import replace

import numpy as np

from jaxfit.recordings.channels import Channel, Series
from jaxfit.recordings.choosing import candidates
from jaxfit.recordings.clamp_shapes import (
    SMALLEST_VOLTAGE_STEP,
    Pair,
    clamp_from_signals,
    fires,
    share_held,
    signal_pairs,
    square_step,
)
from jaxfit.recordings.guard import Guard
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Clamp, Recording, Sweep
from jaxfit.recordings.spikes import find_spikes

# In nA.
_AMPLIFIER_NOISE = 0.01


def against_label(series: Series, options: Options) -> Clamp | None:
    """The other clamp, where the measured signals leave no doubt of it."""
    voltages, currents = (candidates(series, kind, options) for kind in ("voltage", "current"))
    pairs = signal_pairs(voltages[0], currents[0], options) if voltages and currents else []
    if not pairs or (shown := clamp_from_signals(pairs)) == series.clamp:
        return None
    if series.clamp == "current":
        return None if _is_injected(pairs) else shown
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


def unclamped_if_firing(recording: Recording, is_measured: bool, notes: list[str]) -> Recording:
    """A voltage that spikes is a response, if it answers the current, and else is warned of."""
    if not any(fires(s.voltage, s.dt) for s in recording.sweeps if s.voltage is not None):
        return recording
    sweeps = tuple(replace(sweep, holding=None) for sweep in recording.sweeps)
    swapped = replace(recording, clamp="current", sweeps=sweeps, stimulus_source="measured current")
    is_computed = any(
        share_held(s.voltage, 50) > 0.02 or square_step(s.voltage, s.dt) >= SMALLEST_VOLTAGE_STEP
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


def doubts_about_clamp(recording: Recording, options: Options) -> list[str]:
    """Warnings where the user's clamp, or the unit of the response, looks mistaken."""
    pairs = [
        (sweep.voltage, sweep.current, sweep.dt)
        for sweep in recording.sweeps[-3:]
        if sweep.voltage is not None and sweep.current is not None
    ]
    if recording.clamp == "current":
        if (
            options.clamp
            and pairs
            and not _is_injected(pairs)
            and clamp_from_signals(pairs) == "voltage"
        ):
            return [
                "The voltage is square and the current is not, as in voltage clamp. Check --clamp."
            ]
        return []
    if options.clamp and any(
        square_step(i, dt) and fires(v, dt) and not share_held(v) for v, i, dt in pairs
    ):
        return ["The current is square and the voltage spikes, as in current clamp. Check --clamp."]
    # An amplifier that does not tell the program its mode leaves mV labelled pA.
    for sweep in recording.sweeps[-3:] if recording.current_unit == "nA" else ():
        if sweep.current is not None and -90 < np.median(values := 1000 * sweep.current) < -35:
            tops = values[find_spikes(values, sweep.dt)]
            if len(tops) >= 3 and values.min() > -120 and -10 < np.median(tops) < 70:
                return [
                    "The current rests and spikes as a voltage in mV does. If its label is wrong, "
                    "set --clamp current, --response-channel and --voltage-unit mV."
                ]
    return []


def _is_injected(pairs: list[Pair]) -> bool:
    return any(square_step(current, dt) or share_held(current) > 0.5 for _, current, dt in pairs)
