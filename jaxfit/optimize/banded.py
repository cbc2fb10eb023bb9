"""Normal equations of a chain of links: banded in the states, bordered by the parameters.

Neighbouring links share one node, so the work and the memory are linear in the number of links.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from jaxfit.optimize.links import Rows

# Keeps the matrix definite where an unknown has no effect, as inside an empty link.
_RIDGE = 1e-6


class BandedSystem:
    """JᵀJ and Jᵀr by the states, for `pages` of links whose first unknowns are `stride` apart."""

    def __init__(self, pages: Sequence[Rows], stride: int):
        self._pages, self._stride = pages, stride
        width = pages[0].by_states.shape[2]
        self.size = stride * sum(len(page.residual) for page in pages) + width - stride
        # band[i, d] is the entry d places below the diagonal in column i.
        self.band, self.gradient = np.zeros((self.size + stride, width)), self._zeros(1)
        self.cost = float(sum(np.vdot(page.residual, page.residual) for page in pages))
        for first, page in self._placed():
            transposed = page.by_states.swapaxes(1, 2)
            self._add(self.band, first, _diagonals(transposed @ page.by_states.copy()))
            self._add(self.gradient, first, transposed @ page.residual[..., None])
        self.band, self.gradient = self.band[: self.size], self.gradient[: self.size, 0]
        self.band[:, 0] += _RIDGE

    def add_to_node(self, place: slice, jacobian: np.ndarray, residual: np.ndarray) -> None:
        """Add residuals that depend on the unknowns of one node only."""
        self.band[place, : jacobian.shape[1]] += _diagonals((jacobian.T @ jacobian)[None])[0]
        self.gradient[place] += residual @ jacobian

    def border(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """JᵀJ between states and parameters; then JᵀJ and Jᵀr by the parameters alone."""
        border, corner, gradient = None, np.zeros(()), np.zeros(())
        for first, page in self._placed():
            jacobian = page.by_parameters()
            _, rows, n_free = jacobian.shape
            border = self._zeros(n_free) if border is None else border
            self._add(border, first, page.by_states[:, :rows].swapaxes(1, 2) @ jacobian)
            flat = jacobian.reshape(-1, n_free)
            corner = corner + flat.T @ flat
            gradient = gradient + page.residual[:, :rows].ravel() @ flat
        assert border is not None
        return border[: self.size], corner, gradient

    def residual_after(self, step: np.ndarray) -> np.ndarray:
        """Each link's residuals, to first order, once the states have moved by `step`."""
        width = self.band.shape[1]
        windows = np.lib.stride_tricks.sliding_window_view(step, width)[:: self._stride, :, None]
        moved = [
            page.by_states @ windows[first // self._stride :][: len(page.residual)]
            for first, page in self._placed()
        ]
        return np.concatenate([one.residual for one in self._pages]) + np.concatenate(moved)[..., 0]

    def _zeros(self, columns: int) -> np.ndarray:
        return np.zeros((self.size + self._stride, columns))

    def _placed(self) -> Iterator[tuple[int, Rows]]:
        first = 0
        for page in self._pages:
            yield first, page
            first += self._stride * len(page.residual)

    def _add(self, whole: np.ndarray, first: int, blocks: np.ndarray) -> None:
        count, width, _ = blocks.shape
        stride = self._stride
        view = whole[first : first + (count + 1) * stride].reshape(count + 1, stride, -1)
        view[:-1] += blocks[:, :stride]
        view[1:, : width - stride] += blocks[:, stride:]


class Cholesky:
    """The factor L of a symmetric band, with LLᵀ equal to it."""

    def __init__(self, band: np.ndarray):
        self._factor, failure = lapack.dpbtrf(band.T, lower=1)
        self.exists = failure == 0

    def forward(self, right: np.ndarray) -> np.ndarray:
        """L⁻¹ right."""
        return lapack.dtbtrs(self._factor, right, uplo="L")[0]

    def backward(self, right: np.ndarray) -> np.ndarray:
        """L⁻ᵀ right."""
        return lapack.dtbtrs(self._factor, right, uplo="L", trans="T")[0]


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    """Shift row i of each matrix i places left, so that its diagonal entry comes first."""
    count, width, _ = matrices.shape
    padded = np.zeros((count, width * (width + 1)))
    np.multiply(matrices.reshape(count, -1), np.tri(width).T.ravel(), out=padded[:, : width**2])
    return padded.reshape(count, width, width + 1)[:, :, :width]
