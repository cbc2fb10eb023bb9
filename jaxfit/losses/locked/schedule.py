"""What each step of a phase-locked run does, and how much its miss counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage

from jaxfit.losses.locked.mesh import Mesh, distances, window_of
from jaxfit.losses.locked.run import Plan
from jaxfit.recordings.features import SpikeShape
from jaxfit.simulation.steps import FOREVER

_HELD = 1e9
# In mV: a ceiling or a floor that is never touched.
FAR = 1e3
# In mV: the ceiling's least height above the data, before noise, and its further height in a
# window, where a low one would tell the model when to fire.
_HEADROOM, _WINDOW_HEADROOM = 2.5, 3.0
# Per ms: the nudging where the run has proved unstable, and in a spike that is therefore forced.
_STEADYING_GAIN, _FORCING_GAIN = 1.0, 5.0
# In mV from a sweep's first voltage: levels at which the model must not be able to rest.
_BELOW_REST = np.arange(-42.0, -11.0, 2.0)
# In ms: the steps over which the model then finds its rest.
_SETTLING = np.r_[np.full(108, 4.0), 2.0, 1.0, 0.5, 0.1]
PREAMBLE = len(_BELOW_REST) + len(_SETTLING)


@dataclass(frozen=True)
class Locking:
    """How firmly a run is held to the data. Gains are per ms."""

    gain: float
    # Added near threshold, outside the windows.
    threshold_gain: float
    spike_gain: float
    # In mV/ms: the scale of the current that a window may add.
    push: float


@dataclass(frozen=True)
class Emphasis:
    """Each part of the loss has a weight, and a scale beyond which a miss is an outlier."""

    # The voltage between spikes, in mV; the part of that which is near threshold; and the spikes.
    level: tuple[float, float]
    near_threshold: tuple[float, float]
    spike: tuple[float, float]
    # The last ms before the upstroke, as a share of `spike`'s weight for each step.
    onset: tuple[float, float]
    # Each spike's lateness, and its mean over a few neighbours.
    timing: tuple[float, float]
    rate: tuple[float, float]
    # What is held back, in mV/ms. Its weight is for each ms, over the number of spikes.
    restraint: tuple[float, float]


class Terms(NamedTuple):
    """How each step enters the loss."""

    # Of the signals after the first.
    others: np.ndarray
    # A column for what the ceiling and the floor hold back, then one for each signal; per mV.
    precision: np.ndarray
    weight: np.ndarray
    # 1 where only a miss below the target counts.
    one_sided: np.ndarray


class Schedule(NamedTuple):
    """The preamble and then the mesh. The plan's `end` is left to the paging."""

    plan: Plan
    terms: Terms
    windows: np.ndarray
    # Of each window's lateness; they add up to 1 over all sweeps.
    timing_weight: np.ndarray


class _Phases(NamedTuple):
    in_spike: np.ndarray
    onset: np.ndarray
    # A spike, with its onset and its trough.
    shaped: np.ndarray
    # From 0 far below threshold to 1 near it.
    closeness: np.ndarray


def schedules(
    meshes: Sequence[Mesh],
    shape: SpikeShape,
    noise: float,
    locking: Locking,
    emphasis: Emphasis,
    unstable: Sequence[np.ndarray],
) -> list[Schedule]:
    """`unstable` marks, in each mesh, the steps that are nudged instead of locked."""
    phases = [_phases(mesh, shape) for mesh in meshes]
    parts = [_part_weights(*pair, emphasis) for pair in zip(meshes, phases, strict=True)]
    # A few ms near threshold must not get the weight of a whole part.
    totals = np.maximum(sum(one.sum(axis=1) for one in parts), [1.0, 100.0, 1.0])
    shares = np.array([emphasis.level[0], emphasis.near_threshold[0], emphasis.spike[0]]) / totals
    timings = [_timing_weight(mesh) for mesh in meshes]
    spikes = max(1.0, sum(one.sum() for one in timings))
    events = 20 + sum(len(mesh.windows) for mesh in meshes)
    found = []
    for mesh, phase, part, timing, marks in zip(
        meshes, phases, parts, timings, unstable, strict=True
    ):
        window = window_of(mesh)
        forced = np.isin(np.arange(len(mesh.windows)), window[marks])
        plan = _plan(mesh, phase, shape, noise, locking, marks, forced)
        terms = _terms(mesh, phase, shape, emphasis, shares @ part, events)
        opening = _preamble(mesh, plan, terms, locking, shape, 1 / len(meshes))
        plan, terms = jax.tree.map(lambda *parts: np.concatenate(parts), opening, (plan, terms))
        found.append(Schedule(plan, terms, mesh.windows + PREAMBLE, timing * ~forced / spikes))
    return found


def counting(schedule: Schedule, steps: np.ndarray) -> Schedule:
    """With no weight on any but these steps of its mesh. The preamble goes with the first."""
    steps = np.r_[np.full(PREAMBLE, steps[0]), steps]
    terms = schedule.terms._replace(weight=schedule.terms.weight * steps[:, None])
    timing = schedule.timing_weight * steps[schedule.windows[:, 1] - 1]
    return schedule._replace(terms=terms, timing_weight=timing)


def starts_at_rest(mesh: Mesh) -> bool:
    """Whether the sweep opens under its holding current, and does not fire until that changes."""
    onset = _stimulus_onset(mesh)
    return onset > mesh.time[1] and not (mesh.spikes.anchor < onset).any()


def _stimulus_onset(mesh: Mesh) -> float:
    change = np.abs(mesh.injected - mesh.trace.holding).sum(axis=1)
    driven = np.r_[change > 0.03 * np.ptp(mesh.injected) + 1e-9, True]
    return float(mesh.time[min(driven.argmax() + 1, len(change))])


def _timing_weight(mesh: Mesh) -> np.ndarray:
    """The first spikes of a response count most, since they decide whether a train starts.

    The model cannot know the time of the first in a cell that was already firing.
    """
    timed = mesh.kept[mesh.windows[:, 1] - 1]
    if not starts_at_rest(mesh):
        timed[:1] &= mesh.spikes.anchor[:1] > _stimulus_onset(mesh) + 20
    response = np.searchsorted(mesh.edges, mesh.spikes.anchor)
    rank = np.arange(len(timed)) - np.searchsorted(response, response)
    return timed * (1 + 4 * np.exp(-rank / 1.5) * ~mesh.driven)


def _phases(mesh: Mesh, shape: SpikeShape) -> _Phases:
    time, spikes = mesh.time[1:] - 1e-7, mesh.spikes
    since, until = distances(time, spikes.anchor)
    duration = 1.5 * np.r_[0, spikes.duration][np.searchsorted(spikes.anchor, time)]
    highest = ndimage.maximum_filter1d(mesh.target[:, 0], 5)
    closeness = np.clip((highest - shape.threshold + 22) / 8, 0, 1)
    return _Phases(since < duration, until < 1, (since < duration + 5) | (until < 1), closeness)


def _part_weights(mesh: Mesh, phase: _Phases, emphasis: Emphasis) -> np.ndarray:
    """Rows for the level, the voltage near threshold, and the spikes."""
    between = np.diff(mesh.time) * ~phase.shaped
    # The 100 ms after an edge hold the charging curve and the sag, and are soon over.
    after_edge = 1 + 4 * np.exp(-distances(mesh.time[1:], mesh.edges)[0] / 100)
    spike = phase.shaped * np.where(phase.onset, emphasis.onset[0], 1.0)
    spike[mesh.windows[:, 1] - 1] = 0
    return mesh.kept * np.stack([between * after_edge, between * phase.closeness, spike])


def _terms(
    mesh: Mesh,
    phase: _Phases,
    shape: SpikeShape,
    emphasis: Emphasis,
    weight: np.ndarray,
    events: int,
) -> Terms:
    # On a steep flank, a small shift in time is a large miss.
    flank = shape.width * np.abs(np.gradient(mesh.target[:, 0], mesh.time[1:]))
    far, near = emphasis.level[1], emphasis.near_threshold[1]
    scale = np.select(
        [phase.onset, phase.in_spike, phase.shaped],
        [np.hypot(emphasis.onset[1], 0.03 * flank), np.hypot(emphasis.spike[1], 0.08 * flank), far],
        far + phase.closeness * (near - far),
    )
    precision = np.sqrt(mesh.trace.weight.max(axis=0)) / scale[:, None]
    dt = np.diff(mesh.time)
    restraint = emphasis.restraint[0] / events * dt * mesh.kept
    restraint[mesh.windows[:, 1] - 1] = 0
    weights = np.c_[restraint, weight[:, None] * np.ones_like(precision)]
    precision = np.c_[1 / (emphasis.restraint[1] * dt), precision]
    return Terms(mesh.target[:, 1:], precision, weights, 0 * dt)


def _plan(
    mesh: Mesh,
    phase: _Phases,
    shape: SpikeShape,
    noise: float,
    locking: Locking,
    unstable: np.ndarray,
    forced: np.ndarray,
) -> Plan:
    dt, target, window = np.diff(mesh.time), mesh.target[:, 0], window_of(mesh)
    locked, steadied = np.r_[~forced, False][window], np.r_[forced, False][window] | unstable
    ceiling = _ceiling(ndimage.maximum_filter1d(target, 5), shape, noise)
    ceiling = np.where(phase.in_spike, ndimage.maximum_filter1d(target, 7) + 12, ceiling)
    # A spike that failed would leave no trough, and so the next would fail too.
    floor = ndimage.minimum_filter1d(target, 7) - 12
    floor = np.where(phase.in_spike & (window < 0) & mesh.kept, floor, -FAR)
    # The model may reach the level from which the cell fired at any time in the window.
    take_off = np.r_[np.interp(mesh.spikes.anchor - 2, mesh.time[1:], target), 0.0][window]
    ceiling = np.where(window >= 0, np.maximum(ceiling, take_off + 1) + _WINDOW_HEADROOM, ceiling)
    # A masked stretch has no data to stay under, but its spikes would be under-resolved.
    ceiling = np.where(mesh.kept, ceiling, np.maximum(ceiling, shape.threshold))
    near = np.where(steadied, _STEADYING_GAIN, locking.threshold_gain * ~locked)
    gain = np.where(phase.in_spike, locking.spike_gain, locking.gain + near * phase.closeness)
    latest = np.searchsorted(mesh.windows[:, 1], np.arange(len(dt)), side="right")
    gain = np.where(phase.in_spike & np.r_[False, forced][latest], _FORCING_GAIN, gain)
    # Any push marks a window. A forced one has next to none, and is reset as it closes.
    push = np.where(locked, locking.push, 1e-12 * (window >= 0))
    zero, elasticity = 0 * dt, mesh.elasticity * locked
    limits = ceiling, floor, gain * mesh.kept
    return Plan(dt, zero, mesh.injected, target, *limits, elasticity, push, zero)


def _ceiling(voltage: np.ndarray, shape: SpikeShape, noise: float) -> np.ndarray:
    return voltage + _HEADROOM + 2 * noise + 0.25 * np.maximum(shape.threshold - voltage, 0)


def _preamble(
    mesh: Mesh, plan: Plan, terms: Terms, locking: Locking, shape: SpikeShape, weight: float
) -> tuple[Plan, Terms]:
    """Steps before the sweep, with the gates settled.

    A prediction starts at the model's lowest steady state. So the model is first held at levels
    below the cell's, where a steady state is penalized, and then left to find its own rest. If the
    sweep does not begin at rest, the model is held at its first voltage instead.
    """
    first, onset = mesh.trace.observed[0, 0], _stimulus_onset(mesh)
    first = min(first, shape.threshold - 5) if len(mesh.windows) else first
    lowest = np.min(plan.target[mesh.time[1:] < onset], initial=first)
    probing = np.arange(PREAMBLE) < len(_BELOW_REST)
    zero = np.zeros(PREAMBLE)
    opening = Plan(
        dt=np.r_[np.full(len(_BELOW_REST), 1e3), _SETTLING],
        settling=zero + FOREVER,
        injected=np.tile(mesh.trace.holding, (PREAMBLE, 1)),
        target=np.r_[lowest + _BELOW_REST, np.full(len(_SETTLING), first)],
        ceiling=np.where(probing, FAR, _ceiling(np.array(first), shape, 0.0)),
        floor=zero - FAR,
        gain=np.where(probing | (not starts_at_rest(mesh)), _HELD, locking.gain),
        elasticity=zero,
        push=zero,
        end=zero,
    )
    precision = np.zeros((PREAMBLE, terms.precision.shape[1]))
    precision[:, 1] = 1
    # The first level is reached from an arbitrary state.
    counted = probing * (np.arange(PREAMBLE) > 0) * (onset > mesh.time[1])
    weights = counted[:, None] * precision * weight / len(_BELOW_REST)
    return opening, Terms(0 * precision[:, 2:], precision, weights, 1.0 * probing)
