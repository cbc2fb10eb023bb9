"""How far the minimum of a phase-locked loss would move with other sweeps of the same cell."""

from collections.abc import Sequence

import numpy as np

from jaxfit.losses.locked.loss import LockedLoss, total
from jaxfit.optimize.objective import Linearization

# With fewer sweeps than the first figure, each is cut into blocks, to make about the second.
_FEWEST_SWEEPS, _BLOCKS = 4, 6


def independent_parts(
    loss: LockedLoss, values: np.ndarray, slopes: np.ndarray
) -> list[Linearization]:
    """The loss as a sum over its sweeps; or over blocks of them, if they are few."""
    if len(loss.meshes) >= _FEWEST_SWEEPS:
        return [sweep.share for sweep in loss.sweeps_at(values, slopes)]
    count = -(-_BLOCKS // len(loss.meshes))
    # Steps crowd around spikes, so blocks of equally many steps say about equally much.
    blocks = [np.arange(len(mesh.kept)) * count // len(mesh.kept) for mesh in loss.meshes]
    return [
        sweep.share
        for block in range(count)
        for sweep in loss.counting([one == block for one in blocks]).sweeps_at(values, slopes)
    ]


def leaving_out(parts: Sequence[Linearization], prior: np.ndarray) -> np.ndarray:
    """For each part, the Newton step to the minimum without it.

    `prior` is the curvature of whatever else holds the point, in the units of the parts' own.
    """
    _, gradient, curvature = total(parts)
    return np.array(
        [
            np.linalg.solve(curvature - one.curvature + prior, one.gradient - gradient / len(parts))
            for one in parts
        ]
    )


def shortened(steps: np.ndarray, curvature: np.ndarray, most: float) -> np.ndarray:
    """The steps about their mean, cut to where the cost has risen by `most` over their number.

    A part that sits on a cliff of the loss has a gradient that holds for no distance at all.
    """
    steps = steps - steps.mean(axis=0)
    rises = np.einsum("ij,jk,ik->i", steps, curvature, steps) / 2
    return steps / np.sqrt(np.maximum(rises * len(steps) / most, 1))[:, None]


def jackknife_covariance(steps: np.ndarray) -> np.ndarray:
    centred = steps - steps.mean(axis=0)
    return centred.T @ centred * (len(steps) - 1) / len(steps)
