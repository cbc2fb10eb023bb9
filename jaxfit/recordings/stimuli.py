"""Current waveforms to drive a model or a cell. Times are in ms; each returns a `Recording`."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.recording import Recording, Sweep

__all__ = ["lorenz", "ornstein_uhlenbeck", "random_steps", "steps"]

Unit = Literal["nA", "uA/cm2"]
_MAX_SAMPLES = 20_000_000


def steps(
    amplitudes: float | Sequence[float],
    *,
    start: float,
    stop: float,
    duration: float,
    dt: float = 0.02,
    holding: float = 0.0,
    unit: Unit = "nA",
) -> Recording:
    """One sweep per amplitude, each adding it to `holding` from `start` to `stop`.

    Args:
        amplitudes, holding: In `unit`.
        start, stop, duration: In ms.
        dt: The sampling interval, in ms.
        unit: Of the current: "nA" or "uA/cm2".

    Returns:
        A stimulus: a `Recording` with no response.
    """
    time = _time(duration, dt)
    if not 0 <= start < stop:
        raise InputError(f"A step runs from {start} to {stop} ms; it must stop after it starts.")
    on = (time >= start - dt / 2) & (time < stop - dt / 2)
    rows = [holding + amplitude * on for amplitude in np.atleast_1d(amplitudes)]
    return _stimulus(rows, dt, unit, "steps", holding)


def random_steps(
    duration: float,
    *,
    amplitudes: tuple[float, float],
    lengths: tuple[float, float] = (2.0, 20.0),
    dt: float = 0.02,
    seed: int = 0,
    unit: Unit = "nA",
) -> Recording:
    """Steps whose amplitudes and lengths are drawn uniformly from the two ranges.

    Args:
        duration, dt, unit: As for `steps`.
        amplitudes: (low, high), in `unit`.
        lengths: (shortest, longest), in ms.
        seed: Of the draws.

    Returns:
        A stimulus of one sweep.
    """
    time = _time(duration, dt)
    if not dt <= lengths[0] <= lengths[1] or amplitudes[0] > amplitudes[1]:
        raise InputError("Give each range as (low, high), with lengths of at least one sample.")
    count = math.ceil(duration / lengths[0]) + 1
    length_draws, level_draws = np.random.default_rng(seed).random((count, 2)).T
    ends = np.cumsum(lengths[0] + (lengths[1] - lengths[0]) * length_draws)
    levels = amplitudes[0] + (amplitudes[1] - amplitudes[0]) * level_draws
    return _stimulus([levels[np.searchsorted(ends, time)]], dt, unit, "random steps")


def lorenz(
    duration: float,
    *,
    amplitudes: tuple[float, float],
    timescale: float = 20.0,
    dt: float = 0.02,
    seed: int = 0,
    unit: Unit = "nA",
) -> Recording:
    """The chaotic x of the Lorenz system, spanning `amplitudes`, in time units of `timescale`.

    Args:
        duration, dt, unit: As for `steps`.
        amplitudes: (low, high), in `unit`.
        timescale: In ms.
        seed: Of the initial state.

    Returns:
        A stimulus of one sweep.
    """
    from scipy.integrate import odeint

    time = _time(duration, dt)
    if not timescale >= dt:
        raise InputError(f"The timescale is {timescale} ms; make it at least one sample long.")

    def field(state: np.ndarray, _: float) -> tuple[float, float, float]:
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    start = np.random.default_rng(seed).normal((1, 1, 20), 1)
    # The first five time units bring the state on to the attractor.
    x = odeint(field, start, np.r_[0, 5 + time / timescale], mxstep=10_000)[1:, 0]
    low, high = amplitudes
    return _stimulus([low + (high - low) * (x - x.min()) / np.ptp(x)], dt, unit, "Lorenz")


def ornstein_uhlenbeck(
    duration: float,
    *,
    mean: float,
    sd: float,
    tau: float = 3.0,
    dt: float = 0.02,
    seed: int = 0,
    unit: Unit = "nA",
) -> Recording:
    """Gaussian noise whose correlation decays with time constant `tau`.

    Args:
        duration, dt, unit: As for `steps`.
        mean, sd: In `unit`.
        tau: In ms.
        seed: Of the noise.

    Returns:
        A stimulus of one sweep.
    """
    from scipy.signal import lfilter

    time = _time(duration, dt)
    if not (tau > 0 and sd >= 0):
        raise InputError(f"Noise needs tau above 0 and sd at least 0, not {tau} and {sd}.")
    kept = math.exp(-dt / tau)
    kicks = np.random.default_rng(seed).standard_normal(len(time))
    kicks[1:] *= math.sqrt(1 - kept**2)
    return _stimulus([mean + sd * lfilter([1], [1, -kept], kicks)], dt, unit, "Ornstein-Uhlenbeck")


def _time(duration: float, dt: float) -> np.ndarray:
    if not 0 < dt <= duration <= dt * _MAX_SAMPLES:
        raise InputError(
            f"A stimulus of {duration} ms sampled every {dt} ms cannot be made; "
            f"it must span from 1 to {_MAX_SAMPLES:,} intervals."
        )
    return dt * np.arange(round(duration / dt) + 1)


def _stimulus(
    rows: Sequence[np.ndarray], dt: float, unit: Unit, kind: str, holding: float = 0.0
) -> Recording:
    sweeps = tuple(Sweep(dt, current=row, holding=holding) for row in rows)
    return Recording(sweeps, current_unit=unit, source=kind, stimulus_source="generated")
