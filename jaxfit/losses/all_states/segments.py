"""Multiple shooting: each segment runs freely from a state of its own, all under one `vmap`."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.errors import InputError
from jaxfit.losses.all_states.links import Links, Rows, pack, unpack
from jaxfit.losses.shooting.pages import Steps
from jaxfit.losses.shooting.sensitivity import Sensitivity, columns, differentiate
from jaxfit.losses.shooting.trajectory import Carry, Offsets, Path, Setting, follow
from jaxfit.models.equations import Equations, State
from jaxfit.simulation.steps import extrapolated_step

# Not a plain integer, so that steps adapt to a model with an abrupt upstroke.
_FOURTH_ORDER = Setting(substeps=np.int64(1))
_LONGEST = 10_000


@dataclass(frozen=True)
class Segments:
    steps: int
    nodes: int = 1
    controls: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.steps, int | np.integer) or not 1 <= self.steps <= _LONGEST:
            raise InputError(f"A segment has {self.steps} steps; give 1 to {_LONGEST:,}.")

    def rows(
        self,
        equations: Equations,
        signals: tuple[str, ...],
        values: Array,
        slopes: Array,
        windows: np.ndarray,
        links: Links,
        weights: np.ndarray,
    ) -> Rows:
        found = _linearize(equations, signals, values, slopes, windows, links, weights)
        residual, by_states, by_parameters = map(np.asarray, found)
        return Rows(residual, by_states, lambda: by_parameters)


def segment_residuals(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    windows: Array,
    links: Links,
    weights: Array,
) -> Array:
    """For each segment, the weighted gap to the next and then its weighted misses of the data.

    A plain scan of fixed steps, which reverse mode and any optimizer's line search accept.
    """
    coefficients = equations.coefficients(values)

    def advance(state: State, step: tuple[Array, Array]) -> tuple[State, Array]:
        state, _ = extrapolated_step(equations, coefficients, state, step[0], 0.0, step[1])
        return state, state.core

    def one(window: Array, link: Links) -> Array:
        end, core = jax.lax.scan(advance, _start(equations, window[0]), (link.injected, link.dt))
        misses = core @ equations.observation(signals).T - link.target[1:]
        gap = pack(equations, *end) - window[1]
        return _factors(link, weights) * jnp.concatenate([gap, misses.ravel()])

    return jax.vmap(one)(windows, links)


def _steps(link: Links) -> Steps:
    """The segment's steps, and a last one that brings the staggered gates level with the core."""

    def closed(field: Array) -> Array:
        return jnp.concatenate([field, jnp.zeros_like(field[:1])])

    dt, weight = closed(link.dt), closed(link.weight)
    gate_dt, target = (dt + jnp.roll(dt, 1)) / 2, closed(link.target[1:])
    return Steps(gate_dt, dt, dt, 0 * dt, closed(link.injected), target, weight, 0 * weight)


def _no_offsets(start: Carry) -> Offsets:
    return Offsets(jnp.zeros_like(start.core), jnp.zeros_like(start.gates), jnp.zeros(()))


def _start(equations: Equations, node: Array) -> State:
    core, gates = unpack(equations, node)
    return State(core, jnp.where((gates < 0) | (gates > 1), jnp.clip(gates, 0, 1), gates))


def _run(
    equations: Equations, signals: tuple[str, ...], values: Array, node: Array, link: Links
) -> tuple[Carry, Path]:
    core, gates = _start(equations, node)
    start = Carry(core, gates, gates, jnp.zeros(len(signals)))
    steps = jax.tree.map(lambda field: field[:-1], _steps(link))
    coefficients = equations.coefficients(values)
    end, path = follow(
        equations, signals, coefficients, _no_offsets(start), _FOURTH_ORDER, start, steps
    )
    last = Path(end.core, end.level_gates, end.residual)
    return start, jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), path, last)


def _unweighted(equations: Equations, path: Path, following: Array) -> Array:
    gap = pack(equations, path.core[-1], path.gates[-1]) - following
    return jnp.concatenate([gap, path.residual[:-1].ravel()])


def _factors(link: Links, weights: Array) -> Array:
    stiffness = jnp.sqrt(weights * link.rate[0] / jnp.maximum(link.dt.sum(), 1e-12))
    return jnp.concatenate([stiffness, jnp.sqrt(link.weight).ravel()])


@compiled("signals")
def _linearize(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    slopes: Array,
    windows: Array,
    links: Links,
    weights: Array,
) -> tuple[Array, Array, Array]:
    target, n_core = columns(equations).target, len(equations.core_names)
    # The columns of the initial offsets serve for the segment's own starting state.
    seeds = (target == len(values) + np.arange(windows.shape[-1])[:, None]).astype(float)
    opening = Sensitivity(
        tuple(seeds[:n_core]), tuple(seeds[n_core:]), (0 * seeds[0],) * len(signals)
    )
    to_box = (target[:, None] == np.arange(len(values))) @ slopes

    def one(window: Array, link: Links) -> tuple[Array, Array, Array]:
        start, path = _run(equations, signals, values, window[0], link)
        system = (equations, signals, equations.coefficients(values), _no_offsets(start))
        end, misses = differentiate(*system, _FOURTH_ORDER, start, path, opening, _steps(link))
        factors = _factors(link, weights)
        jacobian = factors[:, None] * jnp.concatenate(
            [jnp.stack([*end.core, *end.gates]), misses[:-1].reshape(-1, len(target))]
        )
        by_following = -factors[:, None] * np.eye(len(factors), len(seeds))
        by_start = jacobian[:, seeds.argmax(axis=1)]
        # Gates run from within [0, 1]. Beyond it the residuals carry on in a straight line.
        beyond = window[0, n_core:] - jnp.clip(window[0, n_core:], 0, 1)
        residual = factors * _unweighted(equations, path, window[1]) + by_start[:, n_core:] @ beyond
        return residual, jnp.concatenate([by_start, by_following], axis=1), jacobian @ to_box

    return jax.vmap(one)(windows, links)
