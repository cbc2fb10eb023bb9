"""The compiled scan of the self-organizing fixed-lag smoother (Vavoulis et al. 2012).

Particles run along the last axis of every array, and sweeps along the one before it. A particle's
*point* holds its free parameters and noise levels, each scaled so that its bounds are 0 and 1.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfit._compile import compiled
from jaxfit.errors import import_extra
from jaxfit.losses.shooting.trajectory import observe
from jaxfit.methods.bayes.noisy_state import drift, first_states, values_at
from jaxfit.models.equations import Equations, State
from jaxfit.models.special import bounded_exp
from jaxfit.optimize.space import Space

resampling = import_extra("blackjax.smc.resampling", "bayes", "The particle smoother")

# The deviation of a move at scale 1, as a share of the bounds, until the covariance adapts.
_FIRST_MOVE = 0.005


class Tuning(NamedTuple):
    """The rates are a, b and c of the paper's Eqs. 26 to 28."""

    mean_rate: float
    covariance_rate: float
    scale_rate: float
    lowest_scale: float
    highest_scale: float
    # Resample when the effective share of the particles falls below this.
    resample_below: float


class Cloud(NamedTuple):
    scale: Float[Array, " particles"]
    point: Float[Array, "unknowns particles"]
    core: Float[Array, "core sweeps particles"]
    # Half an integration step behind the core.
    gates: Float[Array, "gates sweeps particles"]
    log_weight: Float[Array, " particles"]
    covariance: Float[Array, "unknowns unknowns"]
    # A ring of the last lag + 1 states. Resampling leaves it alone and reorders only `lineage`,
    # which says where in each slot a particle's ancestor is.
    history: Float[Array, "slots states sweeps particles"]
    lineage: Int[Array, "particles slots"]


class Observations(NamedTuple):
    """Each field has a leading axis of time. Step 0 has no length, and only opens the record."""

    number: Array
    dt: Float[Array, "*time sweeps 1"]
    injected: Float[Array, "*time sites sweeps 1"]
    target: Float[Array, "*time signals sweeps 1"]
    # The precision of each target over that of the observation noise; 0 where there is none.
    weight: Float[Array, "*time signals sweeps 1"]


class Randomness(NamedTuple):
    """Standard normal numbers for each step. NumPy draws them several times faster than XLA."""

    moves: Float[Array, "*time 1+unknowns particles"]
    noise: Float[Array, "*time sites sweeps particles"]


class Record(NamedTuple):
    """What is kept of one step. Moments are a mean and a deviation, stacked."""

    # Of the states `lag` steps earlier.
    states: Float[Array, "2 states sweeps"]
    # Of the unknowns in their own units, and then of the scale.
    unknowns: Float[Array, "2 unknowns+1"]
    effective: Array
    log_evidence: Array


@compiled("signals", "lag")
def first_cloud(
    equations: Equations,
    signals: tuple[str, ...],
    lag: int,
    space: Space,
    scale: Array,
    point: Array,
    first: Float[Array, "signals sweeps 1"],
    holding: Float[Array, "sweeps sites"],
    kicks: Float[Array, "signals sweeps particles"],
) -> Cloud:
    """Voltages scatter about the first sample by the observation noise; the rest are settled."""
    values, count = values_at(space, point), len(scale)
    seen = (
        first
        + values[-1] * kicks * jnp.array([n.endswith("voltage") for n in signals])[:, None, None]
    )
    each_sweep = jax.vmap(functools.partial(first_states, equations, signals, values), (1, 0), 1)
    core, gates = each_sweep(seen, holding)
    states = len(core) + len(equations.distinct_gates)
    return Cloud(
        scale,
        point,
        core,
        gates,
        jnp.full(count, -math.log(count), dtype=float),
        _FIRST_MOVE**2 * jnp.eye(len(point)),
        jnp.zeros((lag + 1, states, *core.shape[1:])),
        jnp.zeros((count, lag + 1), jnp.uint16),
    )


@compiled("signals", "substeps")
def assimilate(
    equations: Equations,
    signals: tuple[str, ...],
    substeps: int,
    space: Space,
    tuning: Tuning,
    key: Array,
    cloud: Cloud,
    observations: Observations,
    randomness: Randomness,
) -> tuple[Cloud, Record]:
    def step(cloud: Cloud, inputs: tuple[Observations, Randomness]) -> tuple[Cloud, Record]:
        now, (moves, noise) = inputs
        cloud = _resample(cloud, tuning.resample_below, key, now.number)
        if len(cloud.point):
            cloud = _mutate(cloud, tuning, moves.astype(float), now.weight.any())
        values = values_at(space, cloud.point)
        state, likelihood = _propose(equations, signals, substeps, values, cloud, now, noise)
        log_weight = cloud.log_weight + likelihood
        evidence = jax.nn.logsumexp(log_weight)
        cloud = cloud._replace(core=state.core, gates=state.gates, log_weight=log_weight - evidence)
        cloud, lagged = _remember(equations, cloud, now.number)
        weights = jnp.exp(cloud.log_weight)
        followed = jnp.concatenate([values[space.free], cloud.scale[None]])
        moments = _moments(lagged, weights), _moments(followed, weights)
        return cloud, Record(*moments, 1 / (weights @ weights), evidence)

    return jax.lax.scan(step, cloud, (observations, randomness))


def _resample(cloud: Cloud, below: float, key: Array, index: Array) -> Cloud:
    weights, count = jnp.exp(cloud.log_weight), len(cloud.scale)
    needed = 1 / (weights @ weights) < below * count
    parents = jax.lax.cond(
        needed,
        lambda: resampling.systematic(jax.random.fold_in(key, index), weights, count).astype(int),
        lambda: jnp.arange(count),
    )
    inherited = (jnp.take(part, parents, axis=-1, mode="clip") for part in cloud[:4])
    return Cloud(
        *inherited,  # type: ignore[misc]
        log_weight=jnp.where(needed, -math.log(count), cloud.log_weight),
        covariance=cloud.covariance,
        history=cloud.history,
        lineage=jnp.take(cloud.lineage, parents, axis=0, mode="clip"),
    )


def _mutate(cloud: Cloud, tuning: Tuning, kicks: Array, informed: Array) -> Cloud:
    """Eqs. 25 to 28. Without an observation to select among them, points stay where they are."""
    weights = jnp.exp(cloud.log_weight)
    offsets = cloud.point - (cloud.point @ weights)[:, None]
    spread = (offsets * weights) @ offsets.T
    covariance = cloud.covariance + informed * tuning.covariance_rate * (spread - cloud.covariance)
    scale = cloud.scale * bounded_exp(informed * tuning.scale_rate * kicks[0])
    scale = jnp.clip(scale, tuning.lowest_scale, tuning.highest_scale)
    root = jnp.linalg.cholesky(covariance + jnp.diag(1e-10 * jnp.diag(covariance) + 1e-24))
    point = cloud.point + informed * (scale * (root @ kicks[1:]) - tuning.mean_rate * offsets)
    # Reflect at the bounds; clipping would pile particles up on them.
    point = jnp.abs(point - 2 * jnp.floor(point / 2 + 0.5))
    return cloud._replace(scale=scale, point=point, covariance=covariance)


def _propose(
    equations: Equations,
    signals: tuple[str, ...],
    substeps: int,
    values: Array,
    cloud: Cloud,
    now: Observations,
    kicks: Array,
) -> tuple[State, Array]:
    """Integrate to the next sample, and draw the voltage noise given that sample.

    The noise that builds up over one sample is taken as Gaussian, so its law given the observation
    and the observation's own density are both known. Drawing it blindly, as the paper does, loses
    most particles when the observation noise is small.
    """
    start, sites = State(cloud.core, cloud.gates), len(equations.sites)
    state, variances = drift(equations, values[:, None], start, now.injected, now.dt, substeps)
    core = list(state.core)
    likelihood = jnp.zeros(cloud.core.shape[1:])
    for row, predicted in enumerate(observe(equations, signals, core)):
        site, weight = equations.core_names.index(signals[row]), now.weight[row]
        own = variances[site] if site < sites else 0.0
        precision = weight / (weight * own + values[-1] ** 2)
        miss = now.target[row] - predicted
        normal = jnp.log(jnp.where(weight > 0, precision / (2 * math.pi), 1.0))
        likelihood += (normal - precision * miss**2) / 2
        if site < sites:
            core[site] += own * precision * miss
            variances[site] = own * jnp.maximum(1 - own * precision, 0)
    for site, variance in enumerate(variances):
        core[site] += jnp.sqrt(jnp.abs(variance)) * kicks[site]
    total = likelihood.sum(axis=0)
    return State(jnp.stack(core), state.gates), jnp.where(jnp.isfinite(total), total, -1e300)


def _remember(equations: Equations, cloud: Cloud, index: Array) -> tuple[Cloud, Array]:
    """Put the present states in the ring, and return their ancestors from its oldest slot."""
    slots, count = len(cloud.history), len(cloud.scale)
    distinct = jnp.array(equations.distinct_gates, dtype=int)
    present = jnp.concatenate([cloud.core, cloud.gates[distinct]])
    put = jax.lax.dynamic_update_index_in_dim
    history = put(cloud.history, present, index % slots, 0)
    lineage = put(cloud.lineage, jnp.arange(count, dtype=jnp.uint16), index % slots, 1)
    oldest = (index + 1) % slots
    lagged = jnp.take(history[oldest], lineage[:, oldest].astype(int), axis=-1, mode="clip")
    return cloud._replace(history=history, lineage=lineage), lagged


def _moments(values: Array, weights: Array) -> Array:
    mean = values @ weights
    return jnp.stack([mean, jnp.sqrt((values - mean[..., None]) ** 2 @ weights)])
