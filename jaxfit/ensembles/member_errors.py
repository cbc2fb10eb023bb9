"""A member's standard errors, which in a batch are worked out on the device with the others'."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfit._batching import batching, together
from jaxfit.analysis.uncertainty import uncertainty
from jaxfit.losses.shooting.arrays import LossArrays
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.pages import PREAMBLE
from jaxfit.optimize.space import values_and_slopes

# One over the variance of a flat prior across the bounds.
_PRIOR_PRECISION = 12.0


def standard_errors(loss: Loss, point: np.ndarray) -> np.ndarray:
    """Of the free parameters, in their own units, for a loss whose steps land on every sample."""
    if batching():
        return np.sqrt(together(variances, (), loss.arrays, point, sample_steps(loss)))
    return np.sqrt(np.diag(uncertainty(loss, point).covariance))


def sample_steps(loss: Loss) -> np.ndarray:
    """For each segment, the steps that end on a sample; then step 0, which has no residual."""
    steps = np.zeros((len(loss.segments), loss.arrays.pages.steps.dt[0].size), int)
    for row, segment in zip(steps, loss.segments, strict=True):
        position = segment.position[1:]
        landing = PREAMBLE + np.flatnonzero(np.abs(position - np.rint(position)) < 1e-6)
        row[: len(landing)] = landing
    return steps


def variances(
    loss: LossArrays, point: Array, samples: Int[Array, "segments steps"]
) -> Float[Array, " free"]:
    """The diagonal of `uncertainty`'s covariance, in operations that a device can run."""
    cost, _, curvature = loss.linearize(point)
    misses = loss.residuals(point)[..., 0].reshape(samples.shape)
    misses = jnp.take_along_axis(misses, samples, axis=1)
    count = jnp.count_nonzero(misses) * len(loss.signals)
    independent = jnp.maximum(count / _autocorrelation_time(misses), 1.0)
    information = jnp.nan_to_num(curvature * independent / (2 * jnp.maximum(cost, 1e-16)))
    information += _PRIOR_PRECISION * jnp.eye(len(point))
    scale = 1 / jnp.sqrt(jnp.diag(information))
    sizes, axes = jnp.linalg.eigh(information * jnp.outer(scale, scale))
    free = loss.space.free
    _, slopes = values_and_slopes(loss.space, point[: len(free)])
    axes = slopes[free] @ (scale[:, None] * axes)[: len(free)]
    return (axes**2 / jnp.maximum(sizes, 1e-15)).sum(axis=1)


def _autocorrelation_time(rows: Array) -> Array:
    length = rows.shape[1]
    power = (jnp.abs(jnp.fft.rfft(rows, 2 * length)) ** 2).sum(axis=0)
    covariance = jnp.fft.irfft(power)[:length]
    pairs = covariance.reshape(-1, 2).sum(axis=1) / covariance[0]
    positive = jnp.cumsum(~(pairs > 0)) == 0
    return jnp.maximum(1.0, 2 * jnp.where(positive, pairs, 0.0).sum() - 1)
