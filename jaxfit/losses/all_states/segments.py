"""Multiple shooting: each segment runs freely from a state of its own."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.errors import InputError
from jaxfit.losses.all_states.links import Links, Rows
from jaxfit.losses.shooting.pages import Steps, free_steps
from jaxfit.losses.shooting.sensitivity import Sensitivity, columns, differentiate
from jaxfit.losses.shooting.trajectory import Carry, Offsets, Path, Setting, follow
from jaxfit.models.equations import Equations, State
from jaxfit.optimize.space import Space, decode
from jaxfit.simulation.packing import pack, unpack
from jaxfit.simulation.rollout import ExponentialSteps, rollout

# Not a plain integer, so that steps adapt to a model with an abrupt upstroke.
_FOURTH_ORDER = Setting(substeps=np.int64(1))
_LONGEST = 10_000


@dataclass(frozen=True)
class Segments:
    steps: int
    # Steps of a diffrax solver, in place of the exponential ones.
    solver: Any = None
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
        given = (values, slopes, windows, links, weights)
        found = _linearize(equations, signals, self.solver, *given)
        residual, by_states, by_parameters = map(np.asarray, found)
        return Rows(residual, by_states, lambda: by_parameters)


def segment_residuals(
    equations: Equations,
    signals: tuple[str, ...],
    solver: Any,
    space: Space,
    places: Array,
    windows: Array,
    links: Links,
    weights: Array,
) -> Array:
    """For each segment, the weighted gap to the next and then its weighted misses of the data.

    `places` are those of the free parameters in the unit box. Reverse mode accepts it.
    """
    outcome = _outcome_at if solver is None else _outcome_by_forward_mode

    def one(window: Array, link: Links) -> Array:
        found = outcome(equations, signals, solver, space, link, jnp.r_[places, window[0]])
        return _factors(link, weights) * found.at[: window.shape[1]].add(-window[1])

    return _each_link(one, solver, windows, links)


def _each_link(function: Callable[[Array, Links], Any], solver: Any, *inputs: Any) -> Any:
    # On a CPU, a solver's loops are slower in step with each other than one after another.
    if solver is not None and jax.default_backend() == "cpu":
        return jax.lax.map(lambda pair: function(*pair), inputs)
    return jax.vmap(function)(*inputs)


def _outcome(
    equations: Equations,
    signals: tuple[str, ...],
    solver: Any,
    values: Array,
    node: Array,
    link: Links,
) -> Array:
    """The state at the segment's end, and then its misses of the data."""
    stepper, start = solver or ExponentialSteps(1), _start(equations, node)
    end, states = rollout(stepper, equations, values, start, link.injected, link.dt)
    core = jnp.concatenate([states.core[1:], end.core[None]])
    misses = core @ equations.observation(signals).T - link.target[1:]
    return jnp.concatenate([pack(equations, *end), misses.ravel()])


def _outcome_at(
    equations: Equations,
    signals: tuple[str, ...],
    solver: Any,
    space: Space,
    link: Links,
    unknowns: Array,
) -> Array:
    places, node = jnp.split(unknowns, [len(space.free)])
    return _outcome(equations, signals, solver, decode(space, places)[0], node, link)


# A solver's loops allow only forward mode. Reverse mode can then transpose the whole Jacobian.
_outcome_by_forward_mode = jax.custom_jvp(_outcome_at, nondiff_argnums=(0, 1, 2))


@_outcome_by_forward_mode.defjvp
def _outcome_jvp(*arguments: Any) -> tuple[Array, Array]:
    *static, (*data, unknowns), tangents = arguments
    found, jacobian = _with_jacobian(functools.partial(_outcome_at, *static, *data), unknowns)
    return found, jacobian @ tangents[-1]


def _with_jacobian(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    jacobian, found = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(at)
    return found, jacobian


def _steps(link: Links) -> Steps:
    """The segment's steps, and a last one that brings the staggered gates level with the core."""
    fields = (link.dt, link.injected, link.target[1:], link.weight)
    return free_steps(*(jnp.concatenate([one, jnp.zeros_like(one[:1])]) for one in fields))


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


def _factors(link: Links, weights: Array) -> Array:
    stiffness = jnp.sqrt(weights * link.rate[0] / jnp.maximum(link.dt.sum(), 1e-12))
    return jnp.concatenate([stiffness, jnp.sqrt(link.weight).ravel()])


@compiled("signals")
def _linearize(
    equations: Equations,
    signals: tuple[str, ...],
    solver: Any,
    values: Array,
    slopes: Array,
    windows: Array,
    links: Links,
    weights: Array,
) -> tuple[Array, Array, Array]:
    n_core, n_states = len(equations.core_names), windows.shape[-1]

    def one(window: Array, link: Links) -> tuple[Array, Array, Array]:
        # Gates run from within [0, 1]. Beyond it the residuals carry on in a straight line.
        node = window[0].at[n_core:].set(jnp.clip(window[0, n_core:], 0, 1))
        given = (values, slopes, node, link)
        if solver is None:
            found, by_start, by_point = _structured(equations, signals, *given)
        else:
            found, by_start, by_point = _by_forward_mode(equations, signals, solver, *given)
        following, factors = np.eye(len(found), n_states), _factors(link, weights)
        residual = found - following @ window[1] + by_start @ (window[0] - node)
        by_states = jnp.concatenate([by_start, -following], axis=1)
        return factors * residual, factors[:, None] * by_states, factors[:, None] * by_point

    return _each_link(one, solver, windows, links)


def _structured(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    slopes: Array,
    node: Array,
    link: Links,
) -> tuple[Array, Array, Array]:
    """`_outcome`, and its derivatives by the node and by the point."""
    target, n_core = columns(equations).target, len(equations.core_names)
    # The columns of the initial offsets serve for the segment's own starting state.
    seeds = (target == len(values) + np.arange(len(node))[:, None]).astype(float)
    opening = Sensitivity(
        tuple(seeds[:n_core]), tuple(seeds[n_core:]), (0 * seeds[0],) * len(signals)
    )
    start, path = _run(equations, signals, values, node, link)
    system = (equations, signals, equations.coefficients(values), _no_offsets(start))
    end, misses = differentiate(*system, _FOURTH_ORDER, start, path, opening, _steps(link))
    jacobian = jnp.concatenate(
        [jnp.stack([*end.core, *end.gates]), misses[:-1].reshape(-1, len(target))]
    )
    found = jnp.r_[pack(equations, path.core[-1], path.gates[-1]), path.residual[:-1].ravel()]
    to_box = (target[:, None] == np.arange(len(values))) @ slopes
    return found, jacobian[:, seeds.argmax(axis=1)], jacobian @ to_box


def _by_forward_mode(
    equations: Equations,
    signals: tuple[str, ...],
    solver: Any,
    values: Array,
    slopes: Array,
    node: Array,
    link: Links,
) -> tuple[Array, Array, Array]:
    def moved(change: Array) -> Array:
        own, start = values + slopes @ change[len(node) :], node + change[: len(node)]
        return _outcome(equations, signals, solver, own, start, link)

    found, jacobian = _with_jacobian(moved, jnp.zeros(len(node) + slopes.shape[1]))
    return found, jacobian[:, : len(node)], jacobian[:, len(node) :]
