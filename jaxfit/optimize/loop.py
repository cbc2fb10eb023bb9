"""The one loop that minimizes a loss, with Gauss-Newton or any other optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import ArrayLike

from jaxfit._batching import batching, together
from jaxfit._compile import compiled
from jaxfit.errors import InputError
from jaxfit.optimize.first_order import chosen_optimizer, framed
from jaxfit.optimize.gauss_newton import GaussNewton
from jaxfit.optimize.objective import (
    EDGE,
    LeastSquares,
    Linearization,
    Point,
    objective,
    quadratic_model,
)


class Descent(NamedTuple):
    """The best point found. `value` is log(cost) plus the barrier."""

    point: np.ndarray
    cost: float
    value: float
    steps: int
    converged: bool


class Walk(NamedTuple):
    """A descent under way."""

    barrier: Any
    tolerance: Any
    trial: Any
    optimizer: Any
    # Of the best point so far.
    point: Any
    cost: Any
    value: Any
    converged: Any
    done: Any


def minimize(
    loss: LeastSquares,
    start: Point,
    optimizer: optax.GradientTransformation | str | None = None,
    *,
    steps: int = 100,
    tolerance: float = 1e-4,
    barrier: ArrayLike = 0.0,
    on_step: Callable[[Descent], bool | None] | None = None,
) -> Descent:
    """Minimize log(loss) within the unit box.

    Where the loss gives its curvature, as all but multiple shooting do, an optax optimizer sees
    coordinates whitened by it, so that the usual learning rates suit any model. What is left to
    gain is then the gain of a Gauss-Newton step within the bounds. Otherwise it is the larger of
    the last 20 steps' gain and that of a step down the gradient.

    An optimizer that stops gaining starts afresh from the best point, its schedule too, with steps
    a third as long. One that merely crawls is not called converged.

    Args:
        loss: A function of a point, such as `rpda_loss` gives. Gauss-Newton needs its `linearize`.
        start: A point in the unit box, such as `loss.start()`.
        optimizer: Any optax optimizer, or "adam" or "lbfgs". The default is `gauss_newton()`.
        steps: The most steps to take.
        tolerance: It has converged when less than this share of the cost is left to gain.
        barrier: The weight of a log barrier that keeps unknowns off the bounds: one for all, or
            one each. It acts in proportion to the cost, and so vanishes from an exact fit.
        on_step: Sees the best point after each step, and stops the descent by returning True.

    Returns:
        The best `point` found, its `cost` in the loss's unit, the `steps` taken, and whether the
        descent `converged`.
    """
    method, step = _method_and_step(loss, chosen_optimizer(optimizer))
    walk = walk_from(method, start, barrier, tolerance)
    best = Descent(walk.point, np.inf, np.inf, 0, False)
    for count in range(1, steps + 1):
        walk = step(walk)
        point, cost, value, converged = (np.array(field) for field in walk[4:8])
        best = Descent(point, float(cost), float(value), count, bool(converged))
        if (on_step is not None and on_step(best)) or walk.done:
            break
    return best


def walk_from(optimizer: Any, start: Point, barrier: ArrayLike, tolerance: float) -> Walk:
    point = np.clip(np.asarray(start, dtype=float), EDGE, 1 - EDGE)
    weights = np.broadcast_to(np.asarray(barrier, dtype=float), point.shape)
    never, state = np.float64(np.inf), optimizer.init(point)
    rule = weights, np.float64(tolerance)
    return Walk(*rule, point, state, point, never, never, np.False_, np.False_)


def _method_and_step(loss: Any, optimizer: Any) -> tuple[Any, Callable[[Walk], Walk]]:
    """The optimizer as the loop runs it, and one step of it by the quickest way to the loss."""
    second_order = isinstance(optimizer, GaussNewton)
    if second_order and not hasattr(loss, "linearize"):
        raise InputError(
            "Gauss-Newton needs a loss with a linearize method, and this one has none. "
            'Give another optimizer, such as "lbfgs".'
        )
    # A lone Gauss-Newton descent is spared the work of laying out the arrays.
    arrays = getattr(loss, "arrays", None) if batching() or not second_order else None
    curved = hasattr(arrays, "linearize")
    method = optimizer if second_order else framed(optimizer, curved)
    if batching() and curved:
        return method, lambda walk: together(whole_step, (method.update,), arrays, walk)
    if second_order or curved:
        # The loss's own `linearize` compiles once for data of any length, and uses every core.
        searched = None if second_order else jax.device_put(arrays)
        return method, lambda walk: _advance(
            method.update, searched, walk, loss.linearize(np.asarray(walk.trial))
        )
    if arrays is None:
        arrays = jax.tree_util.Partial(lambda point: loss(point))
    return method, lambda walk: whole_step(method.update, arrays, walk)


@compiled("update")
def whole_step(update: Callable[..., Any], arrays: Any, walk: Walk) -> Walk:
    """Integrate, differentiate, judge the last step and propose the next, all on the device."""
    if hasattr(arrays, "linearize"):
        return _advance(update, arrays, walk, arrays.linearize(walk.trial))
    cost, gradient = jax.value_and_grad(lambda point: arrays(point))(walk.trial)
    return _advance(update, arrays, walk, Linearization(cost, gradient, None))


@compiled("update")
def _advance(update: Callable[..., Any], arrays: Any, walk: Walk, linear: Linearization) -> Walk:
    """`linear` belongs to the trial point. Only a line search calls `arrays`."""
    value, gradient, curvature = quadratic_model(linear, walk.trial, walk.barrier)
    move, state = update(
        gradient,
        walk.optimizer,
        walk.trial,
        value=value,
        curvature=curvature,
        value_fn=lambda point: objective(arrays(point), point, walk.barrier),
    )
    converged, stuck = state.verdict(walk.tolerance)
    better = value < walk.value
    return walk._replace(
        trial=jnp.clip(walk.trial + move, EDGE, 1 - EDGE),
        optimizer=state,
        point=jnp.where(better, walk.trial, walk.point),
        cost=jnp.where(better, linear.cost, walk.cost),
        value=jnp.where(better, value, walk.value),
        converged=converged,
        done=converged | stuck,
    )
