"""The compiled pass over one page: the run, its Jacobian, and their robust sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.losses.locked.pages import CHUNK, PER_PAGE, WINDOWS, Page
from jaxfit.losses.locked.run import Carry, Plan, Run, corrections, follow
from jaxfit.losses.locked.schedule import Terms
from jaxfit.losses.locked.sensitivity import (
    Sensitivity,
    columns,
    differentiate,
    lateness_slopes,
    no_sensitivity,
)
from jaxfit.models.equations import Equations

# Neighbouring steps miss alike, so this many make one residual.
BIN = 4


class Sums(NamedTuple):
    """What passes from page to page. JᵀWr and JᵀWJ are by the Jacobian's own columns."""

    carry: Carry
    sensitivity: Sensitivity
    cost: Array
    gradient: Array
    curvature: Array


class Record(NamedTuple):
    """For each chunk: its steps' misses, and its windows' lateness with the derivatives."""

    miss: Array
    lateness: Array
    slopes: Array


def opening(equations: Equations, voltage: float) -> Sums:
    core = np.array([voltage * name.endswith("voltage") for name in equations.core_names])
    carry = Carry(core, np.zeros(len(equations.gate_names)), np.zeros(()))  # type: ignore[arg-type]
    width = len(columns(equations).target)
    zeros = np.zeros(()), np.zeros(width), np.zeros((width, width))
    return jax.device_put(Sums(carry, no_sensitivity(equations), *zeros))  # type: ignore[arg-type]


@compiled("signals")
def accumulate(
    equations: Equations, signals: tuple[str, ...], values: Array, sums: Sums, page: Page
) -> tuple[Sums, Record]:
    coefficients = equations.coefficients(values)

    def add(index: Array, done: tuple[Sums, Record]) -> tuple[Sums, Record]:
        sums, record = done
        plan, terms, closes = jax.tree.map(lambda field: field[index], page[:3])
        system = equations, signals, coefficients, sums.carry, plan
        carry, run = follow(*system)
        sensitivity, jacobian = differentiate(*system, run, sums.sensitivity)
        slopes = lateness_slopes(jacobian[closes, 0])
        misses, by_miss = _misses(equations, signals, plan, terms, run)
        weight = _binned(terms.weight)
        share = terms.precision * terms.weight / jnp.repeat(weight + 1e-300, BIN, axis=0)
        residual, share = _binned(share * misses), share * by_miss
        jacobian = jnp.concatenate([jacobian[:, :1], jacobian], axis=1)
        inside = (plan.end[:, None] == closes + 1) & (plan.push > 0)[:, None]
        by_lateness = _binned((share * jacobian[..., 0])[..., None] * inside[:, None])
        rows = _binned(share[..., None] * jacobian) + by_lateness @ slopes
        root = jnp.sqrt(weight / (1 + residual**2))
        rows = (root[..., None] * rows).reshape(residual.size, -1)
        sums = Sums(
            carry,
            sensitivity,
            sums.cost + (weight * jnp.log1p(residual**2)).sum(),
            sums.gradient + (root * residual).ravel() @ rows,
            sums.curvature + rows.T @ rows,
        )
        row = Record(run.miss, run.lateness[closes], slopes)
        return sums, jax.tree.map(lambda rows, new: rows.at[index].set(new), record, row)

    shapes = (CHUNK,), (WINDOWS,), (WINDOWS, len(sums.gradient))
    empty = Record(*(jnp.zeros((PER_PAGE, *shape)) for shape in shapes))
    return jax.lax.fori_loop(0, page.used, add, (sums, empty))


def _misses(
    equations: Equations, signals: tuple[str, ...], plan: Plan, terms: Terms, run: Run
) -> tuple[Array, Array]:
    """What is held back and then each signal's miss, with their derivatives by the plain miss."""

    def counted(miss: Array) -> Array:
        held = corrections(plan, miss, jnp.array(False))[1]
        return jnp.c_[held, jnp.where(terms.one_sided > 0, jnp.minimum(miss, 0), miss)]

    first, slope = jax.jvp(counted, (run.miss,), (jnp.ones(CHUNK),))
    others = run.core @ equations.observation(signals)[1:].T - terms.others
    return jnp.c_[first, others], jnp.c_[slope, jnp.ones_like(others)]


def _binned(rows: Array) -> Array:
    return sum((rows[offset::BIN] for offset in range(1, BIN)), rows[::BIN])
