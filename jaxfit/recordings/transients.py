"""Removing the transient that a measured current carries at each spike.

An amplifier's current monitor picks up a little of the voltage's rate of change. Left in the
stimulus, that tells a fit when each spike came.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfit.recordings.recording import Recording, Samples
from jaxfit.recordings.spikes import Indices, find_spikes

_FEWEST_SPIKES, _MOST_SPIKES = 3, 300
# Standard errors by which the average transient must stand out.
_SIGNIFICANCE = 6.0
# Less than this share of the current's range is the curvature of a smooth stimulus.
_SMALLEST_SHARE = 0.005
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
    if not chosen:
        return recording
    voltage, current = (np.concatenate(rows) for rows in zip(*chosen.values(), strict=True))
    edges = np.cumsum([0, *(len(pair[0]) for pair in chosen.values())])
    found = [find_spikes(pair[0], dt) for pair in chosen.values()]
    peaks = np.concatenate([each + edge for each, edge in zip(found, edges, strict=False)])
    if len(peaks) < _FEWEST_SPIKES:
        return recording
    spikes = _Spikes(voltage, peaks, dt)
    transient = spikes.transient_in(current)
    if transient is None:
        return recording
    cleaned = spikes.without_slope_pickup(current, transient)
    if (remainder := spikes.transient_in(cleaned)) is not None:
        cleaned = spikes.without_average(cleaned, remainder)
    notes.append(
        f"The measured current has a transient of {np.abs(transient).max():.2g} "
        f"{recording.current_unit} at each spike, which would show a fit the spike times. It was "
        "removed; --keep-transients leaves it in."
    )
    sweeps = list(recording.sweeps)
    for index, row in zip(chosen, np.split(cleaned, edges[1:-1]), strict=True):
        sweeps[index] = replace(sweeps[index], current=row)
    return replace(recording, sweeps=tuple(sweeps))


class _Spikes:
    """Windows of equal length, aligned on each spike's upstroke."""

    def __init__(self, voltage: Samples, peaks: Indices, dt: float) -> None:
        self.voltage, self.dt = voltage, dt
        reach = max(4, round(5 / dt))
        rising = voltage.take(peaks[:, None] - np.arange(reach), mode="clip")
        # Half height lies on the upstroke itself, above any jump across the electrode.
        middle = (rising[:, 0] + rising.min(axis=1)) / 2
        lead = np.argmax(rising <= middle[:, None], axis=1)
        self.anchors = peaks - lead
        # In samples: about twice the length of an upstroke.
        self.span = max(round(1 / dt), 3 * int(np.median(lead)), 4)
        self.offsets = np.arange(-self.span, 4 * self.span)
        self.sample = self.anchors[:: 1 + len(peaks) // _MOST_SPIKES]

    def _details(self, signal: Samples) -> Samples:
        """Each window less its running median, which follows steps and ramps but not blips."""
        stride = 1 + self.span // 12
        margin = self.span // stride * stride
        offsets = np.arange(self.offsets[0] - margin, self.offsets[-1] + margin + 1)
        rows = signal.take(self.sample[:, None] + offsets, mode="clip")
        rows = rows[np.isfinite(rows).all(axis=1)]
        neighbours = sliding_window_view(rows, 2 * margin + 1, axis=1)[..., ::stride]
        return rows[:, margin:-margin] - np.median(neighbours, axis=2)

    def _average(self, signal: Samples) -> Samples:
        return np.median(self._details(signal), axis=0)

    def transient_in(self, current: Samples) -> Samples | None:
        """The average blip in the current, if the spikes cause one."""
        details = self._details(current)
        if len(details) < _FEWEST_SPIKES:
            return None
        average = np.median(details, axis=0)
        # Against the scatter of single windows, pooled since a few spikes give a poor estimate.
        scatter = np.percentile(np.abs(details - average), 80) / 1.28
        size = np.abs(average).max()
        span = np.nanmax(current) - np.nanmin(current)
        error = 1.25 * scatter / np.sqrt(len(details) - 2)
        if size <= max(_SIGNIFICANCE * error, _SMALLEST_SHARE * span):
            return None
        # A brief pulse that evokes each spike is locked to it too, but comes first.
        begins = int(np.argmax(np.abs(average) >= 0.5 * size))
        return average if begins >= self._upstroke_start() else None

    def _upstroke_start(self) -> int:
        rows = self.voltage.take(self.sample[:, None] + self.offsets, mode="clip")
        slope = np.diff(np.nanmedian(rows, axis=0))[: self.span + 1]
        slow = np.flatnonzero(slope < 0.15 * slope[-1])
        return int(slow[-1]) if len(slow) else 1

    def without_slope_pickup(self, current: Samples, transient: Samples) -> Samples:
        """Subtract a multiple of dV/dt during spikes, if that is the transient's shape."""
        inside = np.unique(np.clip(self.anchors[:, None] + self.offsets, 0, len(current) - 1))

        def slope(twice_delay: int) -> Samples:
            # Odd values put the delay between two samples.
            late, early = inside - (twice_delay - 1) // 2, inside - twice_delay // 2 - 1
            change = self.voltage.take(late, mode="clip") - self.voltage.take(early, mode="clip")
            signal = np.zeros(len(current))
            signal[inside] = np.nan_to_num(change)
            return signal

        def explained(twice_delay: int) -> float:
            shape = self._average(slope(twice_delay))
            return float(
                (shape @ transient) ** 2 / max((shape @ shape) * (transient @ transient), 1e-300)
            )

        longest = max(2, round(2 * _LONGEST_DELAY / self.dt))
        fits = {delay: explained(delay) for delay in range(-2, longest + 1, 1 + longest // 16)}
        best = max(fits, key=fits.__getitem__)
        if fits[best] < 0.6:
            return current
        pickup = slope(best)
        shape = self._average(pickup)
        # The running median is not linear, so one projection leaves a remainder.
        for _ in range(_REFINEMENTS):
            current = current - pickup * (shape @ self._average(current)) / (shape @ shape)
        return current

    def without_average(self, current: Samples, transient: Samples) -> Samples:
        """Subtract the average transient at each spike, over the stretch where it is marked."""
        marked = np.flatnonzero(np.abs(transient) >= 0.2 * np.abs(transient).max())
        part = slice(marked[0], marked[-1] + 1)
        where = np.clip(self.anchors[:, None] + self.offsets[part], 0, len(current) - 1)
        current = current.copy()
        for _ in range(_REFINEMENTS):
            current[where] -= self._average(current)[part]
        return current
