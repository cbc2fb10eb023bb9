"""Multiple shooting as a pure function of the parameters and of every segment's starting state."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxfit.errors import InputError
from jaxfit.losses.all_states.banded import BandedSystem
from jaxfit.losses.all_states.links import chain, state_scales
from jaxfit.losses.all_states.path_parts import clamped_states, model_at, values_and_slopes
from jaxfit.losses.all_states.segments import Segments, segment_residuals
from jaxfit.losses.problem import Problem, Recordings
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.objective import Linearization, Point

# `linearize` returns a dense matrix of this order at most.
MAX_DENSE = 4000
# In mV: how far the electrode's voltage may lie from its first guess.
_ELECTRODE_REACH = 10.0
# A gate's whole range counts as much as that of the voltage.
_MV_PER_GATE = 100.0


def multiple_shooting_loss(
    model: Neuron, recordings: Recordings, segment: int = 100, weight: float = 1.0
) -> "MultipleShootingLoss":
    """Multiple shooting: every `segment` steps, the model starts afresh from a free state.

    The gaps between segments are penalised: `weight` (ms²) times their mean square, in (mV/ms)².
    Minimize again with a larger weight to close them further; points carry over.
    """
    if not 0 < weight < math.inf:
        raise InputError(f"The weight of the gaps is {weight}; give a positive number, such as 1.")
    return MultipleShootingLoss(Problem(model, recordings), Segments(segment), float(weight))


class MultipleShootingLoss:
    """In mV². Call it under `jax.grad`, `jax.vmap` or `jax.jit`.

    A point lies in the unit box: it holds the free parameters, in the order of `names`, and then
    the state at each end of a segment.
    """

    def __init__(self, problem: Problem, form: Segments, weight: float):
        self._problem, self._form = problem, form
        self._weights = weight * state_scales(problem.equations, _MV_PER_GATE) ** 2
        self._segments = problem.whole()
        self._links, _ = chain(self._segments, form.steps)
        self._total_weight = float(self._links.weight.sum())
        self.names = [problem.equations.names[index] for index in problem.space.free]
        self._centre = self._clamped(np.full(len(self.names), 0.5))
        reach = problem.space.reach[:-1]
        self._span = 2 * np.where(reach > 0, reach, _ELECTRODE_REACH)

    def __call__(self, point: Point) -> Array:
        values, _, windows = self._decode(point)
        model = self._problem.equations, self._problem.signals, values
        residuals = segment_residuals(*model, windows, self._links, self._weights)
        return jnp.sum(residuals**2) / self._total_weight

    def start(self, model: Neuron | None = None) -> np.ndarray:
        """The middle of the bounds or `model`'s values, with the states that follow the data."""
        places = self._problem.loss(self._segments).start(model)[: len(self.names)]
        offsets = (self._clamped(places) - self._centre) / self._span
        return np.r_[places, np.clip(0.5 + offsets.ravel(), 1e-6, 1 - 1e-6)]

    def model_at(self, point: Point) -> Neuron:
        return model_at(self._problem, point)

    def linearize(self, point: Point) -> Linearization:
        """The cost and its derivatives, with the curvature as one dense matrix."""
        if np.size(point) > MAX_DENSE:
            raise InputError(
                f"Gauss-Newton takes up to {MAX_DENSE:,} unknowns of this loss, and it has "
                f"{np.size(point):,}. Use longer segments, another optimizer, or "
                'fit(..., method="multiple-shooting"), whose cost is linear in the segments.'
            )
        values, slopes, windows = self._decode(point)
        model = self._problem.equations, self._problem.signals, values, slopes
        rows = self._form.rows(*model, np.asarray(windows), self._links, self._weights)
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

    def _decode(self, point: Point) -> tuple[Array, Array, Array]:
        point, n_free = jnp.asarray(point), len(self.names)
        states = self._centre + self._span * (point[n_free:].reshape(self._centre.shape) - 0.5)
        windows = jnp.stack([states[:-1], states[1:]], axis=1)
        values, slopes = values_and_slopes(self._problem.space, point[:n_free])
        return values, slopes, windows
