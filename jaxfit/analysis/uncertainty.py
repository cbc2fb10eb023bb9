"""Standard errors from the curvature of a loss, widened where residuals are correlated.

Where the model follows the data to their noise, the covariance is σ²τ(JᵀJ)⁻¹, with the initial
states unknown too and the bounds as a flat prior. τ is the residuals' integrated autocorrelation in
samples, `details["correlation_samples"]`, which is about 1 for white noise.

Where it only approximates the cell, no curvature at one minimum would hold on a repeat. `auto` then
takes the covariance from the same evidence as its findings, and the other optimizing methods give
no errors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from jaxfit.losses.locked.loss import LockedLoss
from jaxfit.losses.shooting.loss import Loss
from jaxfit.optimize.objective import Point
from jaxfit.optimize.space import Space

# One over the variance of a flat prior across the bounds, which caps every standard error.
_PRIOR_PRECISION = 12.0


class Uncertainty(NamedTuple):
    # Of the free parameters, in their own units.
    covariance: np.ndarray
    # How many samples, on average, are worth one independent sample.
    correlation_samples: float
    independent_samples: float


class Information(NamedTuple):
    # About every unknown in the unit box.
    matrix: np.ndarray
    correlation_samples: float
    independent_samples: float


def information(loss: Loss, point: Point) -> Information:
    """JᵀJ / (σ² τ), with τ the residuals' integrated autocorrelation."""
    residuals = [
        _per_sample(segment.position, path.residual[:, 0], segment.weight[:, 0])
        for segment, path in zip(loss.segments, loss.paths(point), strict=True)
    ]
    cost, _, curvature = loss.linearize(point)
    return information_from(float(cost), curvature, residuals, len(loss.signals))


def locked_correlation(loss: LockedLoss, point: Point) -> float:
    """How many samples, on average, are worth one independent sample."""
    return autocorrelation_time(
        [
            _per_sample(mesh.time / mesh.trace.dt, np.r_[0.0, sweep.miss], mesh.kept)
            for mesh, sweep in zip(loss.meshes, loss.sweeps(point), strict=True)
        ]
    )


def information_from(
    cost: float, curvature: Any, residuals: Sequence[np.ndarray], signals: int
) -> Information:
    samples = sum(np.count_nonzero(row) for row in residuals) * signals
    correlation = autocorrelation_time(residuals)
    independent = float(max(samples / correlation, 1.0))
    matrix = np.asarray(curvature) * independent / (2 * max(cost, 1e-16))
    return Information(matrix, correlation, independent)


def uncertainty(loss: Loss, point: Point) -> Uncertainty:
    """The free parameters' covariance, with the initial states unknown too."""
    matrix, *counts = information(loss, point)
    in_box = bounded_inverse(matrix)[: len(loss.names), : len(loss.names)]
    return Uncertainty(in_own_units(loss.space, point, in_box), *counts)


def bounded_inverse(information: np.ndarray) -> np.ndarray:
    """The covariance in the unit box, given what the data tell and the bounds."""
    information = np.nan_to_num(information) + _PRIOR_PRECISION * np.eye(len(information))
    scale = 1 / np.sqrt(np.diag(information))
    sizes, axes = np.linalg.eigh(information * np.outer(scale, scale))
    axes = scale[:, None] * axes
    return (axes / np.maximum(sizes, 1e-15)) @ axes.T


def in_own_units(space: Space, point: Point, covariance: np.ndarray) -> np.ndarray:
    scaled = space.low + space.span * np.asarray(point)[: len(space.free)]
    slope = space.span * np.exp(np.where(space.log, scaled, 0.0))
    return covariance * np.outer(slope, slope)


def deviations(covariance: np.ndarray) -> np.ndarray:
    """Rows whose outer products add up to the covariance."""
    errors = np.sqrt(np.diag(covariance)).clip(min=1e-150)
    sizes, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    return (axes * np.sqrt(sizes.clip(min=0))).T * errors


def autocorrelation_time(rows: Sequence[np.ndarray]) -> float:
    """1 + 2 Σ ρ(lag), summed while pairs of lags stay positive (Geyer 1992); at least 1."""
    longest = max(map(len, rows))
    size = fft.next_fast_len(2 * longest)
    power = sum(np.abs(fft.rfft(row, size)) ** 2 for row in rows)
    covariance = fft.irfft(power, size)[: longest // 2 * 2]
    if not covariance[0] > 0:
        return 1.0
    pairs = covariance.reshape(-1, 2).sum(axis=1) / covariance[0]
    positive = np.logical_and.accumulate(pairs > 0)
    return max(1.0, float(2 * pairs[positive].sum() - 1))


def _per_sample(position: np.ndarray, residual: Any, weight: np.ndarray) -> np.ndarray:
    """Residuals at the recording's own samples; 0 where there is no data."""
    weighted = np.r_[0.0, weight] > 0
    samples = np.arange(1, int(position[-1]) + 1)
    covered = np.interp(samples, position, weighted) > 0.5
    if not weighted.any():
        return np.zeros(len(samples))
    return covered * np.interp(samples, position[weighted], residual[weighted])
