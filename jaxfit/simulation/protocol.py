"""The steps in a voltage command."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings import Recording, Sweep

# In mV from one sample to the next: a change this large is a jump anywhere, and a change of the
# second size is one if it dwarfs its neighbours.
_JUMP, _LONE_JUMP = 5.0, 0.5
# In mV: commands that differ by less are at one level, which allows for a measured command.
SAME_LEVEL = 0.75
_SHORTEST_STEP = 8


class Step(NamedTuple):
    """Samples `first` up to `stop` of a sweep, held at `level` after being held at `holding`."""

    sweep: Sweep
    first: int
    stop: int
    level: float
    holding: float

    @property
    def duration(self) -> float:
        return (self.stop - self.first) * self.sweep.dt


def command_of(sweep: Sweep) -> tuple[np.ndarray, float]:
    """The command at each sample, and its level before the sweep."""
    if sweep.voltage is None:
        raise InputError("The recording has no voltage command; give --stimulus or --steps.")
    if not np.isfinite(sweep.voltage).all():
        raise InputError("The voltage command has NaN or infinite samples; fill them in.")
    return sweep.voltage, float(sweep.voltage[0] if sweep.holding is None else sweep.holding)


def kept_samples(sweep: Sweep) -> np.ndarray:
    """True where there is a current that counts."""
    if sweep.current is None:
        raise InputError("The recording has a command but no current; give one that has both.")
    finite = np.isfinite(sweep.current)
    return finite if sweep.mask is None else finite & ~sweep.mask


def jumps(sweep: Sweep) -> np.ndarray:
    """The first sample after each abrupt change of the command."""
    command, holding = command_of(sweep)
    change = np.abs(np.diff(command, prepend=holding))
    beside = np.maximum(np.r_[0, change[:-1]], np.r_[change[1:], 0])
    return np.flatnonzero((change >= _JUMP) | ((change >= _LONE_JUMP) & (change > 20 * beside)))


def after_jumps(sweep: Sweep, duration: float) -> np.ndarray:
    """True for the samples within `duration` ms after a jump."""
    count = math.ceil(min(duration / sweep.dt, len(sweep)) - 1e-6)
    latest = np.full(len(sweep), -count)
    found = jumps(sweep)
    latest[found] = found
    return np.arange(len(sweep)) - np.maximum.accumulate(latest) < count


def mask_transients(recording: Recording, duration: float) -> Recording:
    """Mask the capacitive transients: `duration` ms after each jump of the voltage command.

    Returns:
        A copy of the recording, with those samples left out of any loss.
    """
    if not 0 <= duration < math.inf:
        raise InputError(f"Cannot blank {duration} ms after each step; give 0 ms or more.")
    if not duration:
        return recording
    sweeps = [
        replace(one, mask=after_jumps(one, duration) | (False if one.mask is None else one.mask))
        for one in recording.sweeps
    ]
    return replace(recording, sweeps=tuple(sweeps))


def holds(sweep: Sweep) -> list[Step]:
    """Every stretch between two jumps over which the command is level."""
    command, before = command_of(sweep)
    found = []
    edges = np.unique(np.r_[0, jumps(sweep), len(sweep)])
    for first, stop in itertools.pairwise(edges.tolist()):
        if stop - first >= _SHORTEST_STEP:
            part = command[first:stop]
            if part.std() < SAME_LEVEL:
                found.append(Step(sweep, first, stop, float(np.median(part)), before))
            before = float(np.median(part[-_SHORTEST_STEP:]))
    return found


def family_steps(recordings: Sequence[Recording]) -> list[Step]:
    """The test steps: where sweeps of one holding level first part, or else leave that level."""
    steps = []
    for recording in recordings:
        levels = [command_of(sweep)[1] for sweep in recording.sweeps]
        for holding in distinct(levels):
            group = [
                sweep
                for sweep, level in zip(recording.sweeps, levels, strict=True)
                if 0 <= level - holding < SAME_LEVEL
            ]
            moves = [s for one in group for s in holds(one) if _differ(s.level, s.holding)]
            parting = _parting(group)
            varied = [one for one in moves if abs(one.first - parting) < _SHORTEST_STEP]
            if len(distinct([one.level for one in varied])) < 2:
                varied = [one for one in moves if not _differ(one.holding, holding)]
            steps += varied
    return steps


def distinct(levels: Sequence[float]) -> list[float]:
    """The different levels, rising; each stands for those just above it."""
    found: list[float] = []
    for level in sorted(levels):
        if not found or _differ(level, found[-1]):
            found.append(level)
    return found


def _differ(first: float, second: float) -> bool:
    return abs(first - second) >= SAME_LEVEL


def _parting(sweeps: Sequence[Sweep]) -> float:
    """The first sample at which the sweeps' commands differ."""
    shortest = min(map(len, sweeps))
    apart = np.ptp([command_of(sweep)[0][:shortest] for sweep in sweeps], axis=0) > _JUMP
    return float(np.argmax(apart)) if apart.any() else math.inf
