"""The unit box in which optimizers move.

A point lists the free parameters, each scaled so that its bounds are 0 and 1, and then the local
unknowns of each segment: the offsets of its initial state, and its drift current.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfit.models.equations import Equations
from jaxfit.models.neuron import Neuron

# How far an initial value may lie from the settled one, in mV, in uM and as a probability.
_REACH = {"voltage": 10.0, "calcium": 1.0, "occupancy": 1.0, "electrode": 0.0}


class Space(NamedTuple):
    # Every parameter's value, and which of them are free.
    values: np.ndarray
    free: np.ndarray
    # Of the free ones; `low` and `span` are logarithms where `log` is set.
    low: np.ndarray
    span: np.ndarray
    log: np.ndarray
    # Each local unknown runs from minus this to plus this.
    reach: np.ndarray

    @classmethod
    def of(cls, model: Neuron, equations: Equations, drift: float = 0.0) -> "Space":
        """`drift` is the largest constant current, in mV/ms, that a segment may add."""
        parameters = list(model.parameters.values())
        free = [one for one in parameters if one.free]
        log = np.array([one.scale == "log" for one in free], dtype=bool)
        bounds = np.array([one.bounds for one in free], dtype=float).reshape(-1, 2)
        bounds[log] = np.log(bounds[log])
        core = [_REACH[name.rpartition("_")[2]] for name in equations.core_names]
        return cls(
            values=np.array([one.value for one in parameters], dtype=float),
            free=np.flatnonzero([one.free for one in parameters]),
            low=bounds[:, 0],
            span=bounds[:, 1] - bounds[:, 0],
            log=log,
            reach=np.array([*core, *[1.0] * len(equations.distinct_gates), drift]),
        )

    def locate(self, values: ArrayLike) -> np.ndarray:
        """The box coordinates of the free ones among all parameter values."""
        free = np.array(values, dtype=float)[self.free]
        free[self.log] = np.log(np.maximum(free[self.log], 1e-300))
        return (free - self.low) / self.span

    def free_values(self, point: ArrayLike) -> np.ndarray:
        """The inverse of `locate`. It works on the host, so that nothing is compiled for it."""
        values = self.low + self.span * np.clip(np.asarray(point)[: len(self.free)], 0, 1)
        values[self.log] = np.exp(values[self.log])
        return values

    def centre(self, segments: int) -> np.ndarray:
        return np.full(len(self.free) + segments * len(self.reach), 0.5)


@jax.jit
def decode(
    space: Space, point: Float[ArrayLike, " unknowns"]
) -> tuple[Float[Array, " parameters"], tuple[Array, ...]]:
    """Every parameter's value, and each segment's local unknowns."""
    point = jnp.asarray(point)
    point = jnp.where((point >= 0) & (point <= 1), point, jnp.clip(point, 0, 1))
    scaled = space.low + space.span * point[: len(space.free)]
    free = jnp.where(space.log, jnp.exp(jnp.where(space.log, scaled, 0.0)), scaled)
    local = space.reach * (2 * point[len(space.free) :].reshape(-1, len(space.reach)) - 1)
    return jnp.asarray(space.values).at[space.free].set(free), tuple(local)


@jax.jit
def values_and_slopes(space: Space, point: ArrayLike) -> tuple[Array, Array]:
    """Every parameter's value, and its derivative by the free ones' places in the unit box."""
    values, _ = decode(space, point)
    slopes = space.span * jnp.where(space.log, values[space.free], 1.0)
    return values, (jnp.arange(len(values))[:, None] == space.free) * slopes
