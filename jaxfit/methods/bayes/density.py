"""The NumPyro model's density, over a vector in which every site is unconstrained."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._compile import compiled
from jaxfit.methods.bayes.model import NumPyroModel, distributions

Position = Float[Array, " sites"]
# A start on a bound moves about this share of the range inside it.
_INSIDE = 1e-5


class Slopes(NamedTuple):
    """Minus the log posterior, and the derivatives from which its Fisher information follows."""

    potential: Array
    gradient: Array
    prior_curvature: Array
    # Of each observation: one over its deviation, or 0 if it does not count.
    precision: Array
    by_mean: Float[Array, "observations sites"]
    scale_information: Float[Array, "sites sites"]


def _for_each_site(model: NumPyroModel, function: Callable[..., Array], vector: Array) -> Array:
    """Apply `function(prior, transform, entry)`. Priors of one kind compile once, as a batch."""
    kinds: dict[Any, list[int]] = {}
    for index, prior in enumerate(model.priors):
        shapes = tuple(map(jnp.shape, jax.tree.leaves(prior)))
        kinds.setdefault((jax.tree.structure(prior), shapes), []).append(index)

    def apply(prior: Any, entry: Array) -> Array:
        return function(prior, distributions.biject_to(prior.support), entry)

    parts = []
    for members in kinds.values():
        batch = jax.tree.map(lambda *leaves: jnp.array(leaves), *(model.priors[i] for i in members))
        parts.append(jax.vmap(apply)(batch, vector[np.array(members)]))
    return jnp.concatenate(parts)[np.argsort(np.concatenate(list(kinds.values())))]


def site_values(model: NumPyroModel, position: Position) -> Array:
    return _for_each_site(model, lambda _, transform, at: transform(at), position)


@compiled()
def constrained(model: NumPyroModel, positions: Array) -> Float[Array, "count sites"]:
    return jax.vmap(site_values, (None, 0))(model, positions)


def position_of(model: NumPyroModel, values: Mapping[str, float]) -> np.ndarray:
    """Where these values lie. One that its prior rules out moves to the nearest that it allows."""
    inside = []
    for name, prior in zip(model.names, model.priors, strict=True):
        low = float(getattr(prior.support, "lower_bound", -np.inf))
        high = float(getattr(prior.support, "upper_bound", np.inf))
        margin = [_INSIDE * min(high - low, abs(edge) or 1.0, 1e6) for edge in (low, high)]
        inside.append(np.clip(values[name], low + margin[0], high - margin[1]))
    return np.asarray(unconstrained(model, np.array([inside])))[0]


@compiled()
def unconstrained(model: NumPyroModel, values: Array) -> Float[Array, "count sites"]:
    def position(values: Array) -> Array:
        return _for_each_site(model, lambda _, transform, value: transform.inv(value), values)

    return jax.vmap(position)(values)


def log_prior(model: NumPyroModel, position: Position) -> Array:
    def density(prior: Any, transform: Any, at: Array) -> Array:
        return prior.log_prob(transform(at)) + transform.log_abs_det_jacobian(at, transform(at))

    return _for_each_site(model, density, position).sum()


def log_likelihood(model: NumPyroModel, position: Position) -> Array:
    return _observation(model, position).log_prob(model.data.observed).sum()


def potential(model: NumPyroModel, position: Position) -> Array:
    return _noise_and_potential(model, position)[1]


def mean_and_potential(model: NumPyroModel, position: Position) -> tuple[Array, Array]:
    """The mean of every observation, and `potential`, from one run of the model."""
    noise, value = _noise_and_potential(model, position)
    return noise.loc.ravel(), value


@compiled()
def slopes(model: NumPyroModel, position: Position) -> Slopes:
    def moments(position: Position) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        noise, value = _noise_and_potential(model, position)
        precision = (model.data.counted / noise.scale).ravel()
        log_scale = model.data.counted * jnp.log(noise.scale)
        return (value, noise.loc.ravel(), log_scale.ravel()), (value, precision)

    (gradient, by_mean, by_scale), (value, precision) = jax.jacfwd(moments, has_aux=True)(position)
    # Sites are independent beforehand, so one tangent gives the whole diagonal.
    ones = jnp.ones_like(position)
    bend = jax.jvp(jax.grad(lambda at: log_prior(model, at)), (position,), (ones,))[1]
    return Slopes(value, gradient, jnp.abs(bend), precision, by_mean, 2 * by_scale.T @ by_scale)


def _noise_and_potential(model: NumPyroModel, position: Position) -> tuple[Any, Array]:
    seen = _observation(model, position)
    return seen.base_dist, -log_prior(model, position) - seen.log_prob(model.data.observed).sum()


def _observation(model: NumPyroModel, position: Position) -> Any:
    return model.observation(dict(zip(model.names, site_values(model, position), strict=True)))
