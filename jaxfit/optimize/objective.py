"""What the optimizers ask of a loss, and what they make of it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Point = Float[ArrayLike, " unknowns"]
# Points keep this far inside the unit box.
EDGE = 1e-12
# Costs below this, in the loss's unit, are rounding error.
_COST_FLOOR = 1e-16


class Linearization(NamedTuple):
    """A cost, with its gradient and Gauss-Newton curvature in the unit box."""

    cost: Array
    gradient: Array
    # None where only the gradient is known.
    curvature: Any


class LeastSquares(Protocol):
    """Gauss-Newton needs `linearize`, which may do its work on the host. Others need the call.

    A loss may also offer `arrays`: a pytree that is called in the same way, and that may have a
    `linearize` too. Being an argument of the compiled step, it lets losses share that, and `vmap`.
    """

    def __call__(self, point: Point) -> Array: ...

    def linearize(self, point: Point) -> Linearization: ...


def objective(cost: Array, point: Point, barrier: Point) -> Array:
    """log(cost), plus a log barrier with one weight for each unknown."""
    inside = jnp.clip(point, EDGE, 1 - EDGE)
    return jnp.log(cost + _COST_FLOOR) - barrier @ jnp.log(4 * inside * (1 - inside))


def quadratic_model(linear: Linearization, point: Point, barrier: Point) -> Linearization:
    """Of the objective, from that of the cost."""
    point, scale = jnp.asarray(point), 1 / (linear.cost + _COST_FLOOR)
    walls = jnp.diag(barrier * (1 / (1 - point) ** 2 + 1 / point**2))
    return Linearization(
        objective(linear.cost, point, barrier),
        scale * linear.gradient + barrier * (1 / (1 - point) - 1 / point),
        None if linear.curvature is None else scale * linear.curvature + walls,
    )
