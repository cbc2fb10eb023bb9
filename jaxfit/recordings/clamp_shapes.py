"""What the shapes of a voltage and a current say about which was imposed."""

import numpy as np

from jaxfit.recordings.channels import Channel
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Clamp, Samples
from jaxfit.recordings.sampling import evenly_sampled
from jaxfit.recordings.spikes import find_spikes

# A sweep's voltage in mV, its current, and their interval.
Pair = tuple[Samples, Samples, float]
SMALLEST_VOLTAGE_STEP = 4.0
# The signals of this many sweeps, and this many samples of each, are evidence enough.
_SWEEPS_EXAMINED, _SAMPLES_EXAMINED = 8, 500_000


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
    if square_step(voltage, dt) >= SMALLEST_VOLTAGE_STEP:
        return "voltage"
    if share_held(current) > share_held(voltage) + 0.2 or square_step(current, dt) > 0:
        return "current"
    if np.ptp(voltage) == 0 and np.ptp(current) > 0:
        return "voltage"
    return "current" if len(find_spikes(voltage, dt)) else None


def share_held(signal: Samples, run: int = 8) -> float:
    """The share of the signal that stays exactly level, as only a computed command does."""
    blocks = signal[: len(signal) // run * run].reshape(-1, run)
    return float(np.mean(np.ptp(blocks, axis=1) == 0)) if len(blocks) else 0.0


def square_step(signal: Samples, dt: float) -> float:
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


def signal_pairs(voltage: Channel, current: Channel, options: Options) -> list[Pair]:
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


def fires(voltage: Samples, dt: float) -> bool:
    """Whether a voltage has spikes, and not merely brief pulses, which are flat on top."""
    peaks = find_spikes(voltage := voltage[:_SAMPLES_EXAMINED], dt)
    reach = max(2, round(5 / dt))
    rows = voltage.take(peaks[:, None] + np.arange(-reach, reach), mode="clip")
    depth = (voltage[peaks, None] - rows) / np.ptp(rows, axis=1, keepdims=True)
    return bool(np.any(np.sum(depth < 0.1, axis=1) < 0.7 * np.sum(depth < 0.5, axis=1)))
