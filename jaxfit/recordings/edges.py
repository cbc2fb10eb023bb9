"""Where a stimulus changes, and how far the response departs from its course at each moment."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxfit.recordings.recording import Clamp, Samples, Sweep
from jaxfit.recordings.spikes import Indices, find_spikes, noise_level
from jaxfit.recordings.units import other_quantity

# In ms. Signals are averaged over blocks this long, and departures are taken over each span.
_BLOCK = 0.5
SPANS = (1.0, 2.0, 4.0, 8.0, 16.0)
_MOST_EDGES = 100
# No recording is taken to be quieter than this, in mV or as a share of a current's range.
_QUIETEST_VOLTAGE, _QUIETEST_CURRENT = 0.02, 0.001


@dataclass(eq=False)
class Course:
    """One sweep's stimulus and response, in blocks. Masked and missing samples are NaN."""

    sweep: Sweep
    clamp: Clamp

    def __post_init__(self) -> None:
        self.width = max(1, min(round(_BLOCK / self.sweep.dt), len(self.sweep) // 2))
        self.dt = self.width * self.sweep.dt
        response = getattr(self.sweep, other_quantity(self.clamp))
        if self.sweep.mask is not None:
            response = np.where(self.sweep.mask, np.nan, response)
        self.stimulus, _ = _bridged(block_means(getattr(self.sweep, self.clamp), self.width))
        self.response, self.is_missing = _bridged(block_means(response, self.width))

    def __len__(self) -> int:
        return len(self.stimulus)

    def blocks(self, duration: float) -> int:
        return max(1, round(duration / self.dt))

    def time(self, block: int) -> float:
        return self.sweep.start + self.dt * block

    def change(self, span: float) -> Samples:
        """At the start of each block: the stimulus's mean over the next span, less the last's."""
        count = self.blocks(span)
        return _mean(self.stimulus, 0, count) - _mean(self.stimulus, -count, 0)

    def departure(self, span: float) -> Samples:
        """The response's mean over the next span, less where the last two spans were leading."""
        count = self.blocks(span)
        means = _mean(np.pad(self.response, (2 * count, 0), "edge"), 0, count)
        departure = means[2 * count :] - 2 * means[count:-count] + means[: -2 * count]
        return np.where(self.touches(self.is_missing, -2 * span, span), 0, departure)

    def scatter(self, departure: Samples) -> float:
        """The standard deviation of departures while little happens."""
        quietest = _QUIETEST_VOLTAGE
        if self.clamp == "voltage":
            quietest = _QUIETEST_CURRENT * np.ptp(self.response) + 1e-12
        # 0.385 is the 30th percentile of |N(0, 1)|.
        sample = np.abs(departure[:: 1 + len(self) // 2000])
        return max(
            float(np.partition(sample, rank := int(0.3 * len(sample)))[rank]) / 0.385, quietest
        )

    def touches(self, flags: np.ndarray, start: float, end: float) -> np.ndarray:
        """For each block, whether any flag is set from `start` to `end` ms after it."""
        if not flags.any():
            return flags
        return _mean(flags.astype(float), -self.blocks(-start), self.blocks(end)) > 1e-9

    @cached_property
    def spikes(self) -> Indices:
        """The block of each spike's peak."""
        if self.clamp == "voltage" or self.sweep.voltage is None:
            return np.empty(0, np.intp)
        peaks = find_spikes(self.sweep.voltage, self.sweep.dt) // self.width
        return np.minimum(peaks, len(self) - 1)

    def near_spike(self, start: float, end: float) -> np.ndarray:
        return self.touches(np.isin(np.arange(len(self)), self.spikes), start, end)

    @cached_property
    def surprise(self) -> tuple[Samples, Samples]:
        """Departures over those just before them, across the spans: all, and away from spikes.

        Their inverse hyperbolic sine is taken, so that no single event outweighs many.
        """
        everywhere, between_spikes = np.zeros((2, len(self)))
        for span in SPANS:
            count, departure = self.blocks(span), self.departure(span)
            recent = np.sqrt(np.maximum(_mean(departure**2, -4 * count, 1 - count), 0))
            surprise = np.arcsinh(departure / np.maximum(recent, self.scatter(departure)))
            everywhere += surprise
            between_spikes += np.where(self.near_spike(-2 * span, span + 5), 0, surprise)
        return everywhere / len(SPANS), between_spikes / len(SPANS)

    @cached_property
    def is_driven(self) -> bool:
        """Whether the stimulus varies, more slowly than an amplifier's noise does."""
        slow = _mean(self.stimulus, 0, self.blocks(8))
        return bool(np.ptp(self.stimulus) > 0 and np.var(slow) > 0.3 * np.var(self.stimulus))

    @cached_property
    def all_edges(self) -> tuple[Indices, Samples]:
        """The blocks at which the stimulus changes most, and by how much."""
        # A step is the largest change over every span at once, which places it despite noise.
        brief, middle, long = map(self.change, (0.5, 2, 8))
        change = (brief + middle + long) / 3
        size, noise = np.abs(change), noise_level(self.stimulus)
        if not (self.is_driven or size.max() > 8 * noise + 1e-12):
            return np.empty(0, np.intp), np.empty(0)
        # A ramp or a slow wave changes in proportion to the span, and has no edges.
        peaks = (np.abs(brief) >= 0.33 * np.abs(middle)) & (np.abs(middle) >= 0.6 * np.abs(long))
        # A monitor's noise neither lasts, as a step does, nor stands out, as a pulse does.
        peaks &= (np.abs(long) >= 0.6 * np.abs(brief)) | (
            np.abs(brief) > 9 * np.median(np.abs(brief))
        )
        peaks &= size >= max(0.3 * size[peaks].max(initial=0), 0.05 * np.ptp(self.stimulus))
        for shift in range(1, self.blocks(2) + 1):
            same_sign = change[shift:] * change[:-shift] > 0
            peaks[shift:] &= ~same_sign | (size[shift:] > size[:-shift])
            peaks[:-shift] &= ~same_sign | (size[:-shift] >= size[shift:])
        found = np.flatnonzero(peaks & ~self.touches(self.is_missing, -4, 4))
        found = found[(found >= self.blocks(1)) & (found < len(self) - self.blocks(2))]
        found = np.sort(found[np.argsort(-size[found], kind="stable")[:_MOST_EDGES]])
        return found, change[found]

    @cached_property
    def edges(self) -> tuple[Indices, Samples]:
        """Without those in a spike, which is already under way or was set off by a brief pulse."""
        edges, changes = self.all_edges
        ends_pulse = np.zeros(len(edges), bool)
        ends_pulse[1:] = (np.diff(edges) <= self.blocks(5)) & (changes[1:] * changes[:-1] < 0)
        is_high = self.response[edges - 1] > np.median(self.response) + 20
        suspect = ends_pulse | is_high
        ignored = suspect & self.near_spike(-3, 3)[edges] if suspect.any() else suspect
        return edges[~ignored], changes[~ignored]


def block_means(signal: Samples, width: int) -> Samples:
    return signal[: len(signal) // width * width].reshape(-1, width).mean(axis=1)


def _mean(signal: Samples, start: int, stop: int) -> Samples:
    """At each index, the mean from `start` up to `stop` places on, with the ends extended."""
    before, after = max(0, -start), max(0, stop)
    sums = np.cumsum(np.pad(signal - signal[0], (before + 1, after), "edge"))
    first, last = before + start, before + stop
    totals = sums[last : last + len(signal)] - sums[first : first + len(signal)]
    return signal[0] + totals / (stop - start)


def _bridged(signal: Samples) -> tuple[Samples, np.ndarray]:
    """The signal with lines drawn across what is not finite, and where that is."""
    is_missing = ~np.isfinite(signal)
    if is_missing.all():
        return np.zeros(len(signal)), is_missing
    known = np.flatnonzero(~is_missing)
    if is_missing.any():
        signal = np.interp(np.arange(len(signal)), known, signal[known])
    return signal, is_missing
