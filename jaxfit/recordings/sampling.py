"""Putting traces on an even grid of times.

Times without a unit are read, with a warning, only when just one of s and ms gives a plausible
rate. Uneven times are resampled at the finest interval that they keep up for six samples, so that
spikes keep their detail; the response is interpolated and the stimulus held. Times that repeat
because they have few digits count as even. Gaps in an otherwise regular recording are masked.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfit.errors import InputError
from jaxfit.recordings.channels import RawSweep
from jaxfit.recordings.limits import check_sweeps, check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Samples

# 2 MHz to 100 Hz. Seconds taken for ms, or the reverse, put any usual rate outside this.
_PLAUSIBLE_DT = (0.0005, 10.0)
_MOST_UPSAMPLING = 20
_SUSTAINED = 6
# In ms. A solver takes shorter steps than any spike needs.
_FINEST_NEEDED = 0.01


def tidy_interval(dt: float) -> float:
    """Drop the error that float32 headers and subtraction leave in a round interval."""
    short = float(f"{dt:.5g}")
    return short if abs(short - dt) <= 1.2e-7 * dt else float(dt)


def evenly_sampled(trace: RawSweep, options: Options, notes: list[str], *, hold: bool) -> RawSweep:
    """The trace with `dt` and `start` in ms, unless neither the file nor the user gives them.

    Uneven samples are interpolated, or with `hold` each is held until the next.
    """
    if len(trace.values) < 2:
        raise InputError("A sweep has fewer than two samples. Check that the file is complete.")
    if trace.time is None:
        if trace.dt is None and options.dt is not None:
            _check_interval(options.dt, "--dt is in ms: 10 kHz is --dt 0.1.", longest=np.inf)
            return replace(trace, dt=float(options.dt))
        if trace.dt is not None and not 0 < trace.dt < np.inf:
            raise InputError(f"Its sampling interval is {trace.dt} ms, so the file is damaged.")
        return trace if trace.dt is None else replace(trace, dt=tidy_interval(trace.dt))
    time = np.asarray(trace.time, dtype=np.float64)
    _check_order(time)
    step = (time[-1] - time[0]) / (len(time) - 1)
    time = time * _time_factor(trace, step, options, notes)
    dt = tidy_interval((time[-1] - time[0]) / (len(time) - 1))
    if options.unit("time") is None or options.unit("time") != trace.time_unit:
        _check_interval(dt, _unit_hint(step))
    even = replace(trace, time=None, dt=dt, start=float(f"{time[0]:.15g}"))
    if not _is_even(time, dt):
        return _resampled(even, time, notes, hold)
    return replace(even, dt=_behind_repeats(time, dt)) if np.any(time[1:] == time[:-1]) else even


def _time_factor(trace: RawSweep, step: float, options: Options, notes: list[str]) -> float:
    if unit := options.unit("time") or trace.time_unit:
        return unit.factor
    if options.dt is not None:
        # The column counts ms, s, µs or samples: whichever agrees with the interval given.
        for factor in (1.0, 1e3, 1e-3, options.dt):
            if abs(step * factor / options.dt - 1) < 0.01:
                return factor
    elif step < 0.000999 or 0.0101 < step < 0.999:
        symbol, factor = ("s", 1e3) if step < 0.001 else ("ms", 1.0)
        notes.append(
            f"The times have no unit. They are read in {symbol}, the only unit that gives a "
            f"plausible rate ({1e3 / (step * factor):,.6g} Hz). --time-unit overrides."
        )
        return factor
    against = "" if options.dt is None else f", which does not fit --dt {options.dt:g}"
    raise InputError(
        f"Its time column has no unit and advances by {step:g}{against}. {_unit_hint(step)}"
    )


def _unit_hint(step: float) -> str:
    """The units in which times that advance by `step` give a usual rate, 100 Hz to 500 kHz."""
    factors = {"s": 1e3, "ms": 1.0, "us": 1e-3}
    rates = [
        f"{symbol} ({1e3 / (step * factor):,.6g} Hz)"
        for symbol, factor in factors.items()
        if 0.002 <= step * factor <= 1.001 * _PLAUSIBLE_DT[1]
    ]
    hint = f"Set --time-unit to {' or '.join(rates) or 'the unit that the times are really in'}"
    return hint + (", or --dt if they count samples." if step == 1 else ".")


def _check_order(time: Samples) -> None:
    if not np.isfinite(time).all():
        sample = np.argmin(np.isfinite(time))
        raise InputError(f"The time of sample {sample:,} is missing. Fill it in or delete the row.")
    backwards = np.flatnonzero(np.diff(time) < 0)
    if len(backwards) or time[-1] == time[0]:
        at = backwards[0] if len(backwards) else 0
        raise InputError(
            f"Time does not advance: {time[at]:g} is followed by {time[at + 1]:g}. Sort the rows "
            "by time, or add a 'sweep' column if they belong to several sweeps."
        )


def _check_interval(dt: float, remedy: str, longest: float = _PLAUSIBLE_DT[1]) -> None:
    if not _PLAUSIBLE_DT[0] <= dt <= longest:
        raise InputError(
            f"A sampling interval of {dt:g} ms ({1e3 / dt:,.7g} Hz) is not plausible. {remedy}"
        )


def _is_even(time: Samples, dt: float) -> bool:
    """Whether the times are those of an even grid, printed with few digits."""
    error = np.abs(time - np.linspace(time[0], time[-1], len(time))).max()
    # One missing row moves some sample by half an interval.
    if error <= 0.45 * dt:
        return True
    steps = np.diff(time)
    # With very few digits, neighbours share a time and then jump by one last digit.
    return bool(np.mean(steps == 0) > 0.05 and error <= steps.max() <= 100 * dt)


def _behind_repeats(time: Samples, dt: float) -> float:
    """The roundest interval that gives these times, printed with so few digits that they repeat."""
    last_digit, count = np.diff(time).max(), np.arange(len(time))
    fitted = float(np.polyfit(count, time, 1)[0])
    rounded = (float(f"{fitted:.{digits}g}") for digits in range(1, 5))
    fitting = (each for each in rounded if np.ptp(time - each * count) <= 1.001 * last_digit)
    return next(fitting, fitted if fitted > 0 else dt)


def _finest_interval(steps: Samples, usual: float) -> float:
    """The shortest interval that is kept up for a while, as where a spike is sampled densely."""
    if len(steps) < _SUSTAINED:
        return usual
    finest = float(sliding_window_view(steps, _SUSTAINED).max(axis=1).min())
    return usual if finest > 0.75 * usual else max(finest, min(usual, _FINEST_NEEDED))


def _resampled(trace: RawSweep, time: Samples, notes: list[str], hold: bool) -> RawSweep:
    steps = np.diff(time)
    span = time[-1] - time[0]
    usual = float(np.median(steps[steps > 0]))
    finest = _finest_interval(steps[steps > 0], usual)
    dt = float(f"{max(finest, span / (_MOST_UPSAMPLING * len(time))):.6g}")
    check_values(span / dt)
    grid = time[0] + dt * np.arange(int(span / dt + 1e-6) + 1)
    before = np.searchsorted(time, grid + 1e-6 * dt, side="right") - 1
    values = trace.values[before] if hold else np.interp(grid, time, trace.values)
    mask = None if trace.mask is None else trace.mask[before]
    notes.append(f"The samples are unevenly spaced, and were resampled every {dt:g} ms.")
    # In an otherwise regular recording a long step is lost data, not a solver's stride.
    is_gap = np.append(steps > 5 * usual, False)
    is_stride = np.sum(is_gap[1:] & is_gap[:-1]) > 0.5 * is_gap.sum()
    if is_gap.any() and not is_stride and np.mean(np.abs(steps - usual) < 0.25 * usual) > 0.9:
        inside = is_gap[before] & (grid - time[before] > 0.5 * dt)
        mask = inside if mask is None else mask | inside
        notes.append("Gaps in time are masked; the stimulus is taken to hold through them.")
    return replace(trace, values=values, dt=dt, mask=mask)


def split(traces: list[RawSweep], count: int) -> list[RawSweep]:
    """Cut each trace into `count` sweeps of equal length."""
    check_sweeps(count * len(traces))
    pieces = []
    for trace in traces:
        length, left_over = divmod(len(trace.values), count)
        if left_over or length < 2:
            raise InputError(
                f"{len(trace.values):,} samples do not divide into {count} equal sweeps. "
                "Check --split."
            )
        for first in range(0, len(trace.values), length):
            part = slice(first, first + length)
            mask = None if trace.mask is None else trace.mask[part]
            holding = trace.holding if first == 0 else None
            pieces.append(replace(trace, values=trace.values[part], mask=mask, holding=holding))
    return pieces


def on_grid_of(target: RawSweep, trace: RawSweep, what: str, *, partial: bool) -> Samples:
    """A trace's values at the times of `target`, each held until the next.

    With `partial` the two may differ in length, and times that the trace lacks are NaN.
    """
    assert target.dt is not None
    count, dt = len(target.values), trace.dt or target.dt
    if len(trace.values) == count and abs(dt / target.dt - 1) * count < 0.5:
        return trace.values
    position = (target.start - trace.start + target.dt * np.arange(count)) / dt
    index = np.floor(position + 1e-6).astype(np.intp)
    covered = (index >= 0) & (index < len(trace.values))
    same_rate = abs(dt / target.dt - 1) < 1e-6
    excess = len(trace.values) * dt - count * target.dt
    is_excerpt = target.start > trace.start
    agrees = is_excerpt or (not same_rate and abs(excess) <= 1.01 * max(dt, target.dt))
    if not partial and not (covered.all() and agrees):
        raise InputError(
            f"The {what} has {len(trace.values):,} samples ({len(trace.values) * dt:g} ms) but "
            f"the response has {count:,} ({count * target.dt:g} ms). Check that both are complete "
            "and belong together, or choose a stretch that both cover with --window."
        )
    return np.where(covered, trace.values[np.where(covered, index, 0)], np.nan)
