"""The named losses. Each returns a `Loss`, which any optax optimizer can minimize."""

import numpy as np

from jaxfit.errors import InputError
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.problem import Problem, Recordings
from jaxfit.losses.shooting.loss import Loss
from jaxfit.models.neuron import Neuron


def shooting_loss(model: Neuron, recordings: Recordings) -> Loss:
    """Single shooting: each sweep runs freely from its initial state."""
    problem = Problem(model, recordings)
    return problem.loss(problem.whole())


def rpda_loss(model: Neuron, recordings: Recordings, block: int) -> Loss:
    """RPDA: the voltage is reset to the data every `block` samples, while the gates run on."""
    if not block >= 1:
        raise InputError(f"A block of {block} samples is too short; use 1 or more.")
    problem = Problem(model, recordings)
    segments = problem.whole()
    return problem.loss(segments, [block_pull(one, block) for one in segments])


def nudged_loss(model: Neuron, recordings: Recordings, gain: float) -> Loss:
    """Nudging: a term gain × (data - V), with `gain` per ms, draws the voltage to the data."""
    if not gain >= 0:
        raise InputError(f"The gain is {gain} per ms; use 0 or more.")
    problem = Problem(model, recordings)
    segments = problem.whole()
    return problem.loss(segments, [gain_pull(one, gain) for one in segments])


def block_pull(segment: Segment, block: int) -> np.ndarray:
    """A full pull at the first step to reach each multiple of `block` samples."""
    return (np.diff(np.floor(segment.position / block + 1e-9)) > 0).astype(float)


def gain_pull(segment: Segment, gain: float | np.ndarray) -> np.ndarray:
    """The pull that nudging would have exerted since the last step that had data."""
    time, has_data = np.cumsum(segment.dt), segment.weight[:, 0] > 0
    elapsed = np.zeros(len(time))
    elapsed[has_data] = np.diff(time[has_data], prepend=0.0)
    return -np.expm1(-gain * elapsed)
