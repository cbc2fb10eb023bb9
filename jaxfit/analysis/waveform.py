"""A model's currents while its voltage is made to follow a waveform: an action-potential clamp.

Run freely, two plausible parameter sets fire at slightly different times, and that jitter hides
every other difference between their currents. Under one waveform they can be compared directly.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._compile import compiled, fused_scan
from jaxfit.analysis.at_fit import state_in
from jaxfit.models.equations import Equations, State
from jaxfit.recordings import Sweep, find_spikes
from jaxfit.simulation.free_run import free_run, step_count
from jaxfit.simulation.inputs import injected_currents
from jaxfit.simulation.output import SimulatedSweep, Simulation
from jaxfit.simulation.rollout import run_in_blocks
from jaxfit.simulation.steps import FOREVER, advance_core, advance_gates

# The part of a spike over which its charge is summed, in ms from its peak.
SPIKE_WINDOW = (-3.0, 7.0)
# In ms. An instantaneous sodium gate makes the upstroke last only microseconds.
_STEP, _ABRUPT_STEP = 0.025, 0.004
_LANES, _BLOCK, _PIECES = 16, 2048, 4


class Stretch(NamedTuple):
    """Part of a free run, in steps of `dt`."""

    dt: float
    start_time: float
    start: State
    voltage: np.ndarray  # (steps + 1,)
    injected: np.ndarray  # (steps, sites)
    # The steps at which spikes peak, leaving out any whose window the stretch cuts short.
    peaks: np.ndarray


class Waveform(NamedTuple):
    """Stretches of one model's free run. Its arrays join their steps end to end."""

    equations: Equations
    values: np.ndarray
    stretches: tuple[Stretch, ...]

    @property
    def dt(self) -> np.ndarray:
        return np.concatenate([np.full(len(one.injected), one.dt) for one in self.stretches])

    @property
    def time(self) -> np.ndarray:
        """The middle of each step."""
        return self.stretches[0].start_time + np.cumsum(self.dt) - self.dt / 2

    @property
    def voltage(self) -> np.ndarray:
        return np.concatenate([(one.voltage[1:] + one.voltage[:-1]) / 2 for one in self.stretches])

    @property
    def peaks(self) -> np.ndarray:
        firsts = np.cumsum([0, *(len(one.injected) for one in self.stretches)])
        return np.concatenate([a + b.peaks for a, b in zip(firsts, self.stretches, strict=False)])

    @property
    def in_spike(self) -> np.ndarray:
        time = self.time
        opened, closed = (np.searchsorted(time[self.peaks] + edge, time) for edge in SPIKE_WINDOW)
        return opened > closed


class _Piece(NamedTuple):
    run: Simulation
    given: Sweep
    sweep: SimulatedSweep
    first: int
    last: int

    @property
    def duration(self) -> float:
        return self.given.dt * (self.last - self.first)

    @property
    def voltage(self) -> np.ndarray:
        return np.asarray(self.sweep.voltage[self.first : self.last + 1])


def waveform_of(
    equations: Equations, values: np.ndarray, runs: Sequence[Simulation], longest: float
) -> Waveform:
    """All of the runs; or, beyond `longest` ms, their most active and most hyperpolarized parts."""
    pieces = [
        _Piece(run, given, sweep, 0, len(given) - 1)
        for run in runs
        for given, sweep in zip(run.stimulus.sweeps, run.sweeps, strict=True)
    ]
    longest /= 1 + equations.has_instantaneous
    if sum(piece.duration for piece in pieces) > 1.25 * longest:
        pieces = _telling_parts(pieces, longest)
    return Waveform(equations, values, tuple(_stretch(equations, values, one) for one in pieces))


def _telling_parts(wholes: Sequence[_Piece], longest: float) -> list[_Piece]:
    pieces = []
    for whole in wholes:
        count = max(1, round(whole.duration * _PIECES / longest))
        cuts = np.linspace(0, whole.last, count + 1).astype(int)
        pieces += [whole._replace(first=a, last=b) for a, b in itertools.pairwise(cuts)]
    worth = np.array([len(find_spikes(one.voltage, one.given.dt)) for one in pieces], dtype=float)
    worth[np.argmin([one.voltage.mean() for one in pieces])] = np.inf
    order = np.argsort(-worth, kind="stable")
    spans = np.cumsum([pieces[at].duration for at in order])
    return [pieces[at] for at in sorted(order[: max(2, np.sum(spans <= 1.25 * longest))])]


def _stretch(equations: Equations, values: np.ndarray, piece: _Piece) -> Stretch:
    run, given, sweep, first, last = piece
    injected = injected_currents(equations, run.stimulus, given)[0][first:last]
    found = stretch_from(equations, values, state_in(equations, sweep, first), injected, given.dt)
    return found._replace(start_time=given.start + first * given.dt)


def stretch_from(
    equations: Equations, values: np.ndarray, start: State, injected: np.ndarray, dt: float
) -> Stretch:
    """The free run under a current with samples `dt` apart, in steps that resolve a spike."""
    parts = step_count(dt, _ABRUPT_STEP if equations.has_instantaneous else _STEP)
    dt, injected = dt / parts, injected.repeat(parts, 0)
    drive = np.concatenate([injected, injected[-1:]])
    voltage = np.asarray(free_run(equations, jnp.asarray(values), start, drive, dt).core[:, 0])
    peaks = find_spikes(voltage, dt)
    low, high = np.array([0, len(injected)]) - np.array(SPIKE_WINDOW) / dt
    return Stretch(dt, 0.0, start, voltage, injected, peaks[(peaks >= low) & (peaks <= high)])


def clamped_currents(
    waveform: Waveform, values: Float[np.ndarray, "sets parameters"]
) -> Iterator[Float[np.ndarray, "steps channels sets"]]:
    """The currents of each parameter set, a few sets at a time.

    Each set starts as far from its own steady state as the waveform's model did from its own.
    """
    own = np.tile(waveform.values, (_LANES, 1))
    for first in range(0, len(values), _LANES):
        group = values[first : first + _LANES]
        lanes, reference = jax.device_put((np.concatenate([group, own])[:_LANES].T, own.T))
        parts = [_through(waveform.equations, reference, lanes, one) for one in waveform.stretches]
        yield np.concatenate(parts)[:, :, : len(group)]


def _through(equations: Equations, own: Array, lanes: Array, stretch: Stretch) -> np.ndarray:
    start = State(*(np.repeat(part[:, None], _LANES, axis=1) for part in stretch.start))  # type: ignore[arg-type]
    steady, own_steady = (np.asarray(_steady_gates(equations, at, start)) for at in (lanes, own))
    state = State(start.core, np.clip(start.gates + steady - own_steady, 0, 1))  # type: ignore[arg-type]
    # Gates lead the voltage by half a step.
    gate_dt = np.r_[0.5, np.ones(len(stretch.injected) - 1)] * stretch.dt
    run = functools.partial(_run_block, equations, lanes, dt=stretch.dt)
    rows = (stretch.voltage[1:], stretch.injected, gate_dt)
    return run_in_blocks(run, state, rows, _BLOCK, "edge")


@compiled()
def _steady_gates(equations: Equations, values: Array, state: State) -> Array:
    return advance_gates(equations, equations.coefficients(values).kinetics, state, FOREVER)


@compiled()
def _run_block(
    equations: Equations, values: Array, start: State, inputs: tuple[Array, ...], dt: float
) -> tuple[State, Array]:
    kinetics, membrane = equations.coefficients(values)

    def step(state: State, given: tuple[Array, ...]) -> tuple[State, Array]:
        voltage, injected, gate_dt = given
        gates = advance_gates(equations, kinetics, state, gate_dt)
        held = [(state.core[0] + voltage) / 2, *state.core[1:]]
        dts = [0.0] + [dt] * (len(held) - 1)
        # Calcium and the other compartments go their own way.
        others = advance_core(equations, membrane, held, gates, injected, 0.0, dts)[1:]
        core = jnp.stack([jnp.broadcast_to(voltage, held[0].shape), *others])
        middle = State((state.core + core) / 2, gates)
        return State(core, gates), equations.channel_currents(membrane, middle)

    return fused_scan(step, start, inputs)
