"""The levels that a stimulus holds, and which of them are baselines and steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.recordings import Sweep
from jaxfit.recordings.spikes import noise_level

# Times in ms. A shorter level shows neither a rate nor a steady voltage.
_SHORTEST_LEVEL = 100.0
_SHORTEST_BASELINE = 10.0
_BIN = 2.0
# An afterhyperpolarization may outlast a depolarizing step by this long. A step of less than this
# share of the current's range is taken for a test pulse, which leaves none.
_RECOVERY, _TEST_PULSE = 900.0, 0.15
# Shares of the current's range: a level wanders by less than the first, and two levels within the
# second are repeats of one.
_FLAT, _REPEAT = 0.02, 0.005


class Level(NamedTuple):
    """Samples from `first` up to `stop`."""

    first: int
    stop: int
    current: float

    @property
    def settled(self) -> slice:
        """Its last quarter."""
        return slice(self.stop - max(1, (self.stop - self.first) // 4), self.stop)

    def among(self, samples: np.ndarray) -> np.ndarray:
        return samples[(samples >= self.first) & (samples < self.stop)]


class Step(NamedTuple):
    sweep: int
    # The holding level that it starts from.
    before: Level
    level: Level


class StepProtocol(NamedTuple):
    # None if no sweep begins at a steady current.
    holding: float | None
    # By sweep: the time at the holding current before any stimulus.
    baselines: dict[int, Level]
    # By amplitude above the holding current, in rising order: the repeats of that step.
    steps: dict[float, list[Step]]


def current_span(sweeps: Sequence[Sweep]) -> float:
    """The range of the current over all sweeps."""
    return float(np.ptp(np.concatenate([_binned(sweep)[0] for sweep in sweeps])))


def held_levels(sweep: Sweep, span: float) -> list[Level]:
    """Every stretch of about 100 ms or more at one current. `span` is from `current_span`."""
    means, size = _binned(sweep)
    tolerance = max(_FLAT * np.ptp(means), _jitter(means, span))
    edges = np.r_[0, np.flatnonzero(np.abs(np.diff(means)) > tolerance) + 1, len(means)]
    long = np.flatnonzero(np.diff(edges) * size * sweep.dt >= _SHORTEST_LEVEL - 2 * _BIN)
    return [
        _to_the_sample(sweep, means, size, int(edges[i]), int(edges[i + 1]))
        for i in long
        if np.ptp(means[edges[i] : edges[i + 1]]) <= 2 * tolerance
    ]


def step_protocol(sweeps: Sequence[Sweep]) -> StepProtocol:
    """The baselines, and the steps that find the cell at rest.

    That leaves out a step that follows a pre-pulse directly, or a depolarizing step too soon.
    """
    span = current_span(sweeps)
    openings = {i: level for i, one in enumerate(sweeps) if (level := _opening(one, span))}
    holding = _holding(sweeps, openings, _FLAT * span)
    if holding is None:
        return StepProtocol(None, {}, {})
    baselines = {
        index: level
        for index, level in openings.items()
        if abs(level.current - holding) <= _FLAT * span
    }
    steps = [
        Step(index, *levels)
        for index, baseline in baselines.items()
        for levels in _from_rest(sweeps[index], baseline, span)
    ]
    return StepProtocol(holding, baselines, _by_amplitude(steps, _REPEAT * span))


def _binned(sweep: Sweep) -> tuple[np.ndarray, int]:
    assert sweep.current is not None
    size = max(1, min(round(_BIN / sweep.dt), len(sweep)))
    return sweep.current[: len(sweep) // size * size].reshape(-1, size).mean(axis=1), size


def _jitter(means: np.ndarray, span: float) -> float:
    """How far a measured current strays from its level. More than that is a noisy stimulus."""
    return min(8 * noise_level(means), _FLAT * span)


def _to_the_sample(sweep: Sweep, means: np.ndarray, size: int, first: int, stop: int) -> Level:
    """The level of these bins, with each edge where the current is halfway to its neighbour."""
    current = np.asarray(sweep.current)
    level = float(np.median(current[first * size : stop * size]))

    def belonging(edge: int, beyond: int) -> int:
        neighbour = means[np.clip(beyond, 0, len(means) - 1)]
        around = current[(edge - 1) * size : (edge + 1) * size]
        return int((np.abs(around - level) <= np.abs(around - neighbour)).sum())

    return Level(
        (first + 1) * size - belonging(first, first - 2) if first else 0,
        (stop - 1) * size + belonging(stop, stop + 1) if stop < len(means) else len(current),
        level,
    )


def _opening(sweep: Sweep, span: float) -> Level | None:
    """The level at which a sweep begins, unless that is known to be a stimulus already."""
    if any(np.ptp(row) for name, row in sweep.others.items() if name.endswith("_current")):
        return None
    means, size = _binned(sweep)
    start = np.median(means[:3])
    # Tighter than for other levels, so that it ends where a slow ramp begins.
    away = np.abs(means - start) > max(_jitter(means, span), 1e-3 * span)
    stop = int(np.append(away, True).argmax())
    if stop * size * sweep.dt < _SHORTEST_BASELINE - 1e-6:
        return None
    if sweep.holding is not None and not np.isclose(start, sweep.holding, atol=_FLAT * span + 1e-9):
        return None
    return Level(0, stop * size, float(np.median(means[:stop])))


def _holding(sweeps: Sequence[Sweep], openings: dict[int, Level], tolerance: float) -> float | None:
    """The current at which most sweeps begin; of several, that nearest to zero."""
    if not openings:
        return None
    currents = np.array([level.current for level in openings.values()])
    alike = np.abs(currents[:, None] - currents) <= tolerance
    shared = alike[np.lexsort((np.abs(currents), -alike.sum(axis=1)))[0]]
    holding = float(np.median(currents[shared]))
    begun = [sweeps[index] for index, same in zip(openings, shared, strict=True) if same]
    if abs(holding) <= tolerance or any(one.holding is not None for one in begun):
        return holding
    # It could be a stimulus that is already on, unless the protocol keeps coming back to it.
    returns = len(begun) > 1 or abs(_binned(begun[0])[0][-1] - holding) <= tolerance
    window_in_a_step = tolerance == 0 and begun[0].start > 0
    return holding if returns and not window_in_a_step else None


def _from_rest(sweep: Sweep, baseline: Level, span: float) -> list[tuple[Level, Level]]:
    """Each step from the holding current, after the level that it starts from."""
    found, before, recovered = [], baseline, 0.0
    for level in held_levels(sweep, span):
        amplitude = level.current - baseline.current
        if abs(amplitude) <= _REPEAT * span:
            before = level
            continue
        adjoins = (level.first - before.stop) * sweep.dt <= 2 * _BIN
        if adjoins and level.first >= recovered:
            found.append((before, level))
        if amplitude > _TEST_PULSE * span:
            recovered = level.stop + _RECOVERY / sweep.dt
    return found


def _by_amplitude(steps: list[Step], tolerance: float) -> dict[float, list[Step]]:
    amplitudes = np.array([step.level.current - step.before.current for step in steps])
    order = np.argsort(amplitudes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(amplitudes[order]) > tolerance) + 1)
    return {
        float(np.median(amplitudes[group])): [steps[index] for index in group]
        for group in groups
        if len(group)
    }
