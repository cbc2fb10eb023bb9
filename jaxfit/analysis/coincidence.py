"""The spike coincidence factor Γ (Kistler, Gerstner and van Hemmen 1997)."""

import math

import numpy as np
from numpy.typing import ArrayLike

PRECISION_MS = 4.0


def coincidence_factor(
    recorded: ArrayLike, predicted: ArrayLike, duration: float, precision: float = PRECISION_MS
) -> float:
    """1 if every spike is predicted within ±`precision`, 0 for chance. All times are in ms.

    NaN where it has no meaning: with no spikes at all, or with so many that chance matches all.

    Args:
        recorded: The cell's spike times, in ms.
        predicted: The model's, in ms.
        duration: Of the recording, in ms.
        precision: In ms.

    Returns:
        The coincidence factor Γ, which has no unit.
    """
    first, second = np.sort(np.asarray(recorded, float)), np.sort(np.asarray(predicted, float))
    chance = 2 * precision * len(second) / duration
    if len(first) + len(second) == 0 or chance >= 1:
        return math.nan
    surplus = _coincidences(first, second, precision) - chance * len(first)
    return 2 * surplus / (len(first) + len(second)) / (1 - chance)


def _coincidences(first: np.ndarray, second: np.ndarray, precision: float) -> int:
    """The size of the largest one-to-one matching."""
    earliest = np.searchsorted(second, first - precision - 1e-9)
    past_latest = np.searchsorted(second, first + precision + 1e-9)
    count = unmatched = 0
    for low, high in zip(earliest.tolist(), past_latest.tolist(), strict=True):
        if max(low, unmatched) < high:
            count, unmatched = count + 1, max(low, unmatched) + 1
    return count
