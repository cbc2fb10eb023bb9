"""The named losses. Each returns a `Loss`, which any optax optimizer can minimize."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.errors import InputError
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.problem import Problem, Recordings
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.models.neuron import Neuron
from jaxfit.simulation.rollout import chosen_stepper


def shooting_loss(
    model: Neuron,
    recordings: Recordings,
    *,
    solver: Any = None,
    tolerance: float | None = None,
    order: int = 2,
) -> Loss:
    """Single shooting: each sweep runs freely from its initial state.

    Args:
        model: Its free parameters and their bounds make the unit box.
        recordings: One current-clamp recording, or a list of them.
        solver: A diffrax solver or its name, in place of the exponential steps.
        tolerance: The relative and absolute error to which that solver adapts its steps; 1e-7 if
            it can adapt. With 0 its steps are fixed, at up to 0.025 ms.
        order: Of the exponential steps: 2, or 4 as in the last stages of `fit`.

    Returns:
        The mean square miss of the data (mV²), as a function of a point in the unit box.
    """
    return _pulled(model, recordings, lambda _: 0.0, solver, tolerance, order)


def rpda_loss(
    model: Neuron,
    recordings: Recordings,
    block: int,
    *,
    solver: Any = None,
    tolerance: float | None = None,
    order: int = 2,
) -> Loss:
    """RPDA: the voltage is reset to the data at intervals, while the gates run on.

    Args:
        model, recordings, solver, tolerance, order: As for `shooting_loss`.
        block: The number of samples between resets.

    Returns:
        The mean square miss of the data (mV²), as a function of a point in the unit box.
    """
    if not block >= 1:
        raise InputError(f"A block of {block} samples is too short; use 1 or more.")
    return _pulled(model, recordings, lambda one: block_pull(one, block), solver, tolerance, order)


def nudged_loss(
    model: Neuron,
    recordings: Recordings,
    gain: float,
    *,
    solver: Any = None,
    tolerance: float | None = None,
    order: int = 2,
) -> Loss:
    """Nudging: a term gain × (data - V) draws the voltage to the data.

    Args:
        model, recordings, solver, tolerance, order: As for `shooting_loss`.
        gain: Per ms.

    Returns:
        The mean square miss of the data (mV²), as a function of a point in the unit box.
    """
    if not gain >= 0:
        raise InputError(f"The gain is {gain} per ms; use 0 or more.")
    return _pulled(model, recordings, lambda one: gain_pull(one, gain), solver, tolerance, order)


def _pulled(
    model: Neuron,
    recordings: Recordings,
    pull: Callable[[Segment], np.ndarray | float],
    solver: Any,
    tolerance: float | None,
    order: int,
) -> Loss:
    if order not in (2, 4):
        raise InputError(f"Exponential steps have no order {order!r}; use 2 or 4.")
    problem, stepper = Problem(model, recordings), chosen_stepper(solver, tolerance)
    segments, setting = problem.whole(stepper), Setting(substeps=int(order == 4), solver=stepper)
    return problem.loss(segments, [pull(one) for one in segments], setting)


def block_pull(segment: Segment, block: int) -> np.ndarray:
    """A full pull at the first step to reach each multiple of `block` samples."""
    return (np.diff(np.floor(segment.position / block + 1e-9)) > 0).astype(float)


def gain_pull(segment: Segment, gain: float | np.ndarray) -> np.ndarray:
    """The pull that nudging would have exerted since the last step that had data."""
    time, has_data = np.cumsum(segment.dt), segment.weight[:, 0] > 0
    elapsed = np.zeros(len(time))
    elapsed[has_data] = np.diff(time[has_data], prepend=0.0)
    return -np.expm1(-gain * elapsed)
