"""States to start from: rest under a holding current, or everything settled at a voltage."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.models.equations import Coefficients, Equations, State
from jaxfit.simulation.schemes import advance_schemes
from jaxfit.simulation.steps import FOREVER, advance_core, advance_gates

_LOWEST, _HIGHEST = -300.0, 150.0
_GRID = 451
_NUDGE = 1e-6


def _settled(
    equations: Equations, values: Coefficients, voltage: Array, injected: Array, held: int
) -> State:
    """Hold the first `held` compartments at `voltage`, and let everything else come to rest."""
    n_core, n_sites = len(equations.core_names), len(equations.sites)
    dts = [0.0] * held + [FOREVER] * (n_core - held)

    def with_gates(core: Array) -> State:
        empty = State(core, jnp.zeros(len(equations.gate_names)))
        return State(core, advance_gates(equations, values.kinetics, empty, FOREVER))

    def relax(state: State, _: None) -> tuple[State, None]:
        core = advance_core(equations, values.membrane, *state, injected, 0.0, dts)
        return with_gates(jnp.stack(core)), None

    state = with_gates(jnp.where(jnp.arange(n_core) < n_sites, voltage, 0.0))
    return state if held == n_core else jax.lax.scan(relax, state, length=30)[0]


@compiled()
def state_at(equations: Equations, values: Array, voltage: Array, injected: Array) -> State:
    """Every compartment at `voltage` with its gates settled, and each pool at its own start."""
    coefficients = equations.coefficients(values)
    state = _settled(equations, coefficients, voltage, injected, len(equations.sites))
    if not any(name.endswith("calcium") for name in equations.core_names):
        return state
    rests = equations.pool_starts(coefficients.membrane)
    core = state.core.at[len(equations.sites) + jnp.arange(len(rests))].set(jnp.array(rests))
    if equations.schemes:
        core = jnp.stack(advance_schemes(equations, coefficients.membrane, core, FOREVER))
    return State(
        core, advance_gates(equations, coefficients.kinetics, State(core, state.gates), FOREVER)
    )


@compiled()
def resting_state(equations: Equations, values: Array, injected: Array) -> State:
    """The steady state of lowest voltage. It need not be stable."""

    def drift(values: Array, voltage: Array) -> Array:
        coefficients = equations.coefficients(values)
        state = _settled(equations, coefficients, voltage, injected, 1)
        return equations.derivative(coefficients, state, injected).core[0]

    def narrow(bracket: Array, _: None) -> tuple[Array, Array]:
        grid = jnp.linspace(bracket[0], bracket[1], _GRID)
        rates = jax.vmap(drift, (None, 0))(jax.lax.stop_gradient(values), grid)
        falling = (rates < 0).at[-1].set(True)
        index = jnp.maximum(jnp.argmax(falling), 1)
        slope = (rates[index] - rates[index - 1]) / (grid[1] - grid[0])
        return jnp.stack([grid[index - 1], grid[index]]), slope

    bracket, slopes = jax.lax.stop_gradient(
        jax.lax.scan(narrow, jnp.array([_LOWEST, _HIGHEST]), length=3)
    )
    # One Newton step finishes the root and gives it the implicit function's derivative.
    correction = drift(values, bracket[0]) / jnp.minimum(slopes[-1], -1e-12)
    voltage = bracket[0] - jnp.clip(correction, -1.0, 1.0)
    return _settled(equations, equations.coefficients(values), voltage, injected, 1)


@compiled(brief=True)
def field_jacobian(equations: Equations, values: Array, state: State, injected: Array) -> Array:
    """The vector field's Jacobian by central differences, which compile faster than `jacfwd`."""
    coefficients, point = equations.coefficients(values), jnp.concatenate(state)

    def field(point: Array) -> Array:
        state = State(*jnp.split(point, [len(equations.core_names)]))
        return jnp.concatenate(equations.derivative(coefficients, state, injected))

    nudges = _NUDGE * np.eye(len(point))
    above, below = jnp.split(jax.vmap(field)(point + np.concatenate([nudges, -nudges])), 2)
    return (above - below).T / (2 * _NUDGE)
