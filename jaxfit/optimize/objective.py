"""What the optimizers ask of a loss."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Float

Point = Float[ArrayLike, " unknowns"]


class Linearization(NamedTuple):
    """A cost, with its gradient and Gauss-Newton curvature in the unit box."""

    cost: Array
    gradient: Array
    curvature: Array
