"""Judging a fitted current."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.recordings import Sweep
from jaxfit.simulation.protocol import after_jumps, kept_samples

# The error beyond the noise may be this share of the data's standard deviation.
_TOLERATED = 0.35
_TRANSIENT_MS = 1.0


def failure(scores: Mapping[str, Any]) -> str:
    """Why the model's current does not pass for the cell's, if it does not."""
    error, spread, unit = scores["rmse"], scores["sd"], scores["unit"]
    if not math.isfinite(error):
        return "The fitted model cannot be simulated."
    if spread <= 1.02 * scores["noise"]:
        return "The recorded current is no more than noise, so it determines nothing."
    if error > min(math.hypot(_TOLERATED * spread, 1.2 * scores["noise"]), 0.98 * spread):
        return (
            f"The model misses the current by {error:.3g} {unit} RMS, "
            f"against a spread of {spread:.3g} {unit} in the data."
        )
    return ""


def summary(scores: Mapping[str, Any]) -> str:
    return (
        f"The model follows the current to {scores['rmse']:.3g} {scores['unit']} RMS, "
        f"{100 * scores['normalized_rmse']:.2g}% of its range."
    )


def doubts(pairs: Sequence[tuple[Sweep, np.ndarray]], scores: Mapping[str, Any]) -> list[str]:
    found = []
    kept = np.concatenate([kept_samples(sweep) for sweep, _ in pairs])
    early = np.concatenate([after_jumps(sweep, _TRANSIENT_MS) for sweep, _ in pairs])[kept]
    squares = np.concatenate([(run - sweep.current) ** 2 for sweep, run in pairs])[kept]
    is_large = scores["rmse"] > 0.01 * scores["sd"]
    if is_large and squares[early].sum() > max(0.4, 5 * early.mean()) * squares.sum():
        found.append(
            f"{squares[early].sum() / squares.sum():.0%} of the squared error lies within "
            f"{_TRANSIENT_MS:g} ms after a step. Leave capacitive transients out with "
            "--option blank=MS; for a large, fast current try --option series_resistance=fit."
        )
    if any(sweep.holding is None and sweep.start > 2 * sweep.dt for sweep, _ in pairs):
        found.append(
            "A sweep starts part-way through, and its gates were taken as settled there. If they "
            "were not, leave the start out with --mask in place of --window."
        )
    return found
