"""Multiple shooting as a pure function of the parameters and of every segment's starting state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxfit.errors import InputError
from jaxfit.losses.all_states.banded import BandedSystem
from jaxfit.losses.all_states.links import Links, chain, state_scales
from jaxfit.losses.all_states.path_parts import clamped_states
from jaxfit.losses.all_states.segments import Segments, segment_residuals
from jaxfit.losses.base import ModelLoss
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.problem import Problem, Recordings
from jaxfit.models.equations import Equations
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space, values_and_slopes
from jaxfit.simulation.rollout import chosen_stepper

# `linearize` returns a dense matrix of this order at most.
MAX_DENSE = 4000
# In mV: how far the electrode's voltage may lie from its first guess.
_ELECTRODE_REACH = 10.0
# A gate's whole range counts as much as that of the voltage.
_MV_PER_GATE = 100.0


def multiple_shooting_loss(
    model: Neuron,
    recordings: Recordings,
    segment: int = 100,
    weight: float = 1.0,
    *,
    solver: Any = None,
    tolerance: float | None = None,
) -> "MultipleShootingLoss":
    """Multiple shooting: the model starts afresh at intervals, from states that are unknowns too.

    Args:
        model, recordings, solver, tolerance: As for `shooting_loss`. The exponential steps are of
            fourth order.
        segment: The number of steps, of up to 0.025 ms, between those states.
        weight: In ms²: the price of the gaps between segments, by their mean square in (mV/ms)².
            Minimize again with a larger one to close them further; points carry over.

    Returns:
        The mean square miss of the data plus that price (mV²), as a function of a point in the
        unit box.
    """
    if not 0 < weight < math.inf:
        raise InputError(f"The weight of the gaps is {weight}; give a positive number, such as 1.")
    problem, form = Problem(model, recordings), Segments(segment, chosen_stepper(solver, tolerance))
    return MultipleShootingLoss(problem, problem.whole(), form, float(weight))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SegmentArrays:
    """The loss as a pytree."""

    equations: Equations
    signals: tuple[str, ...] = field(metadata={"static": True})
    solver: Any
    space: Space
    links: Links
    weights: Any
    # A node's state is its centre, plus the span times its place's distance from 0.5.
    centre: Any
    span: Any

    @jax.jit
    def __call__(self, point: Point) -> Array:
        system = self.equations, self.signals, self.solver, self.space
        residuals = segment_residuals(*system, *self.split(point), self.links, self.weights)
        return jnp.sum(residuals**2) / self.links.weight.sum()

    def split(self, point: Point) -> tuple[Array, Array]:
        """The free parameters' places, and the states at both ends of each segment."""
        places, nodes = jnp.split(jnp.asarray(point), [len(self.space.free)])
        states = self.centre + self.span * (nodes.reshape(self.centre.shape) - 0.5)
        return places, jnp.stack([states[:-1], states[1:]], axis=1)


class MultipleShootingLoss(ModelLoss):
    """In mV². Call it under `jax.grad`, `jax.vmap` or `jax.jit`.

    A point lies in the unit box: it holds the free parameters, in the order of `names`, and then
    the state at each end of a segment.
    """

    def __init__(
        self, problem: Problem, segments: Sequence[Segment], form: Segments, weight: float
    ):
        self.model, self.equations, self.space = problem.model, problem.equations, problem.space
        self._problem, self._segments, self._form = problem, segments, form
        self._links, self._first_nodes = chain(segments, form.steps)
        self._total_weight = float(self._links.weight.sum())
        self._centre = self._clamped(super().start())
        reach = problem.space.reach[:-1]
        self._span = 2 * np.where(reach > 0, reach, _ELECTRODE_REACH)
        weights = weight * state_scales(problem.equations, _MV_PER_GATE) ** 2
        system = self.equations, problem.signals, form.solver, self.space
        self.arrays = SegmentArrays(*system, self._links, weights, self._centre, self._span)

    def __call__(self, point: Point) -> Array:
        return self.arrays(point)

    def start(self, model: Neuron | None = None) -> np.ndarray:
        """The middle of the bounds or `model`'s values, with the states that follow the data."""
        places = super().start(model)
        offsets = (self._clamped(places) - self._centre) / self._span
        return np.r_[places, np.clip(0.5 + offsets.ravel(), 1e-6, 1 - 1e-6)]

    def initial_states(self, point: Point) -> np.ndarray:
        """Each sweep's first node."""
        return np.asarray(self.arrays.split(point)[1])[self._first_nodes, 0]

    def linearize(self, point: Point) -> Linearization:
        """The cost and its derivatives, with the curvature as one dense matrix."""
        if np.size(point) > MAX_DENSE:
            raise InputError(
                f"Gauss-Newton takes up to {MAX_DENSE:,} unknowns of this loss, and it has "
                f"{np.size(point):,}. Use longer segments, another optimizer, or "
                'fit(..., method="multiple-shooting"), whose cost is linear in the segments.'
            )
        places, windows = self.arrays.split(point)
        values, slopes = values_and_slopes(self.space, places)
        model = self.equations, self._problem.signals, values, slopes
        rows = self._form.rows(*model, np.asarray(windows), self._links, self.arrays.weights)
        system = BandedSystem([(0, rows)], len(self._span), self._centre.size)
        jacobian = rows.by_parameters()
        border, flat = system.border([jacobian]), jacobian.reshape(-1, len(self.names))
        corner, gradient = flat.T @ flat, rows.residual.ravel() @ flat
        diagonals = system.band.T, -np.arange(system.band.shape[1])
        lower = sparse.dia_array(diagonals, shape=(len(border),) * 2).toarray()
        curvature = np.block([[corner, border.T], [border, lower + np.tril(lower, -1).T]])
        scale = np.r_[np.ones(len(self.names)), np.tile(self._span, len(self._centre))]
        parts = (
            system.cost,
            2 * scale * np.r_[gradient, system.gradient],
            2 * np.outer(scale, scale) * curvature,
        )
        return Linearization(*(jnp.asarray(part / self._total_weight) for part in parts))

    def _clamped(self, places: np.ndarray) -> np.ndarray:
        return clamped_states(self._problem, self._segments, self._form, places)
