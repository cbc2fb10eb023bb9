"""Collocation: the states at all nodes are unknowns, tied together by a quadrature rule."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.errors import unknown_name
from jaxfit.losses.all_states.links import Links, Rows
from jaxfit.models.equations import Equations
from jaxfit.simulation.packing import unpack

# Each row reads: first half · states = step × second half · rates, over the nodes of a link.
RULES = {
    "hermite-simpson": (
        ([-1, 0, 1], [1 / 3, 4 / 3, 1 / 3]),
        ([-1 / 2, 1, -1 / 2], [1 / 4, 0, -1 / 4]),
    ),
    "boole-hermite": (
        ([-1, 0, 0, 0, 1], [14 / 45, 64 / 45, 24 / 45, 64 / 45, 14 / 45]),
        ([-1 / 2, 1, -1 / 2, 0, 0], [1 / 4, 0, -1 / 4, 0, 0]),
        # Simpson's rule on each half places the middle node far better than a third Hermite row.
        ([-1 / 2, 0, 1, 0, -1 / 2], [1 / 6, 2 / 3, 0, -2 / 3, -1 / 6]),
        ([0, 0, -1 / 2, 1, -1 / 2], [0, 0, 1 / 4, 0, -1 / 4]),
    ),
}
# The control's upper bound, per ms.
LARGEST_CONTROL = 1.0
# A control beyond its bounds costs as much as one this many times larger within them.
_WALL = 30.0
# In ms: a control that changes by its own size within this time costs twice as much.
_CONTROL_SMOOTHING = 0.1


@functools.cache
def step_weights(rule: str) -> np.ndarray:
    """The rule solved for each step: x[j + 1] - x[j] = step × weights[j] · rates."""
    states, rates = (np.array(half) for half in zip(*RULES[rule], strict=True))
    return np.diff(np.linalg.solve(states[:, 1:], rates), axis=0, prepend=0)


@dataclass(frozen=True)
class Collocation:
    """With `controlled`, a term u(t) (data - V) joins dV/dt, and `price` × u² the cost."""

    rule: str
    controlled: bool
    # Left out of comparisons, so that every price shares the compiled code.
    price: float = field(default=1.0, compare=False)

    def __post_init__(self) -> None:
        if self.rule not in RULES:
            raise unknown_name("collocation rule", self.rule, RULES)

    @property
    def steps(self) -> int:
        return len(RULES[self.rule])

    @property
    def nodes(self) -> int:
        return self.steps

    @property
    def controls(self) -> int:
        return int(self.controlled)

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
        residual, by_states = _by_states(
            self, equations, signals, values, windows, links, weights, self.price
        )
        return Rows(
            np.asarray(residual),
            np.asarray(by_states),
            lambda: np.asarray(
                _by_parameters(self, equations, values, slopes, windows, links, weights)
            ),
        )


class _Field(NamedTuple):
    """The vector field at many nodes, with its partial derivatives. Nodes come first."""

    rates: Array  # (nodes, states)
    by_states: Array  # (nodes, states, states)
    core_by_membrane: Array  # (nodes, core, membrane parameters)
    gates_by_kinetics: Array  # (depth, nodes, gates)


def _field(equations: Equations, values: Array, nodes: Array, injected: Array) -> _Field:
    coefficients, state = equations.coefficients(values), unpack(equations, nodes)
    distinct = np.array(equations.distinct_gates, dtype=int)
    n_core, n_states = len(equations.core_names), len(equations.core_names) + len(distinct)

    def core_rate(index: int, core: list, gates: list, membrane: tuple, current: Array) -> Array:
        source, decay = equations.core_rates(membrane, core, gates, current)
        return source[index] - decay[index] * core[index]

    def core_partials(core: list, gates: list, current: Array) -> list[Array]:
        rows = []
        for index in range(n_core):
            rate, (by_core, by_gates, by_membrane) = jax.value_and_grad(core_rate, (1, 2, 3))(
                index, core, gates, coefficients.membrane, current
            )
            by_states = [*by_core, *(by_gates[gate] for gate in distinct)]
            rows.append((rate, jnp.stack(by_states), jnp.stack(by_membrane)))
        return [jnp.stack(part) for part in zip(*rows, strict=True)]

    def gate_rates(gates: Array, v: Array, calcium: Array, kinetics: list[Array]) -> Array:
        steady, tau = equations.gate_curves(kinetics, v, calcium)
        return (steady - gates) / tau

    core, core_by_states, by_membrane = jax.vmap(core_partials)(
        list(state.core.T), list(state.gates.T), injected
    )
    v, calcium = jax.vmap(equations.gate_inputs, out_axes=1)(state.core)
    kinetics = [jnp.broadcast_to(row[:, None], v.shape) for row in coefficients.kinetics]
    # Everything is elementwise, so one reverse pass gives every partial derivative.
    gates, pull_back = jax.vjp(gate_rates, state.gates.T, v, calcium, kinetics)
    *by_inputs, by_kinetics = jax.tree.map(lambda a: a[distinct].T, pull_back(jnp.ones_like(v)))
    sites = [equations.gate_sites[gate] for gate in distinct]
    inputs = (range(n_core, n_states), sites, map(equations.calcium_index, sites))
    gates_by_states = sum(
        partial[:, :, None] * (np.array(list(index))[:, None] == np.arange(n_states))
        for partial, index in zip(by_inputs, inputs, strict=True)
    )
    return _Field(
        jnp.concatenate([core, gates[distinct].T], axis=1),
        jnp.concatenate([core_by_states, gates_by_states], axis=1),
        by_membrane,
        jnp.array(by_kinetics).reshape(len(kinetics), len(nodes), len(distinct)),
    )


def _field_on_links(
    rule: str, equations: Equations, values: Array, windows: Array, links: Links
) -> _Field:
    # Currents at the nodes for which the rule gives each step exactly its recorded charge.
    mean = links.injected.mean(axis=1, keepdims=True)
    injected = mean + np.linalg.pinv(step_weights(rule)) @ (links.injected - mean)
    flat = (array.reshape(-1, array.shape[-1]) for array in (windows, injected))
    return _field(equations, values, *flat)


def _stiffness(links: Links, weights: Array) -> Array:
    """The factor on each step's defect in each state."""
    return jnp.sqrt(weights * (links.rate / jnp.maximum(links.dt, 1e-12))[..., None])


def _quadrature(rule: str, links: Links, at_nodes: Array) -> Array:
    """Integrate (links, nodes, ...) over each step."""
    ones = (1,) * (at_nodes.ndim - 2)
    weights = links.dt[:, :, None] * step_weights(rule)
    return sum(  # type: ignore[return-value]
        weights[:, :, node].reshape(*links.dt.shape, *ones) * at_nodes[:, None, node]
        for node in range(at_nodes.shape[1])
    )


@compiled("form", "signals")
def _by_states(
    form: Collocation,
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    windows: Array,
    links: Links,
    weights: Array,
    price: float,
) -> tuple[Array, Array]:
    count, n_nodes, width = windows.shape
    n_states = width - form.controls
    found = _field_on_links(form.rule, equations, values, windows, links)
    rates = found.rates.reshape(count, n_nodes, n_states)
    partials = jnp.pad(found.by_states, ((0, 0), (0, 0), (0, form.controls)))
    partials = partials.reshape(count, n_nodes, n_states, width)
    seen = equations.observation(signals)
    seen = np.pad(seen, ((0, 0), (0, width - seen.shape[1])))
    misses = windows @ seen.T - links.target
    if form.controlled:
        driven = np.eye(n_states)[equations.core_names.index(signals[0])]
        control, miss = windows[..., -1:], misses[..., :1]
        rates -= driven * control * miss
        partials -= driven[:, None] * (control * seen[0] + miss * np.eye(width)[-1])[:, :, None]

    stiffness = _stiffness(links, weights)
    defects = jnp.diff(windows[..., :n_states], axis=1) - _quadrature(form.rule, links, rates)
    differences = np.diff(np.eye(n_nodes), axis=0)
    shares = links.dt[:, :, None] * step_weights(form.rule)
    # Axes: link, step, state; node, unknown.
    by_nodes = (
        differences[:, None, :, None] * np.eye(n_states, width)[:, None]
        - shares[:, :, None, :, None] * partials.transpose(0, 2, 1, 3)[:, None]
    )
    root = jnp.sqrt(links.weight)
    blocks = [
        (stiffness, defects, by_nodes),
        (root, misses[:, 1:], np.eye(n_nodes)[1:, None, :, None] * seen[:, None]),
    ]
    if form.controlled:
        blocks += _control_blocks(windows, links, price)
    residual = [(factor * value).reshape(count, -1) for factor, value, _ in blocks]
    jacobian = [
        (factor[..., None, None] * partial).reshape(count, -1, n_nodes * width)
        for factor, _, partial in blocks
    ]
    return jnp.concatenate(residual, axis=1), jnp.concatenate(jacobian, axis=1)


def _control_blocks(windows: Array, links: Links, price: float) -> list[tuple]:
    """The price of the control, steep outside its bounds, and that of its rate of change."""
    _, n_nodes, width = windows.shape
    control, at_node = windows[..., -1:], np.eye(n_nodes)[:, None, :, None] * np.eye(width)[-1]
    excess = (control - jnp.clip(control, 0, LARGEST_CONTROL))[:, 1:]
    root = jnp.sqrt(price * links.dt * links.rate)[..., None]
    steepness = (1 + _WALL * (excess != 0))[..., None, None]
    smoothing = root * _CONTROL_SMOOTHING / jnp.maximum(links.dt[..., None], 1e-12)
    return [
        (root, control[:, 1:] + _WALL * excess, steepness * at_node[1:]),
        (smoothing, jnp.diff(control, axis=1), np.diff(at_node, axis=0)),
    ]


@compiled("form")
def _by_parameters(
    form: Collocation,
    equations: Equations,
    values: Array,
    slopes: Array,
    windows: Array,
    links: Links,
    weights: Array,
) -> Array:
    count, n_nodes, _ = windows.shape
    n_core = len(equations.core_names)
    found = _field_on_links(form.rule, equations, values, windows, links)
    stiffness = -_stiffness(links, weights)

    def integrated(partial: Array) -> Array:
        return _quadrature(form.rule, links, partial.reshape(count, n_nodes, *partial.shape[1:]))

    core = stiffness[..., :n_core, None] * integrated(found.core_by_membrane)
    core = core @ slopes[np.array(equations.membrane_index)]
    index = equations.kinetics_index[:, list(equations.distinct_gates)]
    gates = jnp.zeros((count, form.steps, index.shape[1], slopes.shape[1]))
    for partial, rows in zip(found.gates_by_kinetics, index, strict=True):
        gates += (stiffness[..., n_core:] * integrated(partial))[..., None] * slopes[rows]
    return jnp.concatenate([core, gates], axis=2).reshape(count, -1, slopes.shape[1])
