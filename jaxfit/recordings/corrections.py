"""What is done to a recording once its sweeps are assembled."""

from dataclasses import replace

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.options import Options
from jaxfit.recordings.ranges import parse_interval, parse_sweeps
from jaxfit.recordings.recording import Recording, Samples, Sweep
from jaxfit.recordings.transients import without_transients


def corrected(
    recording: Recording, options: Options, notes: list[str], stimulus_is_measured: bool
) -> Recording:
    """Apply the user's corrections and selections, and refuse samples that are not numbers."""
    # Before any selection, so that every spike in the file helps to show the transient.
    if stimulus_is_measured and recording.clamp == "current" and not options.keep_transients:
        recording = without_transients(recording, notes)
    recording = _with_levels(recording, options)
    recording = _with_junction_potential(recording, options.junction_potential, notes)
    numbers = list(range(len(recording.sweeps)))
    if options.sweeps is not None:
        numbers = parse_sweeps(options.sweeps, len(numbers))
        recording = recording.select(numbers)
    if options.window is not None:
        start, end = parse_interval(options.window, "--window")
        last = max(sweep.end + sweep.dt for sweep in recording.sweeps)
        recording = recording.window(start, end)
        if last * (1 + 1e-9) < end < np.inf:
            notes.append(f"The window runs to {end:g} ms, but the recording ends at {last:g} ms.")
    if options.mask is not None:
        recording = recording.masked(options.mask)
        if not any(np.any(sweep.mask) for sweep in recording.sweeps if sweep.mask is not None):
            notes.append("--mask covers no sample. Its times are in ms, on the recording's clock.")
    sweeps = [
        _finite(sweep, number, recording.clamp)
        for number, sweep in zip(numbers, recording.sweeps, strict=True)
    ]
    return replace(recording, sweeps=tuple(sweeps))


def _with_levels(recording: Recording, options: Options) -> Recording:
    base = recording.current_unit if recording.clamp == "current" else "mV"
    if options.bias is not None and recording.clamp == "voltage":
        raise InputError("--bias adds a current to the stimulus, so it needs current clamp.")
    bias = options.level("bias", "current", base)
    holding = options.level("holding", recording.clamp, base)
    sweeps = []
    for sweep in recording.sweeps:
        if holding is not None:
            sweep = replace(sweep, holding=holding)
        sweeps.append(with_bias(sweep, bias) if bias else sweep)
    return replace(recording, sweeps=tuple(sweeps))


def with_bias(sweep: Sweep, bias: float) -> Sweep:
    if sweep.current is None:
        return sweep
    holding = None if sweep.holding is None else sweep.holding + float(bias)
    return replace(sweep, current=sweep.current + bias, holding=holding)


def _with_junction_potential(
    recording: Recording, potential: float | None, notes: list[str]
) -> Recording:
    earlier = recording.junction_potential
    if potential is None:
        return recording
    if earlier:
        outcome = "It is not applied again" if earlier == potential else "The new one replaces it"
        notes.append(
            f"The file is already corrected for a junction potential of {earlier:g} mV. {outcome}."
        )
    return recording.with_junction_potential(potential)


def _finite(sweep: Sweep, number: int, clamp: str) -> Sweep:
    """Refuse NaN, except in a masked response, where it is bridged because no loss sees it."""

    def checked(name: str, signal: Samples) -> Samples:
        bad = ~np.isfinite(signal)
        if not bad.any():
            return signal
        is_stimulus = name.endswith(clamp)
        exposed = bad if is_stimulus or sweep.mask is None or bad.all() else bad & ~sweep.mask
        if not exposed.any():
            return np.interp(np.arange(len(signal)), np.flatnonzero(~bad), signal[~bad])
        first, last = sweep.time[exposed][[0, -1]]
        remedy = "give the stimulus with --stimulus or --steps" if is_stimulus else "--mask them"
        raise InputError(
            f"The {name} of sweep {number} has {exposed.sum():,} missing (NaN) or infinite "
            f"sample(s), from {first:g} to {last:g} ms. Avoid them with --window or --sweeps, "
            f"or {remedy}."
        )

    return replace(
        sweep,
        current=None if sweep.current is None else checked("current", sweep.current),
        voltage=None if sweep.voltage is None else checked("voltage", sweep.voltage),
        others={name: checked(name, signal) for name, signal in sweep.others.items()},
    )
