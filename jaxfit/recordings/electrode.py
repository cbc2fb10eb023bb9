"""Measuring the electrode's resistance and time constant from a response to fast noise."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.features import near_spikes
from jaxfit.recordings.recording import Recording, Samples, Sweep
from jaxfit.recordings.spikes import find_spikes

# In ms. The electrode's response is over within the first; the membrane's own modes are the others.
_ELECTRODE_SPAN = 3.0
_MEMBRANE_TAUS = (10.0, 30.0, 100.0)
_ELECTRODE_TAUS = np.geomspace(0.01, 1.5, 300)
# Drift and slow currents are taken out by a high-pass filter with this time constant.
_HIGH_PASS = 3.0
_LONGEST = 200_000
_MOST_LAGS = 30


class Calibration(NamedTuple):
    """In MOhm and ms."""

    resistance: float
    tau: float

    def drop(self, current: Samples, dt: float) -> Samples:
        """The voltage across the electrode, in mV, for a current in nA."""
        return self.resistance * _low_pass(current, dt, self.tau)


def calibrate_electrode(recording: Recording) -> Calibration:
    """Find the linear response to the current, and take as the electrode's what is not membrane.

    As in active electrode compensation (Brette et al. 2008), the first milliseconds of the kernel
    are free, so the membrane's exponentials are judged by the later part alone.

    Args:
        recording: A subthreshold response to fast noise, with the current in nA.

    Returns:
        The electrode's `resistance` (MOhm) and `tau` (ms).
    """
    usable = recording.clamp == "current" and recording.current_unit == "nA"
    if not usable or any(one.voltage is None or one.current is None for one in recording.sweeps):
        raise InputError("Calibrating an electrode needs a current-clamp voltage and its current.")
    dt = recording.sweeps[0].dt
    span = max(3, round(_ELECTRODE_SPAN / dt))
    edges = np.unique(np.linspace(0, span + 1, _MOST_LAGS + 2).round().astype(int))
    each = _LONGEST // len(recording.sweeps)
    rows = np.concatenate([_regression(one.slice(0, each), edges) for one in recording.sweeps])
    voltage, design = rows[:, 0], rows[:, 1:]
    weights = np.linalg.lstsq(design, voltage)[0]
    if not np.sum((design @ weights - voltage) ** 2) < 0.7 * np.sum(voltage**2):
        raise InputError(
            f"The voltage in {recording.source or 'the calibration'} hardly follows its current. "
            "To calibrate the electrode, use a subthreshold response to fast noise or steps."
        )
    # The electrode's response to a step, and the single exponential that is nearest to it.
    step = np.cumsum(weights[: len(edges) - 1])
    shapes = -np.expm1(-dt * (edges[1:] - 1) / _ELECTRODE_TAUS[:, None])
    sizes = shapes @ step / np.sum(shapes**2, axis=1)
    best = np.argmin(np.sum((sizes[:, None] * shapes - step) ** 2, axis=1))
    return Calibration(float(sizes[best]), float(_ELECTRODE_TAUS[best]))


def _regression(sweep: Sweep, edges: np.ndarray) -> np.ndarray:
    """Between spikes: the voltage, the mean current in each band of lags, the membrane modes."""
    from scipy.signal import lfilter

    assert sweep.voltage is not None
    assert sweep.current is not None
    current = sweep.current - sweep.current[0]
    bands = [np.r_[np.zeros(a), np.full(b - a, 1 / (b - a))] for a, b in itertools.pairwise(edges)]
    columns = [
        sweep.voltage,
        *(lfilter(band, [1.0], current) for band in bands),
        *(_low_pass(current, sweep.dt, tau) for tau in _MEMBRANE_TAUS),
    ]
    rows = np.stack([_prepared(sweep, column) for column in columns], axis=1)
    return rows[_between_spikes(sweep) & np.isfinite(rows[:, 0])]


def _low_pass(signal: Samples, dt: float, tau: float) -> Samples:
    """The exact response to samples that each hold until the next."""
    from scipy.signal import lfilter

    kept = np.exp(-dt / tau)
    return signal[0] + lfilter([0, 1 - kept], [1, -kept], signal - signal[0])


def _prepared(sweep: Sweep, signal: Samples) -> Samples:
    return signal - _low_pass(signal, sweep.dt, _HIGH_PASS)


def _between_spikes(sweep: Sweep) -> np.ndarray:
    assert sweep.voltage is not None
    peaks = find_spikes(sweep.voltage, sweep.dt)
    left_out = near_spikes(len(sweep), peaks, 4 / sweep.dt, 50 / sweep.dt)
    return ~(left_out if sweep.mask is None else left_out | sweep.mask)
