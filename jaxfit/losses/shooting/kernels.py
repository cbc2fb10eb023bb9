"""The compiled work on one page of steps: its path, its cost, or its normal equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit._compile import compiled, fused_scan
from jaxfit.losses.shooting.pages import Page, Steps
from jaxfit.losses.shooting.sensitivity import differentiate, no_sensitivity
from jaxfit.losses.shooting.tangents import no_tangents, push_forward
from jaxfit.losses.shooting.trajectory import (
    Carry,
    Path,
    Setting,
    follow,
    offsets_from,
    opening_carry,
    penalties,
)
from jaxfit.models.equations import Equations
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space, decode


class Sums(NamedTuple):
    """A segment's running totals, by the columns of the Jacobian."""

    carry: Carry
    # A `Sensitivity`, or under a diffrax solver `Tangents`.
    sensitivity: Any
    cost: Array
    # Half of the cost's gradient and of its Gauss-Newton curvature: JᵀWr and JᵀWJ.
    gradient: Array
    curvature: Array


@compiled("signals")
def opening_sums(
    equations: Equations, signals: tuple[str, ...], setting: Setting, targets: Array, page: Page
) -> Sums:
    """`targets` says where each column of the Jacobian points."""
    carry, width = opening_carry(equations, signals, page.steps.target[0, 0]), len(targets)
    zeros = jnp.zeros(()), jnp.zeros(width), jnp.zeros((width, width))
    if setting.solver is None:
        return Sums(carry, no_sensitivity(equations, signals), *zeros)
    return Sums(carry, no_tangents(targets, carry), *zeros)


@compiled("signals", "scan")
def accumulate(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    local: Array,
    setting: Setting,
    sums: Sums,
    page: Page,
    scan: Callable[..., Any] = fused_scan,
) -> Sums:
    """Add a page to its segment's normal equations."""
    system = (equations, signals, equations.coefficients(values), offsets_from(equations, local))

    def add_chunk(index: Array, sums: Sums) -> Sums:
        steps = jax.tree.map(lambda field: field[index], page.steps)
        sensitivity: Any
        if setting.solver is None:
            carry, path = follow(*system, setting, sums.carry, steps, scan)
            sensitivity, jacobian = differentiate(
                *system, setting, sums.carry, path, sums.sensitivity, steps, scan
            )
        else:
            carry, path, sensitivity, jacobian = push_forward(
                equations, signals, values, local, setting, sums.carry, sums.sensitivity, steps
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


@compiled("signals", "scan")
def trace(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    local: Array,
    setting: Setting,
    carry: Carry,
    page: Page,
    scan: Callable[..., Any] = fused_scan,
) -> tuple[Carry, Path]:
    """The path through a page; zero in its padding."""
    system = (equations, signals, equations.coefficients(values), offsets_from(equations, local))

    def add_chunk(index: Array, done: tuple[Carry, Path]) -> tuple[Carry, Path]:
        steps = jax.tree.map(lambda field: field[index], page.steps)
        carry, path = follow(*system, setting, done[0], steps, scan)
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
    setting = setting._replace(substeps=substeps or None)

    # Recomputing each chunk on the way back keeps the gradient's memory flat.
    @jax.checkpoint
    def add_chunk(carry: Carry, steps: Steps) -> tuple[Carry, Array]:
        carry, path = follow(*system, setting, carry, steps, jax.lax.scan)
        return carry, penalties(path.residual, steps.weight, setting)[0]

    start = opening_carry(equations, signals, steps.target[0, 0])
    return jax.lax.scan(add_chunk, start, steps)[1].sum()


@compiled()
def assemble(
    space: Space,
    targets: Array,
    point: Point,
    sums: list[tuple[Array, ...]],
    total_weight: float,
) -> Linearization:
    """Map each segment's sums from the Jacobian's columns to the unit box, and add them."""
    n_free, n_local, n_segments = len(space.free), len(space.reach), len(sums)
    values, _ = decode(space, point)
    wanted = jnp.concatenate([space.free, len(values) + jnp.arange(n_local)])
    slopes = jnp.concatenate(
        [space.span * jnp.where(space.log, values[space.free], 1.0), 2 * space.reach]
    )
    chain = (targets[:, None] == wanted) * slopes
    cost, gradient, curvature = (jnp.stack(part) for part in zip(*sums, strict=True))
    gradient, curvature = gradient @ chain, chain.T @ curvature @ chain
    shared = curvature[:, :n_free, :n_free].sum(axis=0)
    mixed = curvature[:, n_free:, :n_free].reshape(n_segments * n_local, n_free)
    own = jnp.eye(n_segments)[:, None, :, None] * curvature[:, n_free:, None, n_free:]
    whole = jnp.block([[shared, mixed.T], [mixed, own.reshape(len(mixed), len(mixed))]])
    slope = jnp.concatenate([gradient[:, :n_free].sum(axis=0), gradient[:, n_free:].ravel()])
    return Linearization(
        cost.sum() / total_weight, 2 * slope / total_weight, 2 * whole / total_weight
    )
