"""Recorded sweeps beside the model's runs, and which stretches of them to show."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxfit.recordings import Sweep, find_spikes
from jaxfit.recordings.features import near_spikes
from jaxfit.recordings.recording import sweep_numbers
from jaxfit.simulation.output import SimulatedSweep, Simulation

Span = tuple[float, float]
# In ms. In a longer stretch than this, spikes merge on the page.
LONGEST_EXCERPT = 4000.0
_ZOOM = (40.0, 300.0)
_BEFORE_SPIKE, _AFTER_SPIKE = 5.0, 10.0
# In mV.
_PLAUSIBLE = 250.0


@dataclass(frozen=True, eq=False)
class Trace:
    """One sweep. Where nothing was recorded, `voltage` is NaN."""

    label: str
    sweep: Sweep
    run: SimulatedSweep
    voltage: np.ndarray
    stimulus_unit: str
    current_unit: str
    # Sample indices of the peaks.
    recorded_spikes: np.ndarray
    model_spikes: np.ndarray
    held_out: tuple[Span, ...]

    @property
    def span(self) -> Span:
        return self.sweep.start, max(self.sweep.end, self.sweep.start + self.sweep.dt)

    @property
    def has_response(self) -> bool:
        return self.sweep.voltage is not None

    @property
    def masked(self) -> list[Span]:
        if self.sweep.mask is None:
            return []
        edges = np.flatnonzero(np.diff(self.sweep.mask, prepend=False, append=False))
        return [(a, b) for a, b in self.sweep.start + self.sweep.dt * edges.reshape(-1, 2)]

    def samples(self, span: Span) -> slice:
        return slice(self.sweep.samples_before(span[0]), self.sweep.samples_before(span[1]) + 1)

    @functools.cached_property
    def between_spikes(self) -> np.ndarray:
        """True at the samples that count towards the subthreshold error."""
        peaks, dt = np.r_[self.recorded_spikes, self.model_spikes], self.sweep.dt
        spiking = near_spikes(len(self.sweep), peaks, _BEFORE_SPIKE / dt, _AFTER_SPIKE / dt)
        kept = ~spiking & np.isfinite(self.voltage) & np.isfinite(self.run.voltage)
        return kept if self.sweep.mask is None else kept & ~self.sweep.mask


def traces_of(runs: Sequence[Simulation], held_out: Iterable[Sequence[float]] = ()) -> list[Trace]:
    """`held_out` has rows of a sweep's index, counted through all the runs, a start and an end."""
    traces: list[Trace] = []
    held_out = list(held_out)
    for file, simulation in enumerate(runs):
        given = simulation.stimulus
        for number, sweep, run in zip(
            sweep_numbers(given), given.sweeps, simulation.sweeps, strict=True
        ):
            voltage = np.full(len(sweep), np.nan) if sweep.voltage is None else sweep.voltage
            traces.append(
                Trace(
                    f"file {file}, " * (len(runs) > 1) + f"sweep {number}",
                    sweep,
                    run,
                    voltage,
                    simulation.stimulus.current_unit,
                    simulation.current_unit,
                    find_spikes(voltage, sweep.dt),
                    find_spikes(run.voltage, sweep.dt),
                    tuple((start, end) for at, start, end in held_out if at == len(traces)),
                )
            )
    return traces


def typical(traces: Sequence[Trace]) -> Trace:
    """Of the sweeps with spikes, the one with the median count; how well it fits plays no part."""
    spiking = sorted((one for one in traces if len(_spikes(one))), key=lambda t: len(_spikes(t)))
    if spiking:
        return spiking[len(spiking) // 2]
    return max(traces, key=lambda one: float(np.ptp(_signal(one))))


def excerpt(trace: Trace) -> Span:
    """The whole sweep, or a few seconds around the zoom."""
    return _around(trace, float(np.mean(zoom(trace))), LONGEST_EXCERPT)


def zoom(trace: Trace, within: Span | None = None) -> Span:
    """A few spikes from the middle of the train, on held-out data if that has any."""
    start, end = within or trace.span
    times = trace.run.time[_spikes(trace)]
    times = times[(times >= start) & (times <= end)]
    unseen = [time for time in times if any(a <= time <= b for a, b in trace.held_out)]
    times = np.array(unseen) if unseen else times
    longest = min(_ZOOM[1], (end - start) / 4)
    if not len(times):
        part = trace.samples((start, end))
        signal = _signal(trace)[part]
        reach = max(1, len(signal) // 50)
        steepest = np.abs(signal[reach:] - signal[:-reach]).argmax() if len(signal) > 1 else 0
        return _around(trace, trace.run.time[part][steepest] + longest / 4, longest)
    middle = times[(len(times) - 1) // 2]
    shown = np.sort(times[np.argsort(np.abs(times - middle))[:4]])
    while np.ptp(shown) > 0.75 * longest:
        shown = np.delete(shown, np.abs(shown - middle).argmax())
    length = min(max(1.5 * (shown[-1] - shown[0]), _ZOOM[0]), longest)
    return _around(trace, (shown[0] + shown[-1]) / 2 + 0.05 * length, length)


def voltage_range(*rows: np.ndarray) -> Span:
    """At least 1 mV wide. It ignores a run that has blown up, which would flatten the data."""
    levels = np.concatenate([row[np.abs(row) < _PLAUSIBLE] for row in rows])
    low, high = (levels.min(), levels.max()) if len(levels) else (-80.0, 0.0)
    spare = max(1.0 - (high - low), 0.0) / 2
    return low - spare, high + spare


def _around(trace: Trace, centre: float, length: float) -> Span:
    start, end = trace.span
    first = max(start, min(centre - length / 2, end - length))
    return first, min(first + length, end)


def _spikes(trace: Trace) -> np.ndarray:
    return trace.recorded_spikes if trace.has_response else trace.model_spikes


def _signal(trace: Trace) -> np.ndarray:
    row = trace.voltage if trace.has_response else np.asarray(trace.run.voltage)
    known = np.isfinite(row)
    return np.where(known, row, np.median(row[known]) if known.any() else 0.0)
