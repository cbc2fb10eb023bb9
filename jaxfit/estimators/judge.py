"""How far the free runs of many parameter sets are from the recorded spikes and voltage."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxfit.models.equations import State
from jaxfit.optimize.problem import Problem
from jaxfit.optimize.sampling import Trace
from jaxfit.recordings import find_spikes
from jaxfit.recordings.features import SpikeShape
from jaxfit.simulation.population import LANES, Activity, run_population
from jaxfit.simulation.predict import lasting_state

# Spike trains are compared after smoothing over each of these times, in ms: timing, then rate.
_SCALES = (3, 12, 100)
# One mV of subthreshold error, and a sweep's squared relative error in count, weigh this much.
_VOLTAGE_WEIGHT, _COUNT_WEIGHT = 0.1, 50.0
_VOLTAGE_BIN = 10
# In ms. A cell adapts for tens of seconds, so the first third of so long a sweep is not judged.
_LONG_SWEEP = 20_000


class _Binned(NamedTuple):
    """A sweep in bins of 1 ms."""

    injected: np.ndarray
    holding: np.ndarray
    voltage: np.ndarray
    spikes: np.ndarray
    kept: np.ndarray


class Judge:
    """A distance is 0 for a perfect match, and above 1 when most spikes are misplaced."""

    def __init__(self, problem: Problem, spike: SpikeShape, fineness: int = 1):
        self._problem = problem
        self._level = spike.threshold + 0.35 * (spike.peak - spike.threshold)
        self._steps_per_ms = fineness * (
            10 if spike.width > 1.8 else 20 if spike.width > 0.8 else 40
        )
        self._sweeps = [self._binned(trace, spike) for trace in problem.traces]

    @property
    def steps(self) -> int:
        """The integration steps that one member takes."""
        return self._steps_per_ms * sum(len(sweep.voltage) for sweep in self._sweeps)

    def distances(self, points: np.ndarray, parts: Sequence[Sequence[slice]]) -> np.ndarray:
        """For each of `parts`, which holds a span of ms for each sweep: one distance per point."""
        space = self._problem.space
        padded = np.resize(points, (len(points) + -len(points) % LANES, points.shape[1]))
        values = np.tile(space.values, (len(padded), 1))
        scaled = space.low + space.span * padded
        values[:, space.free] = np.where(space.log, np.exp(scaled * space.log), scaled)
        totals = np.zeros((len(parts), 6, len(values)))
        starts: dict[bytes, State] = {}
        for index, sweep in enumerate(self._sweeps):
            ends = [part[index].indices(len(sweep.voltage))[1] for part in parts]
            if max(ends) < _VOLTAGE_BIN:
                continue
            if (key := sweep.holding.tobytes()) not in starts:
                starts[key] = self._starts(values, sweep.holding)
            system = (self._problem.equations, self._problem.signals[0], values, starts[key])
            injected = sweep.injected[: max(ends)]
            run = run_population(*system, injected, 1 / self._steps_per_ms, self._level)
            totals += [self._errors(sweep, run, slice(part[index].start, end))
                       for part, end in zip(parts, ends, strict=True)]  # fmt: skip
        timing, count, spikes, voltage, bins, sweeps = totals.swapaxes(0, 1)
        distance = timing / np.maximum(spikes, 5) + _COUNT_WEIGHT * count / np.maximum(sweeps, 1)
        distance += _VOLTAGE_WEIGHT * np.sqrt(voltage / np.maximum(bins, 1))
        return np.nan_to_num(distance[:, : len(points)], nan=np.inf)

    def _starts(self, values: np.ndarray, holding: np.ndarray) -> State:
        """Members lie close together, so one resting state serves them all."""
        middle = np.median(values, axis=0)
        state = lasting_state(self._problem.model, self._problem.equations, middle, holding)  # type: ignore[arg-type]
        return State(*(np.tile(part, (len(values), 1)) for part in state))  # type: ignore[arg-type]

    def _errors(self, sweep: _Binned, run: Activity, span: slice) -> np.ndarray:
        kept, errors = sweep.kept[span, None], np.zeros((6, run.spikes.shape[1]))
        if len(kept) < _VOLTAGE_BIN:
            return errors
        surplus = (run.spikes[span] - sweep.spikes[span, None]) * kept
        recorded = (sweep.spikes[span, None] * kept).sum()
        for scale in _SCALES:
            size = max(1, scale // 2)
            smooth = ndimage.gaussian_filter1d(
                _sums(surplus, size), scale / size, 0, mode="constant"
            )
            # Scaled so that one missing spike adds 1.
            errors[0] += (smooth**2).sum(axis=0) * 2 * math.sqrt(math.pi) * scale / size
        miss = np.minimum(run.voltage[span], self._level) - sweep.voltage[span, None]
        errors[1] = (surplus.sum(axis=0) / (recorded + 5)) ** 2
        # The mean of both counts; else, where timing cannot be had, silence would score best.
        errors[2] = recorded + surplus.sum(axis=0) / 2
        errors[3] = ((_sums(miss * kept, _VOLTAGE_BIN) / _VOLTAGE_BIN) ** 2).sum(axis=0)
        errors[4], errors[5] = kept.sum() / _VOLTAGE_BIN, 1
        return errors

    def _binned(self, trace: Trace, spike: SpikeShape) -> _Binned:
        count, voltage = int(trace.duration), trace.observed[:, 0]
        edges = trace.dt * np.arange(len(voltage) + 1)

        def means(row: np.ndarray, per_ms: int) -> np.ndarray:
            integral = np.r_[0, np.cumsum(row)] * trace.dt
            return (
                np.diff(np.interp(np.arange(count * per_ms + 1) / per_ms, edges, integral)) * per_ms
            )

        injected = np.stack([means(row, self._steps_per_ms) for row in trace.injected.T], axis=1)
        settling = count // 3 if count > _LONG_SWEEP else 0
        peaks = find_spikes(voltage, trace.dt)
        # The model's spikes are timed on the upstroke.
        times = trace.dt * peaks[voltage[peaks] > self._level] - 0.35 * spike.width
        return _Binned(
            injected.reshape(count, self._steps_per_ms, trace.injected.shape[1]),
            trace.holding,
            np.minimum(means(voltage, 1), self._level),
            np.bincount(times[(times >= 0) & (times < count)].astype(int), minlength=count),
            (means(trace.weight[:, 0] > 0, 1) > 0.5) & (np.arange(count) >= settling),
        )


def _sums(rows: np.ndarray, size: int) -> np.ndarray:
    return np.add.reduceat(rows, np.arange(0, len(rows), size))
