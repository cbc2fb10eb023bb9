"""Removing the transient that a measured current carries at each spike.

An amplifier's current monitor picks up a little of the voltage's rate of change. Left in the
stimulus, that tells a fit when each spike came.

Given three spikes or more, the current is tested for a multiple of dV/dt, and for any other blip
that repeats after each spike's onset. What is found is subtracted during the spikes only, with a
warning. Command waveforms are left alone, and so is everything under `--keep-transients`.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfit.recordings.recording import Recording, Samples
from jaxfit.recordings.spikes import Indices, find_spikes

_FEWEST_SPIKES, _MOST_SPIKES = 3, 300
# Standard errors by which the average transient must stand out.
_SIGNIFICANCE = 6.0
# A transient below this share of the current's range is left alone.
_SMALLEST_SHARE = 0.003
# In nA. A transient that is above this and is most of the current is the pulse behind each spike.
_WEAKEST_PULSE = 0.3
_LONGEST_DELAY = 0.3
_REFINEMENTS = 3


def without_transients(recording: Recording, notes: list[str]) -> Recording:
    """The recording with its current cleaned, if that has a transient locked to the spikes."""
    dt = recording.sweeps[0].dt
    chosen = {
        index: (sweep.voltage, sweep.current)
        for index, sweep in enumerate(recording.sweeps)
        if sweep.voltage is not None and sweep.current is not None and sweep.dt == dt
    }
    if not chosen or not all(np.isfinite(pair[1]).any() for pair in chosen.values()):
        return recording
    voltage, current = (np.concatenate(rows) for rows in zip(*chosen.values(), strict=True))
    edges = np.cumsum([0, *(len(pair[0]) for pair in chosen.values())])
    found = [find_spikes(pair[0], dt) for pair in chosen.values()]
    peaks = np.concatenate([each + edge for each, edge in zip(found, edges, strict=False)])
    if len(peaks) < _FEWEST_SPIKES:
        return recording
    spikes = _Spikes(voltage, peaks, dt)
    span = np.nanmax(current) - np.nanmin(current)
    smallest = _SMALLEST_SHARE * span
    transient = spikes.slope_pickup(current, smallest)
    transient += spikes.repeated_blip(current - transient, smallest)
    if not 0 < np.abs(transient).max() < max(0.7 * span, _WEAKEST_PULSE):
        return recording
    notes.append(
        f"The measured current has a transient of up to {np.abs(transient).max():.2g} "
        f"{recording.current_unit} at each spike, which would show a fit the spike times. It was "
        "removed; --keep-transients leaves it in."
    )
    sweeps = list(recording.sweeps)
    for index, row in zip(chosen, np.split(current - transient, edges[1:-1]), strict=True):
        sweeps[index] = replace(sweeps[index], current=row)
    return replace(recording, sweeps=tuple(sweeps))


class _Spikes:
    """Windows of equal length, aligned on each spike's upstroke."""

    def __init__(self, voltage: Samples, peaks: Indices, dt: float) -> None:
        self.voltage, self.dt = voltage, dt
        rising = voltage.take(peaks[:, None] - np.arange(max(4, round(5 / dt))), mode="clip")
        # Half height lies on the upstroke itself, above any jump across the electrode.
        middle = (rising[:, 0] + rising.min(axis=1)) / 2
        lead = np.argmax(rising <= middle[:, None], axis=1)
        # In samples: about twice the length of an upstroke.
        self.span = max(round(1 / dt), 3 * int(np.median(lead)), 4)
        offsets = np.arange(-self.span, 4 * self.span)
        self.windows = np.clip((peaks - lead)[:, None] + offsets, 0, len(voltage) - 1)
        self.sample = self.windows[:: 1 + len(peaks) // _MOST_SPIKES]
        self._trends = np.linalg.qr(np.vander(np.linspace(-1, 1, len(offsets)), 6))[0]

    def _detrended(self, rows: Samples) -> Samples:
        """Each window less a polynomial, which follows any smooth stimulus."""
        return rows - rows @ self._trends @ self._trends.T

    def _slope(self, where: Indices, half_samples_late: int) -> Samples:
        late = self.voltage.take(where - (half_samples_late - 1) // 2, mode="clip")
        early = self.voltage.take(where - half_samples_late // 2 - 1, mode="clip")
        return np.nan_to_num((late - early) / (2 - half_samples_late % 2))

    def slope_pickup(self, current: Samples, smallest: float) -> Samples:
        """The multiple of dV/dt, slightly delayed, that the current contains during spikes."""
        pickup = np.zeros(len(current))
        sample = self.sample[np.isfinite(current[self.sample]).all(axis=1)]
        if len(sample) < _FEWEST_SPIKES or not smallest > 0:
            return pickup
        measured = self._detrended(current[sample])

        def fit(delay: int) -> tuple[Samples, Samples, Samples]:
            """For each spike: the slope, its best multiple, and the variance left over."""
            slopes = self._detrended(self._slope(sample, delay))
            gains = np.sum(slopes * measured, axis=1) / (np.sum(slopes**2, axis=1) + 1e-30)
            left = np.var(measured - gains[:, None] * slopes, axis=1)
            return slopes, gains, left + (0.01 * smallest) ** 2

        longest = max(2, round(2 * _LONGEST_DELAY / self.dt))
        delays = range(-2, longest + 1, 1 + longest // 32)
        delay = max(delays, key=lambda each: np.sum(1 / fit(each)[2] ** 2))
        slopes, gains, variances = fit(delay)
        # The spikes during the quietest stretches of stimulus show the transient best.
        order = np.argsort(variances)
        quiet = order[: max(_FEWEST_SPIKES, np.sum(variances < 1.5 * variances[order[2]]))]
        gain = np.median(gains[quiet])
        expected, average = gain * slopes[quiet].mean(axis=0), measured[quiet].mean(axis=0)
        is_marked = np.abs(expected).max() > max(smallest, 2 * np.sqrt(variances[order[2]]))
        is_consistent = np.mean(np.abs(gains[quiet] - gain) < 0.4 * abs(gain)) > 0.7
        if is_marked and is_consistent and np.var(average - expected) < 0.3 * np.var(average):
            pickup[self.windows] = gain * self._slope(self.windows, delay)
        return pickup

    def repeated_blip(self, current: Samples, smallest: float) -> Samples:
        """A brief transient of any other shape, if the current repeats it at each spike."""
        blips = np.zeros(len(current))
        details = self._details(current)
        if len(details) < _FEWEST_SPIKES:
            return blips
        average = np.median(details, axis=0)
        size = np.abs(average).max()
        # The scatter of single windows is pooled, since a few spikes give a poor estimate.
        error = np.percentile(np.abs(details - average), 80) / np.sqrt(len(details) - 2)
        if size <= max(_SIGNIFICANCE * error, 2 * smallest):
            return blips
        # The running median also clips the crest of a smooth stimulus.
        rough = np.nanmedian(self._detrended(current[self.sample]), axis=0)
        is_crest = rough @ average < 0.3 * (average @ average)
        # A brief pulse that evokes each spike is locked to it too, but comes first.
        is_cause = np.argmax(np.abs(average) >= 0.5 * size) < self._upstroke_start()
        if is_crest or is_cause:
            return blips
        marked = np.flatnonzero(np.abs(average) >= 0.2 * size)
        part = slice(marked[0], marked[-1] + 1)
        # The running median is not linear, so one subtraction leaves a remainder.
        for _ in range(_REFINEMENTS):
            blips[self.windows[:, part]] += np.median(self._details(current - blips), axis=0)[part]
        return blips

    def _details(self, signal: Samples) -> Samples:
        """Each window less its running median, which follows steps and ramps but not blips."""
        stride = 1 + self.span // 12
        margin = self.span // stride * stride
        offsets = np.arange(-margin, self.sample.shape[1] + margin)
        rows = signal.take(self.sample[:, self.span, None] - self.span + offsets, mode="clip")
        rows = rows[np.isfinite(rows).all(axis=1)]
        neighbours = sliding_window_view(rows, 2 * margin + 1, axis=1)[..., ::stride]
        return rows[:, margin:-margin] - np.median(neighbours, axis=2)

    def _upstroke_start(self) -> int:
        slope = np.median(self._slope(self.sample, -1), axis=0)[: self.span + 1]
        slow = np.flatnonzero(slope < 0.15 * slope[-1])
        return int(slow[-1]) if len(slow) else 1
