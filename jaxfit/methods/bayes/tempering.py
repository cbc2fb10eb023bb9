"""Adaptive tempering of several populations, from a reference density to the posterior.

The populations share one ladder of temperatures but never exchange particles, so their agreement
tests the run and their scatter gives the evidence an error.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from scipy import linalg, optimize, special

from jaxfit.errors import import_extra
from jaxfit.methods.bayes.checkpoint import Arrays

resampling = import_extra("blackjax.smc.resampling", "bayes", "Tempered SMC")
_systematic = jax.jit(jax.vmap(resampling.systematic, (0, 0, None)), static_argnums=2)

# Takes points shaped (populations, particles, sites), and stacks two log densities of each:
# the reference's, and the unnormalized posterior's over the reference's.
Densities = Callable[[np.ndarray], np.ndarray]

# Each rise in temperature keeps this effective share of the particles.
_EFFECTIVE_SHARE = 0.6
# Moves stop once no coordinate is more correlated than this with where it began.
MIXED = 0.3
_ACCEPTANCE = 0.3


def first_state(points: np.ndarray, densities: Densities) -> Arrays:
    return {
        "points": points,
        "densities": densities(points),
        "temperatures": np.zeros(1),
        "log_evidence": np.zeros(len(points)),
        "stride": np.ones(()),
        "correlations": np.zeros(0),
    }


def advance(state: Arrays, densities: Densities, moves: int, seed: int) -> Arrays:
    """Raise the temperature, resample, and move the particles until they have mixed."""
    random = np.random.default_rng([seed, len(state["temperatures"])])
    ratio, last = state["densities"][1], float(state["temperatures"][-1])
    temperature = _next_temperature(ratio, last)
    log_weights, count = (temperature - last) * ratio, ratio.shape[1]
    keys = jax.random.split(jax.random.key(random.integers(2**31)), len(ratio))
    parents = np.asarray(_systematic(keys, special.softmax(log_weights, axis=1), count))
    began = points = np.take_along_axis(state["points"], parents[..., None], axis=1)
    known = np.take_along_axis(state["densities"], parents[None], axis=2)
    stride, correlation = float(state["stride"]), 1.0
    for _ in range(moves):
        proposed, correction = _propose(points, stride, random)
        found = densities(proposed)
        gain = found[0] - known[0] + temperature * (found[1] - known[1]) + correction
        accepted = -random.exponential(size=gain.shape) < gain
        points = np.where(accepted[..., None], proposed, points)
        known = np.where(accepted, found, known)
        stride = min(1.0, stride * math.exp(2 * (accepted.mean() - _ACCEPTANCE)))
        correlation = _correlation(began, points)
        if correlation < MIXED:
            break
    gained = special.logsumexp(log_weights, axis=1) - math.log(count)
    return state | {
        "points": points,
        "densities": known,
        "temperatures": np.append(state["temperatures"], temperature),
        "log_evidence": state["log_evidence"] + gained,
        "stride": np.array(stride),
        "correlations": np.append(state["correlations"], correlation),
    }


def _next_temperature(ratio: np.ndarray, last: float) -> float:
    def surplus(log_rise: float) -> float:
        weights = special.softmax(math.exp(log_rise) * ratio, axis=1)
        return float(np.mean(1 / (weights**2).sum(axis=1))) / ratio.shape[1] - _EFFECTIVE_SHARE

    least, most = math.log(1e-14 * last or 1e-200), math.log(1 - last)
    if surplus(most) >= 0:
        return 1.0
    if least >= most or surplus(least) <= 0:
        return min(1.0, last + math.exp(least))
    return last + math.exp(optimize.brentq(surplus, least, most, xtol=1e-3))


def _propose(
    points: np.ndarray, stride: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Crank-Nicolson moves about a Gaussian fit, and their Hastings corrections.

    A stride of 1 is a fresh draw and a short one is a random walk. Each population uses the fit
    to the others, since a fit to its own particles would bias them.
    """
    proposed, corrections = [], []
    for index, own in enumerate(points):
        others = np.delete(points, index, axis=0).reshape(-1, own.shape[1])
        mean, covariance = others.mean(axis=0), np.atleast_2d(np.cov(others.T))
        root = np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24))
        old = linalg.solve_triangular(root, (own - mean).T, lower=True).T
        new = math.sqrt(1 - stride**2) * old + stride * random.standard_normal(old.shape)
        proposed.append(mean + new @ root.T)
        corrections.append((new**2 - old**2).sum(axis=1) / 2)
    return np.array(proposed), np.array(corrections)


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    a, b = (points - points.mean(axis=(0, 1)) for points in (before, after))
    products, sizes = (a * b).sum(axis=(0, 1)), (a**2).sum(axis=(0, 1)) * (b**2).sum(axis=(0, 1))
    return float(np.max((products + 1e-150) / np.sqrt(sizes + 1e-300)))
