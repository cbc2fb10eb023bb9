"""The Jacobian of a chunk's residuals by JAX's forward mode, for any solver and any model.

It assumes nothing of how the states depend on each other, and has a column only for each unknown.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfit.losses.shooting.pages import Steps
from jaxfit.losses.shooting.trajectory import Carry, Path, Setting, follow, offsets_from
from jaxfit.models.equations import Equations


class Tangents(NamedTuple):
    # Where each column points in [parameter values, core offsets, gate offsets, bias].
    targets: Array
    # With the columns along the first axis.
    carry: Carry


def no_tangents(targets: Array, carry: Carry) -> Tangents:
    return Tangents(targets, Carry(*(jnp.zeros((len(targets), len(part))) for part in carry)))


def push_forward(
    equations: Equations,
    signals: tuple[str, ...],
    values: Array,
    local: Array,
    setting: Setting,
    carry: Carry,
    tangents: Tangents,
    steps: Steps,
) -> tuple[Carry, Path, Tangents, Float[Array, "steps signals columns"]]:
    def run(unknowns: Array, carry: Carry) -> tuple[Carry, Path]:
        own, local = jnp.split(unknowns, [len(values)])
        system = (equations, signals, equations.coefficients(own), offsets_from(equations, local))
        return follow(*system, setting, carry, steps)

    unknowns = jnp.concatenate([values, local])
    seeds = jax.nn.one_hot(tangents.targets, len(unknowns), dtype=float)
    (end, path), (moved, slopes) = jax.vmap(
        lambda *directions: jax.jvp(run, (unknowns, carry), directions), out_axes=(None, 0)
    )(seeds, tangents.carry)
    return end, path, tangents._replace(carry=moved), jnp.moveaxis(slopes.residual, 0, -1)
