"""A coarse mesh that stands in for the fine one while a refit to new noise crosses its valley.

The coarse mesh has an error of its own, but one that changes slowly with the parameters. So its
targets are set to make it miss the base fit by just what the fine mesh does, averaged to its nodes.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxfit._batching import batching, together
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.shooting.arrays import LossArrays
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.pages import PREAMBLE


class StandIn:
    """`coarse` and `fine` are losses of the base fit's data, and `point` is that fit."""

    def __init__(self, coarse: Loss, fine: Loss, point: np.ndarray):
        self.point, self._fine = point, fine
        self._shares = [*map(_shares, coarse.segments, fine.segments)]
        parts = zip(coarse.segments, fine.segments, self._shares, strict=True)
        segments = (
            own._replace(weight=shares @ other.weight, first_target=other.first_target)
            for own, other, shares in parts
        )
        self._coarse = dataclasses.replace(coarse, segments=tuple(segments))
        self._coarse_runs, self._fine_runs = (_runs(one, point) for one in (self._coarse, fine))

    def fine_loss(self, noisy: Sequence[Segment]) -> Loss:
        """Initial states are counted from the base fit's first samples, so `point` suits it."""
        pairs = zip(noisy, self._fine.segments, strict=True)
        segments = (new._replace(first_target=old.first_target) for new, old in pairs)
        return dataclasses.replace(self._fine, segments=tuple(segments))

    def coarse_loss(self, fine: Loss) -> tuple[Loss, float, float]:
        """With its cost at `point`, and the rest of the fine cost, which no fit can lessen."""
        residuals = [
            run - one.target for run, one in zip(self._fine_runs, fine.segments, strict=True)
        ]
        averages = [
            shares @ (other.weight * rows) / own.weight.clip(1e-300)
            for shares, own, other, rows in zip(
                self._shares, self._coarse.segments, fine.segments, residuals, strict=True
            )
        ]
        parts = zip(self._coarse.segments, self._coarse_runs, averages, strict=True)
        segments = tuple(own._replace(target=run - miss) for own, run, miss in parts)
        seen = mean_square(self._coarse, averages)
        return (
            dataclasses.replace(self._coarse, segments=segments),
            seen,
            mean_square(fine, residuals) - seen,
        )


def misses(loss: Loss, point: np.ndarray) -> list[np.ndarray]:
    """Each segment's residuals, shaped (steps, signals)."""
    if not batching():
        return [np.asarray(path.residual)[1:] for path in loss.paths(point)]
    padded = np.asarray(together(LossArrays.residuals, (), loss.arrays, point))
    return [
        rows.reshape(-1, len(loss.signals))[PREAMBLE : PREAMBLE + len(segment.dt)]
        for rows, segment in zip(padded, loss.segments, strict=True)
    ]


def mean_square(loss: Loss, residuals: Sequence[np.ndarray]) -> float:
    pairs = zip(loss.segments, residuals, strict=True)
    return float(sum((one.weight * rows**2).sum() for one, rows in pairs)) / loss.total_weight


def _runs(loss: Loss, point: np.ndarray) -> list[np.ndarray]:
    pairs = zip(loss.segments, loss.paths(point), strict=True)
    return [one.target + path.residual[1:] for one, path in pairs]


def _shares(coarse: Segment, fine: Segment) -> sparse.csr_array:
    """Each fine step is shared between the ends of the two nearest coarse ones."""
    count, steps = len(coarse.dt), np.arange(len(fine.dt))
    place = np.interp(fine.position[1:], coarse.position[1:], np.arange(count))
    before = place.astype(int)
    where = np.r_[before, before + 1], np.r_[steps, steps]
    return sparse.csr_array((np.r_[before + 1 - place, place - before], where))[:count]
