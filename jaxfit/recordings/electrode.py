"""Measuring the electrode's resistance and time constant from a response to fast noise."""

from typing import NamedTuple

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.features import near_spikes
from jaxfit.recordings.recording import Recording, Samples, Sweep
from jaxfit.recordings.spikes import find_spikes

# In ms. The electrode is faster than the first; the membrane's own modes are the others.
_ELECTRODE_TAUS = (0.01, 1.5)
_MEMBRANE_TAUS = (4.0, 9.0, 20.0, 45.0, 100.0)
# Drift and slow currents are taken out by a high-pass filter with this time constant.
_HIGH_PASS = 3.0
_LONGEST = 500_000


class Calibration(NamedTuple):
    """In MOhm and ms."""

    resistance: float
    tau: float

    def drop(self, current: Samples, dt: float) -> Samples:
        """The voltage across the electrode, in mV, for a current in nA."""
        return self.resistance * _low_pass(current, dt, self.tau)


def calibrate_electrode(recording: Recording) -> Calibration:
    """Fit the voltage between spikes as exponential responses; the fastest is the electrode's."""
    from scipy.optimize import minimize_scalar

    sweeps = [one.slice(0, _LONGEST) for one in recording.sweeps]
    usable = recording.clamp == "current" and recording.current_unit == "nA"
    if not usable or any(one.voltage is None or one.current is None for one in sweeps):
        raise InputError("Calibrating an electrode needs a current-clamp voltage and its current.")
    voltage = np.concatenate([_prepared(one, one.voltage) for one in sweeps])  # type: ignore[arg-type]

    def response(tau: float) -> Samples:
        return np.concatenate([_prepared(s, _low_pass(s.current, s.dt, tau)) for s in sweeps])  # type: ignore[arg-type]

    kept = np.concatenate([_between_spikes(one) for one in sweeps]) & np.isfinite(voltage)
    membrane = [response(tau)[kept] for tau in _MEMBRANE_TAUS]

    def solve(log_tau: float) -> tuple[float, float]:
        design = np.stack([response(np.exp(log_tau))[kept], *membrane], axis=1)
        weights = np.linalg.lstsq(design, voltage[kept])[0]
        return float(np.sum((design @ weights - voltage[kept]) ** 2)), float(weights[0])

    best = minimize_scalar(lambda x: solve(x)[0], bounds=np.log(_ELECTRODE_TAUS), method="bounded")
    if not best.fun < 0.7 * np.sum(voltage[kept] ** 2):
        raise InputError(
            f"The voltage in {recording.source or 'the calibration'} hardly follows its current. "
            "To calibrate the electrode, use a subthreshold response to fast noise or steps."
        )
    return Calibration(solve(best.x)[1], float(np.exp(best.x)))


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
    left_out = near_spikes(len(sweep), peaks, 4 / sweep.dt, 25 / sweep.dt)
    return ~(left_out if sweep.mask is None else left_out | sweep.mask)
