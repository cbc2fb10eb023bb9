"""Normal equations of a chain of links: banded in the states, bordered by the parameters.

Neighbouring links share one node, so the work and the memory are linear in the number of links.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from jaxfit.losses.all_states.links import Rows

# Keeps the matrix definite where an unknown has no effect, as inside an empty link.
_RIDGE = 1e-6
# Raising the diagonal by this share restores a definiteness that rounding has cost.
_ROUNDING = 1e-14


class Reduced(NamedTuple):
    """The problem in the parameters alone, when the states follow them to first order."""

    # The change in the best states per change in each parameter.
    response: np.ndarray
    # JᵀJ and Jᵀr.
    curvature: np.ndarray
    gradient: np.ndarray
    # Of each page, after the states' own step.
    residuals: list[np.ndarray]


class BandedSystem:
    """JᵀJ and Jᵀr by `size` states.

    Each page comes with the index of its first link's first unknown; its further links begin
    `stride` unknowns apart.
    """

    def __init__(self, pages: Sequence[tuple[int, Rows]], stride: int, size: int):
        self._pages, self._stride, self._size = pages, stride, size
        width = max(page.by_states.shape[2] for _, page in pages)
        band, gradient = self._zeros(width), self._zeros(1)
        for first, page in pages:
            transposed = page.by_states.swapaxes(1, 2)
            self._add(band, first, _diagonals(transposed @ page.by_states.copy()))
            self._add(gradient, first, transposed @ page.residual[..., None])
        band[:, 0] += _RIDGE
        # band[i, d] is the entry d places below the diagonal in column i.
        self.band, self.gradient = band[:size], gradient[:size, 0]
        self.cost = float(sum(np.vdot(page.residual, page.residual) for _, page in pages))

    def solve(self) -> np.ndarray | None:
        """The Newton step in the states, or None if there is none."""
        self._factor, failure = lapack.dpbtrf(self.band.T, lower=1)
        if failure:
            self.band[:, 0] *= 1 + _ROUNDING
            self._factor, failure = lapack.dpbtrf(self.band.T, lower=1)
        self._step = self._divided(-self.gradient)
        return self._step if not failure and np.isfinite(self._step).all() else None

    def border(self, by_parameters: Sequence[np.ndarray]) -> np.ndarray:
        """JᵀJ between the states and the parameters, given each page's Jacobian by the latter."""
        border = self._zeros(by_parameters[0].shape[2])
        for (first, page), jacobian in zip(self._pages, by_parameters, strict=True):
            leading = page.by_states[:, : jacobian.shape[1]]
            self._add(border, first, leading.swapaxes(1, 2) @ jacobian)
        return border[: self._size]

    def reduced(self) -> Reduced:
        """Eliminate the states. Call `solve` first."""
        by_parameters = [page.by_parameters() for _, page in self._pages]
        response = -self._divided(self.border(by_parameters))
        moves = np.ascontiguousarray(np.column_stack([response, self._step]))
        products, residuals = np.zeros((moves.shape[1],) * 2), []
        # The Schur complement would be shorter, but under a large weight it cancels to noise.
        for (first, page), jacobian in zip(self._pages, by_parameters, strict=True):
            count, _, width = page.by_states.shape
            windows = sliding_window_view(moves[first:], width, axis=0)[:: self._stride][:count]
            rows = page.by_states @ windows.swapaxes(1, 2)
            rows[:, : jacobian.shape[1], :-1] += jacobian
            rows[..., -1] += page.residual
            flat = rows.reshape(-1, moves.shape[1])
            products += flat.T @ flat
            residuals.append(rows[..., -1].copy())
        return Reduced(response, products[:-1, :-1], products[-1, :-1], residuals)

    def _divided(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self._factor, right, lower=1)[0]

    def _zeros(self, columns: int) -> np.ndarray:
        return np.zeros((self._size + 2 * self._stride, columns))

    def _add(self, whole: np.ndarray, first: int, blocks: np.ndarray) -> None:
        count, width, columns = blocks.shape
        stride = self._stride
        view = whole[first : first + (count + 1) * stride].reshape(count + 1, stride, -1)
        view[:-1, : min(width, stride), :columns] += blocks[:, :stride]
        view[1:, : max(width - stride, 0), :columns] += blocks[:, stride:]


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    """Shift row i of each matrix i places left, so that its diagonal entry comes first."""
    count, width, _ = matrices.shape
    padded = np.zeros((count, width * (width + 1)))
    np.multiply(matrices.reshape(count, -1), np.tri(width).T.ravel(), out=padded[:, : width**2])
    return padded.reshape(count, width, width + 1)[:, :, :width]
