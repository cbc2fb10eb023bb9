"""Coordinates that follow the posterior's curved valley exactly, found by Newton's method.

Along its few widest axes a point's coordinate is simply its distance from the optimum. Along each
of the others it is the change in the predicted signal, projected on that axis' own effect. The data
pin those projections however the valley bends, so their posterior is near a standard normal one.
This is randomize-then-optimize (Bardsley et al. 2014), but for the widest axes, where it can fold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._compile import compiled
from jaxfit.methods.bayes.density import Position, mean_and_potential, slopes
from jaxfit.methods.bayes.frame import Frame, information
from jaxfit.methods.bayes.model import NumPyroModel

# An axis is wide if its deviation is more than this, in the unconstrained position.
_WIDE = 0.2
# The most that one of Newton's steps moves a site, and the most steps.
_STRIDE, _MOST_STEPS = 0.3, 30
# In deviations: how near a point must come to the coordinates that were asked for.
_NEAR = 0.05


class ValleyMap(NamedTuple):
    """coordinates = by_mean @ mean(position) + by_position @ position, less that at the centre."""

    centre: Position
    by_mean: Float[Array, "sites observations"]
    by_position: Float[Array, "sites sites"]


class _Place(NamedTuple):
    position: Array
    coordinates: Array
    jacobian: Array
    potential: Array


def wide_axes(frame: Frame) -> int:
    return int(np.sum(np.linalg.norm(frame.axes, axis=0) > _WIDE))


def valley_map(model: NumPyroModel, frame: Frame) -> ValleyMap:
    at, wide = slopes(model, frame.centre), wide_axes(frame)
    weighted = np.asarray(at.by_mean).T * np.asarray(at.precision) ** 2
    by_mean = frame.axes.T @ weighted
    by_position = frame.axes.T @ (information(at) - weighted @ np.asarray(at.by_mean))
    by_mean[:wide], by_position[:wide] = 0.0, np.linalg.inv(frame.axes)[:wide]
    return ValleyMap(*jax.device_put((frame.centre, by_mean, by_position)))


@compiled()
def locate(
    model: NumPyroModel, valley: ValleyMap, wanted: Float[Array, "count sites"]
) -> tuple[Array, Array, Array]:
    """The positions, their own coordinates, and the log posterior density in those coordinates.

    Where no position is found, that is minus infinity.
    """

    def place(position: Array) -> _Place:
        def coordinates(position: Array) -> tuple[Array, tuple[Array, Array]]:
            mean, potential = mean_and_potential(model, position)
            found = valley.by_mean @ mean + valley.by_position @ position
            return found, (found, potential)

        jacobian, (found, potential) = jax.jacfwd(coordinates, has_aux=True)(position)
        return _Place(position, found, jacobian, potential)

    def reach(goal: Array) -> tuple[Array, Array, Array]:
        def far(here: _Place) -> Array:
            return jnp.linalg.norm(centre.coordinates + goal - here.coordinates) > _NEAR

        def step(carry: tuple[_Place, Array, Array]) -> tuple[_Place, Array, Array]:
            """Return to the line towards the goal, and go along it with what stride is left."""
            here, done, count = carry
            astray = centre.coordinates + done * goal - here.coordinates
            back, on = jnp.linalg.solve(here.jacobian, jnp.stack([astray, goal], 1)).T
            length = jnp.abs(back).max()
            further = jnp.clip((_STRIDE - length) / jnp.abs(on).max(), 0, 1 - done)
            move = back * _STRIDE / jnp.maximum(length, _STRIDE) + further * on
            return place(here.position + move), done + further, count + 1

        here, *_ = jax.lax.while_loop(
            lambda carry: far(carry[0]) & (carry[2] < _MOST_STEPS),
            step,
            (centre, jnp.zeros(()), jnp.zeros((), int)),
        )
        density = -here.potential - jnp.linalg.slogdet(here.jacobian)[1]
        density = jnp.where(jnp.isfinite(density) & ~far(here), density, -jnp.inf)
        return here.position, here.coordinates - centre.coordinates, density

    centre = place(valley.centre)
    return jax.lax.map(reach, wanted)
