"""Exponential (Rush-Larsen) updates, from which every fixed-step scheme here is composed.

Each update moves a variable part of the way to the level that it is relaxing to, so it is stable
for any parameters and any step.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit.models.equations import Coefficients, Equations, Scalars, State
from jaxfit.models.special import bounded_exp, exprel
from jaxfit.simulation.cable import voltage_changes
from jaxfit.simulation.schemes import advance_schemes, within_bounds

# Sources and decays, as `Equations.core_rates` gives them.
Rates = tuple[list[Array], list[Array]]
# A step long enough, in ms, for any variable to reach its steady state.
FOREVER = 1e12
# Of adaptive steps: the error allowed in each, in mV, and their floor as a share of the interval.
_STEP_ERROR = 3e-6
_SHORTEST_SHARE = 1e-3


def relax_gates(
    equations: Equations, kinetics: Scalars, gates: Array, v: Array, calcium: Array, dt: Any
) -> Array:
    """Advance the gates exactly, with their inputs held."""
    steady, tau = equations.gate_curves(kinetics, v, calcium)
    return steady + (gates - steady) * bounded_exp(-dt / tau)


def advance_gates(equations: Equations, kinetics: Scalars, state: State, dt: Any) -> Array:
    return relax_gates(equations, kinetics, state.gates, *equations.gate_inputs(state.core), dt)


def advance_core(
    equations: Equations,
    membrane: Scalars,
    core: Scalars,
    gates: Scalars,
    injected: Scalars,
    bias: Any,
    dts: Sequence[Any],
) -> list[Array]:
    """Advance the core with the gates held.

    Each variable has its own step, so that one can be held while the others settle.
    """

    def rates(at: Scalars) -> Rates:
        return equations.core_rates(membrane, at, gates, injected, bias, hold_schemes=True)

    def move(start: Scalars) -> list[Array]:
        return relax_core(equations, rates, equations.coupling_rates(membrane), start, dts)

    return between_scheme_steps(equations, membrane, core, dts, move)


def between_scheme_steps(
    equations: Equations,
    membrane: Scalars,
    core: Scalars,
    dts: Sequence[Any],
    move: Callable[[Scalars], list[Array]],
) -> list[Array]:
    """`move` the rest of the core, with half a step of any Markov schemes before and after."""
    if not equations.schemes:
        return move(core)
    half = dts[equations.schemes[0].rows.start] / 2
    moved = move(advance_schemes(equations, membrane, core, half))
    return advance_schemes(equations, membrane, moved, half)


def relax_core(
    equations: Equations,
    rates: Callable[[Scalars], Rates],
    couplings: Sequence[tuple[Array, Array]],
    core: Scalars,
    dts: Sequence[Any],
) -> list[Array]:
    """One linear step under `rates`, which are taken at the midpoint if the core is not linear."""
    coupled = len(equations.sites) if couplings else 0
    held = [i for scheme in equations.schemes for i in range(len(dts))[scheme.rows]]

    def relax(at: Scalars, part: float) -> list[Array]:
        sources, decays = rates(at)
        slopes = [sources[i] - decay * core[i] for i, decay in enumerate(decays)]
        spans = [part * dt for dt in dts]
        if at is not core:
            # The sources hold the neighbours' voltages at the midpoint, not at the start.
            for child, (to_parent, to_child) in enumerate(couplings, 1):
                parent = equations.parents[child]
                slopes[child] += to_parent * (core[parent] - at[parent])
                slopes[parent] += to_child * (core[child] - at[child])
        changes = [
            0.0 if i in held else spans[i] * exprel(-spans[i] * decays[i]) * slopes[i]
            for i in range(coupled, len(spans))
        ]
        if coupled:
            changes[:0] = voltage_changes(equations.parents, couplings, slopes, decays, spans)
        return [core[i] + change for i, change in enumerate(changes)]

    return relax(core if equations.core_is_linear else relax(core, 0.5), 1.0)


def strang_step(
    equations: Equations, values: Coefficients, state: State, injected: Array, bias: Any, dt: Any
) -> State:
    """Second order: half a step of the gates, a step of the core, half a step of the gates."""
    gates = advance_gates(equations, values.kinetics, state, dt / 2)
    dts = [dt] * len(state.core)
    core = jnp.stack(
        advance_core(equations, values.membrane, state.core, gates, injected, bias, dts)
    )
    return State(core, advance_gates(equations, values.kinetics, State(core, gates), dt / 2))


def extrapolated_step(
    equations: Equations, values: Coefficients, state: State, injected: Array, bias: Any, dt: Any
) -> tuple[State, State]:
    """One Strang step and two half ones, combined to cancel their leading error.

    Returns the new state and the size of that error.
    """

    # A loop of three, so that the step is compiled once.
    def stage(carry: tuple[State, State], index: Array) -> tuple[tuple[State, State], None]:
        _, last = carry
        origin = jax.tree.map(lambda a, b: jnp.where(index == 1, a, b), last, state)
        span = jnp.where(index == 2, dt, dt / 2)
        return (last, strang_step(equations, values, origin, injected, bias, span)), None

    (fine, coarse), _ = jax.lax.scan(stage, (state, state), jnp.arange(3))
    error = jax.tree.map(lambda a, b: (a - b) / 3, fine, coarse)
    core = fine.core + error.core
    if equations.schemes:
        core = jnp.stack(within_bounds(equations, core))
    return State(core, jnp.clip(fine.gates + error.gates, 0, 1)), error


def accurate_steps(
    equations: Equations,
    values: Coefficients,
    state: State,
    injected: Array,
    bias: Any,
    dt: Any,
    count: Any,
) -> State:
    """Cover `dt` in `count` extrapolated steps, or in more where the model needs them.

    An instantaneous sodium gate makes the upstroke too abrupt for any affordable fixed step, so
    such models adapt theirs. An untraced `count` never adapts, and allows reverse mode.
    """

    def step(state: State, span: Any) -> tuple[State, State]:
        return extrapolated_step(equations, values, state, injected, bias, span)

    if isinstance(count, int) or not equations.has_instantaneous:
        return jax.lax.fori_loop(0, count, lambda _, state: step(state, dt / count)[0], state)

    def attempt(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, left, span = carry
        span = jnp.minimum(span, left)
        new, error = step(state, span)
        excess = jnp.abs(error.core[0]) / _STEP_ERROR
        accepted = ~(excess > 1) | (span <= _SHORTEST_SHARE * dt)
        state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, state)
        following = span * jnp.clip(0.85 * jnp.nan_to_num(excess + 1e-9) ** (-1 / 3), 0.2, 3)
        return state, left - accepted * span, jnp.clip(following, _SHORTEST_SHARE * dt, dt / count)

    start = (state, jnp.asarray(dt, float), jnp.asarray(dt / count, float))
    return jax.lax.while_loop(lambda carry: carry[1] > 1e-9 * dt, attempt, start)[0]
