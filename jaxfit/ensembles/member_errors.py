"""A member's standard errors, which in a batch are worked out on the device with the others'."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._batching import batching, together
from jaxfit.analysis.uncertainty import bounded_inverse, in_own_units, information_from
from jaxfit.losses.shooting.arrays import LossArrays
from jaxfit.losses.shooting.loss import Loss
from jaxfit.optimize.space import values_and_slopes

# One over the variance of a flat prior across the bounds.
_PRIOR_PRECISION = 12.0


def standard_errors(
    loss: Loss, point: np.ndarray, cost: float, misses: Sequence[np.ndarray]
) -> np.ndarray:
    """Of the free parameters, in their own units.

    `loss` gives only the curvature. `misses` are each sweep's residuals at its samples.
    """
    if batching():
        length = 2 * (max(map(len, misses)) // 2 + 1)
        rows = np.array([np.pad(row, (0, length - len(row))) for row in misses])
        return np.sqrt(together(variances, (), loss.arrays, point, np.float64(cost), rows))
    curvature, size = loss.linearize(point).curvature, len(loss.names)
    matrix = information_from(cost, curvature, misses, len(loss.signals)).matrix
    return np.sqrt(np.diag(in_own_units(loss.space, point, bounded_inverse(matrix)[:size, :size])))


def variances(
    loss: LossArrays, point: Array, cost: Array, misses: Float[Array, "segments samples"]
) -> Float[Array, " free"]:
    """The diagonal of `uncertainty`'s covariance, in operations that a device can run."""
    curvature = loss.linearize(point).curvature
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
