"""The compiled work on one page of steps: its path, its cost, or its normal equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.losses.shooting.pages import Page, Steps
from jaxfit.losses.shooting.sensitivity import Sensitivity, columns, differentiate, no_sensitivity
from jaxfit.losses.shooting.trajectory import (
    Carry,
    Offsets,
    Path,
    Setting,
    follow,
    opening_carry,
    penalties,
)
from jaxfit.models.equations import Equations


class Sums(NamedTuple):
    """A segment's running totals, by the columns of the structured Jacobian."""

    carry: Carry
    sensitivity: Sensitivity
    cost: Array
    # Half of the cost's gradient and of its Gauss-Newton curvature: JᵀWr and JᵀWJ.
    gradient: Array
    curvature: Array


def offsets_from(equations: Equations, local: Array) -> Offsets:
    """Unpack [core offsets, gate offsets, bias]."""
    n_core = len(equations.core_names)
    names = list(dict.fromkeys(equations.gate_names))
    lanes = jnp.array([n_core + names.index(name) for name in equations.gate_names], dtype=int)
    return Offsets(local[:n_core], local[lanes], local[-1])


@compiled("signals")
def opening_sums(equations: Equations, signals: tuple[str, ...], page: Page) -> Sums:
    width = len(columns(equations).target)
    carry = opening_carry(equations, signals, page.steps.target[0, 0])
    zeros = jnp.zeros(()), jnp.zeros(width), jnp.zeros((width, width))
    return Sums(carry, no_sensitivity(equations, signals), *zeros)


@compiled("signals")
def accumulate(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    local: Array,
    setting: Setting,
    sums: Sums,
    page: Page,
) -> Sums:
    """Add a page to its segment's normal equations."""
    system = (equations, signals, equations.coefficients(values), offsets_from(equations, local))

    def add_chunk(index: Array, sums: Sums) -> Sums:
        steps = jax.tree.map(lambda field: field[index], page.steps)
        carry, path = follow(*system, setting, sums.carry, steps)
        sensitivity, jacobian = differentiate(
            *system, setting, sums.carry, path, sums.sensitivity, steps
        )
        cost, weight = penalties(path.residual, steps.weight, setting)
        root = jnp.sqrt(weight).ravel()
        rows = root[:, None] * jacobian.reshape(len(root), -1)
        return Sums(
            carry,
            sensitivity,
            sums.cost + cost,
            sums.gradient + (root * path.residual.ravel()) @ rows,
            sums.curvature + rows.T @ rows,
        )

    return jax.lax.fori_loop(0, page.count, add_chunk, sums)


@compiled("signals")
def trace(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    local: Array,
    setting: Setting,
    carry: Carry,
    page: Page,
) -> tuple[Carry, Path]:
    """The path through a page; zero in its padding."""
    system = (equations, signals, equations.coefficients(values), offsets_from(equations, local))

    def add_chunk(index: Array, done: tuple[Carry, Path]) -> tuple[Carry, Path]:
        steps = jax.tree.map(lambda field: field[index], page.steps)
        carry, path = follow(*system, setting, done[0], steps)
        return carry, jax.tree.map(lambda whole, part: whole.at[index].set(part), done[1], path)

    like = (carry.core, carry.gates, carry.residual)
    empty = Path(*(jnp.zeros((*page.steps.dt.shape, len(one))) for one in like))
    return jax.lax.fori_loop(0, page.count, add_chunk, (carry, empty))


@compiled("signals", "substeps")
def segment_cost(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    local: Array,
    setting: Setting,
    steps: Steps,
    substeps: int,
) -> Array:
    """The cost of a segment's chunks, in a form that reverse-mode differentiation accepts."""
    system = (equations, signals, equations.coefficients(values), offsets_from(equations, local))
    setting = setting._replace(substeps=substeps)

    # Recomputing each chunk on the way back keeps the gradient's memory flat.
    @jax.checkpoint
    def add_chunk(carry: Carry, steps: Steps) -> tuple[Carry, Array]:
        carry, path = follow(*system, setting, carry, steps, jax.lax.scan)
        return carry, penalties(path.residual, steps.weight, setting)[0]

    start = opening_carry(equations, signals, steps.target[0, 0])
    return jax.lax.scan(add_chunk, start, steps)[1].sum()
