"""The miss between a model's current and a voltage clamp's, as a function on the unit box."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.losses.base import ModelLoss
from jaxfit.losses.voltage_clamp.mesh import Mesh, mesh_of
from jaxfit.models.equations import Equations, State
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space, decode
from jaxfit.recordings import Recording
from jaxfit.simulation import clamp
from jaxfit.simulation.rollout import blocks_of

# Members of a population that one call evaluates.
_BATCH = 32


class ClampLoss(ModelLoss):
    """The mean square miss over the data's own mean square, so that its size has no unit.

    Each sweep starts at the steady state for its holding level. With `binned`, the data are the
    means of bins: many times faster, and nearly the same minimum.
    """

    def __init__(self, model: Neuron, recordings: Sequence[Recording], binned: bool = False):
        self.model = model
        self.equations = Equations(model, recordings[0].current_unit)
        self.space = Space.of(model, self.equations)
        self.mesh = mesh_of(self.equations, [s for one in recordings for s in one.sweeps], binned)
        self._energy = max(float(self.mesh.weight @ self.mesh.current**2), 1e-300)
        self._blocks, self._space = jax.device_put((blocks_of(self.mesh, clamp.BLOCK), self.space))

    def __call__(self, point: Point) -> Array:
        state = clamp.blank_state(self.equations)
        miss = _miss(self.equations, self._space, point, state, self.mesh)[1]
        return miss @ miss / self._energy

    def rms(self, cost: float) -> float:
        """A cost as the root mean square miss, in the current's unit."""
        return float(np.sqrt(cost * self._energy / self.mesh.weight.sum()))

    def linearize(self, point: Point) -> Linearization:
        return self.linearize_with_misses(point)[0]

    def linearize_with_misses(self, point: Point) -> tuple[Linearization, list[Array]]:
        """The cost and its derivatives, and the weighted misses of each block of nodes."""
        carry, misses, point = self._opening, [], jax.device_put(point)
        for block in self._blocks:
            carry, miss = _accumulate(self.equations, self._space, point, carry, block)
            misses.append(miss)
        cost, gradient, curvature = (np.asarray(part) / self._energy for part in carry[2])
        return Linearization(cost, 2 * gradient, 2 * curvature), misses

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `points`: <model, model> and <model, data>, over <data, data>."""
        padded = np.pad(points, ((0, -len(points) % _BATCH), (0, 0)), "edge")
        blank = State(*(np.tile(part, (_BATCH, 1)) for part in clamp.blank_state(self.equations)))  # type: ignore[arg-type]
        sums = []
        for batch in padded.reshape(-1, _BATCH, points.shape[1]):
            carry = (blank, np.zeros((_BATCH, 2)))
            for block in self._blocks:
                carry = _add_moments(self.equations, self._space, batch, carry, block)
            sums.append(carry[1])
        power, overlap = np.concatenate(sums)[: len(points)].T / self._energy
        return power, overlap

    @functools.cached_property
    def _opening(self) -> Any:
        size, state = len(self.names), clamp.blank_state(self.equations)
        tangents = jax.tree.map(lambda part: np.zeros((size, len(part))), state)
        sums = (np.zeros(()), np.zeros(size), np.zeros((size, size)))
        return jax.device_put((state, tangents, sums))


def _miss(
    equations: Equations, space: Space, point: Point, state: State, mesh: Mesh
) -> tuple[State, Array]:
    end, _, current = clamp.follow(equations, decode(space, point)[0], state, mesh.nodes)
    return end, jnp.sqrt(mesh.weight) * (current - mesh.current)


@compiled()
def _accumulate(
    equations: Equations, space: Space, point: Point, carry: Any, block: Mesh
) -> tuple[Any, Array]:
    state, tangents, (cost, gradient, curvature) = carry

    def push(direction: Array, tangent: State) -> Any:
        run = functools.partial(_miss, equations, space, mesh=block)
        return jax.jvp(run, (point, state), (direction, tangent))

    pushed = jax.vmap(push, out_axes=(None, 0))(jnp.eye(len(space.free)), tangents)
    (state, miss), (tangents, jacobian) = pushed
    sums = (cost + miss @ miss, gradient + jacobian @ miss, curvature + jacobian @ jacobian.T)
    return (state, tangents, sums), miss


@compiled()
def _add_moments(equations: Equations, space: Space, points: Array, carry: Any, block: Mesh) -> Any:
    def member(point: Array, state: State, sums: Array) -> tuple[State, Array]:
        end, _, current = clamp.follow(equations, decode(space, point)[0], state, block.nodes)
        weighted = block.weight * current
        return end, sums + jnp.stack([weighted @ current, weighted @ block.current])

    return jax.vmap(member)(points, *carry)
