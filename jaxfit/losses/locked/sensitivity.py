"""The exact Jacobian of a chunk's phase-locked run.

As for the other losses, partial derivatives are taken for all steps at once and a linear recursion
carries them forward. One further column follows the open window's lateness. When the window closes,
the voltage must not move, which gives the lateness's own derivative; eliminating it removes the
shift in time that makes a free run's sensitivities grow from spike to spike.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._compile import fused
from jaxfit.losses.locked.run import HELD_WEIGHT, SLACK, Carry, Plan, Run, controlled, corrections
from jaxfit.losses.shooting.sensitivity import Columns, core_gradients, gate_partials
from jaxfit.losses.shooting.trajectory import observe
from jaxfit.models.equations import Coefficients, Equations
from jaxfit.simulation.steps import advance_core


class Sensitivity(NamedTuple):
    core: Array
    gates: Array
    surplus: Array


def columns(equations: Equations) -> Columns:
    """The lateness, then each gate's own kinetics, then the membrane's parameters."""
    kinetics = equations.kinetics_index[:, list(equations.distinct_gates)]
    used = kinetics >= 0
    target = np.r_[-1, kinetics[used], equations.membrane_index].astype(int)
    gate = np.r_[-1, np.nonzero(used)[1], [-1] * len(equations.membrane_index)].astype(int)
    return Columns(*(np.pad(a, (0, -len(a) % 8), constant_values=-1) for a in (target, gate)))


def no_sensitivity(equations: Equations) -> Sensitivity:
    width = len(columns(equations).target)
    counts: tuple[list[int], ...] = [len(equations.core_names)], [len(equations.distinct_gates)], []
    return Sensitivity(*(np.zeros((*count, width)) for count in counts))  # type: ignore[arg-type]


def closing(plan: Plan) -> Array:
    return (plan.push > 0) & (plan.end == 1 + jnp.arange(len(plan.end)))


def differentiate(
    equations: Equations,
    signals: tuple[str, ...],
    values: Coefficients,
    start: Carry,
    plan: Plan,
    run: Run,
    sensitivity: Sensitivity,
) -> tuple[Sensitivity, Float[Array, "steps signals columns"]]:
    """Carry `sensitivity` along `run`, and return it with the derivatives of each step's misses.

    In those, column 0 is by the window's lateness, which the other columns hold still.
    """
    layout, distinct = columns(equations), equations.distinct_gates
    width, n_core, n = len(layout.target), len(equations.core_names), len(distinct)
    core = jnp.concatenate([start.core[None], run.core[:-1]])
    gates = jnp.concatenate([start.gates[None], run.gates[:-1]])
    ones, closes = jnp.ones_like(plan.dt), closing(plan)
    (dt, bias), (dt_slope, bias_slope) = jax.jvp(
        lambda u: controlled(plan, u), (run.lateness,), (ones,)
    )
    gate_dt = plan.settling + (jnp.r_[start.last_dt, dt[:-1]] + dt) / 2
    gate_dt_slope = (jnp.r_[0.0, dt_slope[:-1]] + dt_slope) / 2
    _, by_gate, by_v, by_calcium, by_dt, *by_kinetics = gate_partials(
        equations, values, core, gates, gate_dt
    )
    pull, held = jax.jvp(lambda miss: corrections(plan, miss, closes), (run.miss,), (ones,))[1]

    def partials(core: list[Array], gates: list[Array], injected: Array, *control: Array) -> list:
        def moved(core: list, gates: list, membrane: list, bias: Array, dt: Array) -> list[Array]:
            return advance_core(equations, membrane, core, gates, injected, bias, [dt] * n_core)

        return core_gradients(equations, moved, core, gates, list(values.membrane), *control)

    by_core = jax.vmap(partials)(list(core.T), list(run.gates.T), plan.injected, bias, dt)
    used = equations.kinetics_index[:, list(distinct)] >= 0
    own_kinetics = [by_kinetics[depth][gate] for depth, gate in zip(*np.nonzero(used), strict=True)]
    rows = []
    for index, (_, _, by_membrane, by_bias, by_span) in enumerate(by_core):
        # The first row also carries the gates' columns; `layout.gate` tells them apart.
        head = [0 * ones] * len(own_kinetics) if index else own_kinetics
        row = jnp.stack([by_bias * bias_slope + by_span * dt_slope, *head, *by_membrane])
        rows.append(jnp.pad(row, ((0, width - len(row)), (0, 0))).T)
    by_state = [one for old, gate, *_ in by_core for one in (*old, *(gate[g] for g in distinct))]
    pooled = any(name.endswith("calcium") for name in equations.core_names)
    linear = _Linear(
        jnp.stack(rows, axis=1),
        jnp.stack([by_gate, by_v, by_dt * gate_dt_slope, *[by_calcium] * pooled]).transpose(
            2, 0, 1
        ),
        jnp.stack(by_state, axis=1).reshape(-1, n_core, n_core + n),
        jnp.stack([pull, HELD_WEIGHT * held * (plan.push > 0), closes], axis=1),
    )
    return fused(functools.partial(_propagate, equations, signals), sensitivity, linear, plan.end)


class _Linear(NamedTuple):
    """Each step's partial derivatives."""

    # Of each core variable by each column; the first row also has the gates' by their own columns.
    rows: Float[Array, "steps core columns"]
    # Of each gate by itself, its voltage, the lateness and, if there is any, its calcium.
    gates: Float[Array, "steps inputs gates"]
    core: Float[Array, "steps core state"]
    # Of the voltage removed and of the part that the ceiling held back, by the miss; 1 to close.
    corrections: Float[Array, "steps 3"]


def _propagate(
    equations: Equations, signals: tuple[str, ...], start: Sensitivity, linear: _Linear, end: Array
) -> tuple[Sensitivity, Array]:
    layout = columns(equations)
    sites = [equations.gate_sites[gate] for gate in equations.distinct_gates]
    pools = [equations.calcium_index(site) or 0 for site in sites]
    owned = layout.gate == np.arange(len(sites))[:, None]
    is_lateness = np.arange(len(layout.gate)) == 0
    is_pulled = np.array(equations.core_names)[:, None] == signals[0]

    def felt(core: Array, indices: list[int]) -> Array:
        return core[indices[0]] if len(set(indices)) == 1 else jnp.stack([core[i] for i in indices])

    def advance(index: Array, done: tuple[Sensitivity, Array]) -> tuple[Sensitivity, Array]:
        (last, misses), step = done, jax.tree.map(lambda field: field[index], linear)
        by_gate, by_v, by_lateness, *by_calcium = step.gates[..., None]
        gates = by_gate * last.gates + owned * step.rows[0] + is_lateness * by_lateness
        if sites:
            gates += by_v * felt(last.core, sites)
            gates += sum(one * felt(last.core, pools) for one in by_calcium)
        terms = (step.core[:, j, None] * one for j, one in enumerate((*last.core, *gates)))
        core = sum(terms, (layout.gate < 0) * step.rows)
        (miss, *others), (pull, held, closes) = observe(equations, signals, core), step.corrections
        surplus = last.surplus + held * miss
        row = jnp.stack([miss + closes * (surplus + SLACK * is_lateness), *others])
        misses = jax.lax.dynamic_update_index_in_dim(misses, row, index, 0)
        return Sensitivity(core - is_pulled * (pull * miss), gates, surplus), misses

    def cover(done: tuple[Array, Sensitivity, Array]) -> tuple[Array, Sensitivity, Array]:
        first, last = done[0], end[done[0]]
        (core, gates, surplus), misses = jax.lax.fori_loop(first, last, advance, done[1:])
        # Between windows the lateness has no effect, so this changes nothing.
        shift = lateness_slopes(misses[last - 1, 0])
        core, gates = (~is_lateness * (one + one[:, :1] * shift) for one in (core, gates))
        return last, Sensitivity(core, gates, 0 * surplus), misses

    empty = jnp.zeros((len(end), len(signals), len(layout.gate)))
    return jax.lax.while_loop(lambda a: a[0] < len(end), cover, (jnp.array(0), start, empty))[1:]


def lateness_slopes(closing_miss: Array) -> Array:
    """The derivatives of a window's lateness, from those of its last miss."""
    by_lateness = closing_miss[..., :1]
    return -closing_miss * by_lateness / (by_lateness**2 + 1e-6)
