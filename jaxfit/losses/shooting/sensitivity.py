"""The structured Jacobian of a chunk's residuals.

The trajectory is integrated alone. The partial derivatives of each step are then taken for all
steps at once, and a linear recursion carries the sensitivities forward. A gate depends only on its
own parameters, so one tangent serves the same parameter of every gate, and the recursion's matrix
is an arrow. For second-order steps the result is the exact derivative of what was computed.

Columns are: each gate's kinetics, the gates' offsets, the membrane's parameters, the bias, and the
core's offsets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._compile import fused_scan
from jaxfit.losses.shooting.pages import Steps
from jaxfit.losses.shooting.trajectory import (
    Carry,
    Offsets,
    Path,
    Setting,
    memory,
    move_core,
    observe,
    pulled,
    survival,
)
from jaxfit.models.equations import Coefficients, Equations
from jaxfit.simulation.steps import relax_gates


class Sensitivity(NamedTuple):
    """Derivatives of the state with respect to every column, one vector per variable."""

    core: tuple[Array, ...]
    gates: tuple[Array, ...]
    residual: tuple[Array, ...]


class Columns(NamedTuple):
    # Where each column points in [parameter values, core offsets, gate offsets, bias]; -1 pads.
    target: np.ndarray
    # The distinct gate that each column belongs to, or -1.
    gate: np.ndarray


def columns(equations: Equations) -> Columns:
    n_core, n_gates = len(equations.core_names), len(equations.distinct_gates)
    first_offset = len(equations.names)
    kinetics = equations.kinetics_index[:, list(equations.distinct_gates)]
    target = np.concatenate(
        [
            kinetics.ravel(),
            first_offset + n_core + np.arange(n_gates),
            equations.membrane_index,
            [first_offset + n_core + n_gates],
            first_offset + np.arange(n_core),
        ]
    ).astype(int)
    target = np.pad(target, (0, -len(target) % 8), constant_values=-1)
    gate = np.tile(np.arange(n_gates), len(kinetics) + 1)
    return Columns(target, np.pad(gate, (0, len(target) - len(gate)), constant_values=-1))


def no_sensitivity(equations: Equations, signals: tuple[str, ...]) -> Sensitivity:
    zero = (jnp.zeros(len(columns(equations).target)),)
    counts = (equations.core_names, equations.distinct_gates, signals)
    return Sensitivity(*(zero * len(names) for names in counts))


def gate_partials(
    equations: Equations, values: Coefficients, core: Array, gates: Array, dt: Array
) -> list[Array]:
    """Each new gate, then its derivatives by the old gate, voltage, calcium, dt and parameters."""
    v, calcium = jax.vmap(equations.gate_inputs, out_axes=1)(core)
    kinetics = [row[:, None] for row in values.kinetics]

    def relax(gates: Array, v: Array, calcium: Array, dt: Array, *kinetics: Array) -> Array:
        return relax_gates(equations, kinetics, gates, v, calcium, dt)

    inputs = [gates.T, v, calcium, *(jnp.broadcast_to(row, v.shape) for row in (dt, *kinetics))]
    # Everything is elementwise, so one reverse pass gives every partial derivative.
    relaxed, pull_back = jax.vjp(relax, *inputs)
    distinct = np.array(equations.distinct_gates, dtype=int)
    return [partial[distinct] for partial in (relaxed, *pull_back(jnp.ones_like(relaxed)))]


def core_gradients(equations: Equations, moved: Callable[..., list[Array]], *inputs: Any) -> list:
    """The gradient of each variable of the `moved` core by all of the inputs."""
    every, rows = tuple(range(len(inputs))), range(len(equations.core_names))
    if not equations.schemes:
        return [jax.grad(lambda *at, row=row: moved(*at)[row], every)(*inputs) for row in rows]
    # A scheme's states depend on each other, so a pass for each would repeat the whole program.
    jacobian = jax.jacrev(lambda *at: jnp.stack(moved(*at)), every)(*inputs)
    return [jax.tree.map(lambda column, row=row: column[row], jacobian) for row in rows]


def _core_partials(
    equations: Equations,
    signals: tuple[str, ...],
    values: Coefficients,
    bias: Array,
    core: Array,
    gates: Array,
    steps: Steps,
) -> list[tuple[list[Array], list[Array], list[Array]]]:
    """Of each new core variable: by the old core, by the gates, and by membrane and bias."""

    def partials(core: list[Array], gates: list[Array], step: Steps) -> list:
        def moved(core: list[Array], gates: list[Array], own: list[Array]) -> list[Array]:
            return move_core(equations, signals, own[:-1], core, gates, own[-1], step)

        return core_gradients(equations, moved, core, gates, [*values.membrane, bias])

    return jax.vmap(partials)(list(core.T), list(gates.T), steps)


def differentiate(
    equations: Equations,
    signals: tuple[str, ...],
    values: Coefficients,
    offsets: Offsets,
    setting: Setting,
    start: Carry,
    path: Path,
    sensitivity: Sensitivity,
    steps: Steps,
    scan: Callable[..., Any] = fused_scan,
) -> tuple[Sensitivity, Float[Array, "steps signals columns"]]:
    """Carry `sensitivity` along `path`, and return it with the residuals' Jacobian."""
    layout = columns(equations)
    width, distinct = len(layout.target), equations.distinct_gates
    n_core, n_gate_columns = len(equations.core_names), int((layout.gate >= 0).sum())
    core = jnp.concatenate([start.core[None], path.core[:-1]])
    gates = jnp.concatenate([start.gates[None], path.gates[:-1]])

    relaxed, *by_inputs = gate_partials(equations, values, core, gates, steps.gate_dt)
    kept = survival(steps, setting)
    by_gate, by_v, by_calcium, _, *by_kinetics = (kept * partial for partial in by_inputs)
    # An offset that pushes a gate out of [0, 1] is reflected, which turns its derivatives round.
    kicked = kept * relaxed + steps.kick * offsets.gates[np.array(distinct, dtype=int), None]
    felt = jnp.where((kicked < 0) | (kicked > 1), -1.0, 1.0)
    by_core = _core_partials(equations, signals, values, offsets.bias, core, path.gates, steps)

    none = jnp.zeros_like(steps.dt)
    rows = []
    for index, (_, _, by_own) in enumerate(by_core):
        own = jnp.stack([*by_own, *(steps.kick if i == index else none for i in range(n_core))])
        # The first row also carries the gates' columns; `layout.gate` tells them apart.
        head = [*by_kinetics, felt * steps.kick] if index == 0 else []
        lead = n_gate_columns if index else 0
        row = jnp.concatenate([*head, own])
        rows.append(jnp.pad(row, ((lead, width - lead - len(row)), (0, 0))).T)
    factors = jnp.concatenate(
        [
            by_gate * felt,
            by_v,
            by_calcium,
            *(jnp.stack([*old, *(gate[g] for g in distinct)]) for old, gate, _ in by_core),
        ]
    ).T

    def advance(last: Sensitivity, inputs: tuple) -> tuple[Sensitivity, Array]:
        rows, factors, pull, weight, kept = inputs
        n = len(distinct)
        gates = []
        for i, gate in enumerate(distinct):
            site = equations.gate_sites[gate]
            moved = factors[i] * last.gates[i] + factors[n + i] * last.core[site]
            if (pool := equations.calcium_index(site)) is not None:
                moved += factors[2 * n + i] * last.core[pool]
            gates.append(moved + (layout.gate == i) * rows[0])
        core = []
        for i, row in enumerate(rows):
            first = 3 * n + i * (n_core + n)
            terms = (factors[first + j] * one for j, one in enumerate((*last.core, *gates)))
            core.append(sum(terms, (layout.gate < 0) * row))
        misses = observe(equations, signals, core)
        residual = tuple(
            kept * old + (weight[i] > 0) * miss
            for i, (old, miss) in enumerate(zip(last.residual, misses, strict=True))
        )
        core = pulled(equations, signals, core, misses, pull)
        return Sensitivity(tuple(core), tuple(gates), residual), jnp.stack(residual)

    inputs = (rows, factors, steps.pull, steps.weight, memory(steps, setting))
    return scan(advance, sensitivity, inputs)
