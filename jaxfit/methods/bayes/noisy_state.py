"""A neuron with voltage noise, seen through observation noise: what both filters assume."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit.losses.grids.sampling import Trace, every_sample
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.problem import Problem
from jaxfit.methods.bayes.options import check_range, number_or_pair
from jaxfit.models.equations import Equations, State
from jaxfit.models.special import bounded_exp
from jaxfit.optimize.space import Space
from jaxfit.simulation.free_run import step_count
from jaxfit.simulation.steady import state_at
from jaxfit.simulation.steps import advance_core, advance_gates
from jaxfit.simulation.stochastic import noise_spans

NOISE = "observation_noise"
# In ms. Voltage noise enters at least this often, whatever the sampling interval.
_NOISE_INTERVAL = 0.1

# The range of each noise level; one of no width holds it fixed.
Levels = Mapping[str, tuple[float, float]]


def noise_names(equations: Equations) -> list[str]:
    return ["voltage_noise", *(f"{site}.voltage_noise" for site in equations.sites[1:])]


def noise_levels(equations: Equations, voltage_noise: Any, observation_noise: Any) -> Levels:
    intrinsic = number_or_pair("voltage_noise", voltage_noise, 0, 1e3)
    observed = number_or_pair(NOISE, observation_noise, 1e-6, 1e3)
    return dict.fromkeys(noise_names(equations), intrinsic) | {NOISE: observed}


def with_noise(problem: Problem, levels: Levels) -> tuple[Space, list[str]]:
    """The space of parameters and then noise levels, and the names of its unknowns."""
    space, bounds = problem.space, np.array(list(levels.values()))
    free = np.flatnonzero(bounds[:, 0] < bounds[:, 1])
    log, scaled = bounds[free, 0] > 0, bounds[free]
    scaled[log] = np.log(scaled[log])
    space = space._replace(
        values=np.r_[space.values, bounds[:, 0]],
        free=np.r_[space.free, len(space.values) + free],
        low=np.r_[space.low, scaled[:, 0]],
        span=np.r_[space.span, scaled[:, 1] - scaled[:, 0]],
        log=np.r_[space.log, log],
    )
    return space, [(*problem.equations.names, *levels)[index] for index in space.free]


def mesh(traces: Sequence[Trace], step: float) -> tuple[Sequence[Segment], int]:
    """The steps after which noise enters, and the integration steps within each."""
    check_range("step", step, 1e-4, 10)
    segments = [every_sample(trace, max(step, _NOISE_INTERVAL)) for trace in traces]
    return segments, max(step_count(one.dt[0], step) for one in segments)


def values_at(space: Space, points: Array) -> Array:
    """Parameters, each compartment's voltage noise and the observation noise, for each column."""
    scaled = space.low[:, None] + space.span[:, None] * points
    free = jnp.where(space.log[:, None], bounded_exp(scaled), scaled)
    fixed = jnp.broadcast_to(space.values[:, None], (len(space.values), points.shape[1]))
    return fixed.at[space.free].set(free)


def first_states(
    equations: Equations, signals: tuple[str, ...], values: Array, seen: Array, holding: Array
) -> State:
    """For each column: the signals as `seen`, and all else settled at the first of them."""
    settle = jax.vmap(state_at, (None, 1, 0, None), out_axes=1)
    core, gates = settle(equations, values[: len(equations.names)], seen[0], holding)
    for name, row in zip(signals, seen, strict=True):
        core = core.at[equations.core_names.index(name)].set(row)
    return State(core, gates)


def drift(
    equations: Equations, values: Array, state: State, injected: Array, dt: Array, substeps: int
) -> tuple[State, list[Array]]:
    """The state after `dt` without noise, and the variance that noise adds to each voltage.

    Gates are half a substep behind the core.
    """
    kinetics, membrane = equations.coefficients(values)
    sites, dt = len(equations.sites), dt / substeps

    def substep(_: Any, carry: tuple[State, list[Array]]) -> tuple[State, list[Array]]:
        state, built_up = carry
        state = State(state.core, advance_gates(equations, kinetics, state, dt))
        core = advance_core(equations, membrane, *state, injected, 0.0, [dt] * len(state.core))
        decays = equations.core_rates(membrane, *state, injected)[1]
        spans = noise_spans(equations, membrane, state, injected, dt)
        built_up = [old + spans[i] * (1 - 2 * decays[i] * old) for i, old in enumerate(built_up)]
        return State(jnp.stack(core), state.gates), built_up

    start = state, [jnp.zeros(state.core.shape[1:])] * sites
    state, built_up = jax.lax.fori_loop(0, substeps, substep, start)
    return state, [values[-1 - sites + i] ** 2 * span for i, span in enumerate(built_up)]
