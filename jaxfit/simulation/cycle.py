"""Letting a cell run under a constant current until its firing repeats, or it falls silent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit._compile import compiled, fused_while
from jaxfit.models.equations import Coefficients, Equations, State
from jaxfit.simulation.schemes import advance_schemes
from jaxfit.simulation.steps import FOREVER, advance_gates, extrapolated_step

# In mV. From here a cell fires, if it can, before it meets a stable depolarized steady state.
_RELEASE_VOLTAGE = -70.0
# A spike rises and falls by this much (mV), wherever it peaks.
_SPIKE_HEIGHT = 20.0
# In ms: several time constants of the slowest gates. It is the wait for a spike, and for firing to
# become regular.
_PATIENCE = 20_000.0
# Slow firing gets this many intervals, however long they take.
_FEWEST_INTERVALS = 30
# The relative distance from the cycle at which a cell has settled.
_SETTLED = 1e-4
# The error allowed in a step before extrapolation, which removes most of it: in mV, and in a gate.
_VOLTAGE_ERROR, _GATE_ERROR = 5e-4, 1e-4
_SHORTEST_STEP, _FIRST_STEP, _LONGEST_STEP = 1e-4, 0.05, 0.5
# In ms. Past the interval of any pacemaker, steps may lengthen in proportion to the silence.
_LONG_SILENCE = 2500.0
# Ends the run of a model too stiff for its steps to grow.
_MOST_STEPS = 3_000_000
# A slow variable leaps by no more than this share of its time constant.
_LONGEST_LEAP = 0.3
# After this many abrupt changes of interval, slow variables are part of a rhythm and never leap.
_MOST_BREAKS = 4


class Outcome(NamedTuple):
    """Half-way between two spikes if the cell `fires`; otherwise where it ends up."""

    state: State
    fires: Array


class _SpikeWatch(NamedTuple):
    # Whether the voltage has risen by a spike's height and has yet to fall by as much.
    risen: Array
    # The highest voltage since then, or else the lowest since the last spike.
    extreme: Array
    peak_time: Array
    # Of the last step.
    slope: Array
    span: Array


class _Run(NamedTuple):
    state: State
    time: Array
    steps: Array
    # The time of the last spike's peak, and the interval that ended there.
    spike_time: Array
    interval: Array
    watch: _SpikeWatch


class _Search(NamedTuple):
    run: _Run
    # For each variable: its change over the last interval, and how many such it was advanced by.
    change: Array
    stride: Array
    intervals: Array
    breaks: Array
    fires: Array
    done: Array


@compiled()
def run_until_settled(equations: Equations, values: Array, holding: Array, wanted: Any) -> Outcome:
    """Release the cell from a hyperpolarized state. It has no derivative.

    Traced code cannot skip the call, so it passes `wanted` as false, and no step is taken.
    """

    # Cells in a batch take very different numbers of steps, and most take none.
    @jax.custom_batching.sequential_vmap
    def settle(values: Array, holding: Array, wanted: Array) -> Outcome:
        coefficients = equations.coefficients(values)
        state, zero = _hyperpolarized(equations, coefficients), jnp.zeros(())
        change = jnp.zeros_like(jnp.concatenate(state))
        watch = _SpikeWatch(jnp.array(False), state.core[0], zero, zero, zero)
        run = _Run(state, zero, zero, zero, zero, watch)
        search = jax.lax.while_loop(
            lambda search: ~search.done,
            lambda search: _next_interval(equations, coefficients, holding, search),
            _Search(run, change, change + 1, zero, zero, jnp.array(False), ~wanted),
        )
        return Outcome(search.run.state, search.fires)

    return settle(*jax.lax.stop_gradient((values, holding, wanted)))


def _hyperpolarized(equations: Equations, values: Coefficients) -> State:
    is_voltage = jnp.arange(len(equations.core_names)) < len(equations.sites)
    core = advance_schemes(equations, values.membrane, is_voltage * _RELEASE_VOLTAGE, FOREVER)
    empty = State(jnp.stack(core), jnp.zeros(len(equations.gate_names)))
    return State(empty.core, advance_gates(equations, values.kinetics, empty, FOREVER))


def _next_interval(
    equations: Equations, values: Coefficients, holding: Array, search: _Search
) -> _Search:
    """Follow one more spike, and then carry the slow variables further along their drift.

    Adaptation can take thousands of spikes to settle. The leaps cut that to dozens, and leave the
    cycle where it is, since nothing drifts there.
    """
    run, fires = _run_past_spike(equations, values, holding, search.run)
    point = jnp.concatenate(run.state)
    change = point - jnp.concatenate(search.run.state)
    # How many intervals each variable takes to relax.
    memory = jnp.maximum(_time_constants(equations, values, holding, run.state) / run.interval, 1)
    unevenness = jnp.abs(search.run.interval / run.interval - 1)
    near = jnp.abs(change) * memory < _SETTLED * (jnp.abs(point) + 0.01)
    settled = near.all() & (unevenness < _SETTLED)
    irregular = (run.time > _PATIENCE) & (search.intervals >= _FEWEST_INTERVALS)
    # An uneven rhythm can put this moment on a spike, so wait for one lower than the last.
    done = settled | (irregular & (change[0] <= 0)) | ~fires

    breaks = search.breaks + (unevenness > 0.5)
    # Firing that never repeats has the second half of the wait to return to its own attractor.
    may_leap = ~done & (breaks < _MOST_BREAKS) & (run.time < _PATIENCE / 2)
    drifting = (change * search.change > 0) & (unevenness < 0.1)
    stride = jnp.minimum(search.stride * jnp.where(drifting, 1.5, 0.4), _LONGEST_LEAP * memory)
    stride = jnp.where(may_leap, jnp.maximum(stride, 1), 1)
    core, gates = jnp.split(point + (stride - 1) * change, [len(equations.core_names)])
    run = run._replace(state=State(core, jnp.clip(gates, 0, 1)))
    return _Search(run, change, stride, search.intervals + 1, breaks, fires, done)


def _time_constants(
    equations: Equations, values: Coefficients, holding: Array, state: State
) -> Array:
    _, decays = equations.core_rates(values.membrane, *state, holding)
    _, taus = equations.gate_curves(values.kinetics, *equations.gate_inputs(state.core))
    # Each spike resets the voltages, however little the membrane leaks.
    is_voltage = jnp.arange(len(decays)) < len(equations.sites)
    return jnp.concatenate([jnp.where(is_voltage, 0, 1 / jnp.stack(decays)), taus])


def _run_past_spike(
    equations: Equations, values: Coefficients, holding: Array, start: _Run
) -> tuple[_Run, Array]:
    """Run until half of the last interval has passed since a new spike, and say if one came."""

    def time_left(run: _Run) -> Array:
        wait = jnp.where(run.spike_time > start.spike_time, run.interval / 2, _PATIENCE)
        return run.spike_time + wait - run.time

    def unfinished(carry: tuple[_Run, Array]) -> Array:
        run = carry[0]
        return (time_left(run) > 1e-9) & (run.steps < _MOST_STEPS) & jnp.isfinite(run.state.core[0])

    def attempt(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        run, span = carry
        span = jnp.minimum(span, time_left(run))
        state, error = extrapolated_step(equations, values, run.state, holding, 0.0, span)
        excess = jnp.abs(error.core[0]) / _VOLTAGE_ERROR
        for gate in equations.distinct_gates:
            excess = jnp.maximum(excess, jnp.abs(error.gates[gate]) / _GATE_ERROR)
        seen, spiked = _watch_step(run.watch, run.state.core[0], state.core[0], run.time, span)
        moved = _Run(
            state,
            run.time + span,
            run.steps,
            jnp.where(spiked, seen.peak_time, run.spike_time),
            jnp.where(spiked, seen.peak_time - run.spike_time, run.interval),
            seen,
        )
        accepted = (excess <= 1) | (span <= _SHORTEST_STEP)
        run = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, run)
        growth = jnp.clip(0.8 * jnp.nan_to_num(excess + 1e-9, nan=1e9) ** (-1 / 3), 0.2, 2)
        longest = _LONGEST_STEP * jnp.maximum((run.time - run.spike_time) / _LONG_SILENCE, 1)
        span = jnp.clip(span * growth, _SHORTEST_STEP, longest)
        return run._replace(steps=run.steps + 1), span

    # Every interval begins with the same step, so that a repeated one repeats its errors too.
    run, _ = fused_while(unfinished, attempt, (start, jnp.array(_FIRST_STEP)))
    return run, (run.spike_time > start.spike_time) & jnp.isfinite(run.state.core[0])


def _watch_step(
    watch: _SpikeWatch, before: Array, after: Array, time: Array, span: Array
) -> tuple[_SpikeWatch, Array]:
    """Take in the step that begins at `time`, and say whether it completes a spike."""
    slope = (after - before) / span
    # Slopes belong to the middles of their steps, and the peak to where they pass through zero.
    turned = watch.risen & (before >= watch.extreme) & (slope <= 0) & (watch.slope > 0)
    turn = time + span / 2 + (span + watch.span) / 2 * slope / (watch.slope - slope)
    retreat = jnp.where(watch.risen, watch.extreme - after, after - watch.extreme)
    reverses = retreat > _SPIKE_HEIGHT
    extreme = jnp.where(reverses | (retreat < 0), after, watch.extreme)
    peak_time = jnp.where(turned, turn, watch.peak_time)
    seen = _SpikeWatch(watch.risen ^ reverses, extreme, peak_time, slope, span)
    return seen, watch.risen & reverses
