"""The one loop that minimizes a loss, with Gauss-Newton or any other optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jaxfit.optimize.gauss_newton import GaussNewton, gauss_newton
from jaxfit.optimize.objective import Linearization, Point

# Costs below this, in the loss's unit, are rounding error.
_COST_FLOOR = 1e-16
EDGE = 1e-12
# A descent has stalled when this many improvements together gain less than as many tolerances.
_WINDOW = 5


class LeastSquares(Protocol):
    def __call__(self, point: Point) -> Array: ...

    def linearize(self, point: Point) -> Linearization: ...


class Descent(NamedTuple):
    """The best point found. `value` is log(cost) plus the barrier."""

    point: np.ndarray
    cost: float
    value: float
    steps: int
    converged: bool


def minimize(
    loss: LeastSquares,
    start: Point,
    optimizer: optax.GradientTransformation | None = None,
    *,
    steps: int = 100,
    tolerance: float = 1e-4,
    barrier: ArrayLike = 0.0,
    on_step: Callable[[Descent], bool | None] | None = None,
) -> Descent:
    """Minimize log(loss) within the unit box, by `gauss_newton()` unless told otherwise.

    The logarithm makes `tolerance` relative, and lets a log barrier of weight `barrier` keep
    unknowns off the bounds in proportion to the cost, so that it vanishes from an exact fit.
    `on_step` sees the best point after each step, and stops the descent by returning True.
    """
    optimizer = gauss_newton() if optimizer is None else optimizer
    point = np.clip(np.asarray(start, dtype=float), EDGE, 1 - EDGE)
    weights = np.broadcast_to(np.asarray(barrier, dtype=float), point.shape)
    second_order = isinstance(optimizer, GaussNewton)
    iterate = (_gauss_newton_iteration if second_order else _gradient_iteration)(
        loss, optax.with_extra_args_support(optimizer), weights
    )
    state = optimizer.init(point)
    best = Descent(point, np.inf, np.inf, 0, False)
    record = no_record()
    for count in range(1, steps + 1):
        cost, value, update, state = iterate(point, state)
        if float(value) < best.value:
            best = Descent(point, float(cost), float(value), count, False)
            record = np.append(record[1:], best.value)
        usable = np.isfinite(best.value)
        settled = usable and second_order and has_settled(record, float(state.promise), tolerance)
        best = best._replace(steps=count, converged=bool(settled and np.isfinite(state.value)))
        if (on_step is not None and on_step(best)) or settled or not usable:
            break
        point = np.clip(point + np.asarray(update), EDGE, 1 - EDGE)
    return best


def no_record() -> np.ndarray:
    """The last few best values, oldest first, before there are any."""
    return np.full(_WINDOW + 1, np.inf)


def has_settled(record: Any, promise: Any, tolerance: Any) -> Any:
    """Rejected steps shrink the promise too, so this also ends a descent that cannot move."""
    return (record[0] - record[-1] < _WINDOW * tolerance) | (promise < tolerance / 100)


def _objective(cost: Array, point: Array, weights: Array) -> Array:
    inside = jnp.clip(point, EDGE, 1 - EDGE)
    return jnp.log(cost + _COST_FLOOR) - weights @ jnp.log(4 * inside * (1 - inside))


@jax.jit
def quadratic_model(linear: Linearization, point: Array, weights: Array) -> Linearization:
    scale = 1 / (linear.cost + _COST_FLOOR)
    return Linearization(
        _objective(linear.cost, point, weights),
        scale * linear.gradient + weights * (1 / (1 - point) - 1 / point),
        scale * linear.curvature + jnp.diag(weights * (1 / (1 - point) ** 2 + 1 / point**2)),
    )


def _gauss_newton_iteration(loss: LeastSquares, optimizer: Any, weights: Any) -> Callable:
    def iterate(point: Array, state: Any) -> tuple:
        linear = loss.linearize(point)
        value, gradient, curvature = quadratic_model(linear, point, weights)
        update = optimizer.update(gradient, state, point, value=value, curvature=curvature)
        return linear.cost, value, *update

    return iterate


def _gradient_iteration(loss: LeastSquares, optimizer: Any, weights: Any) -> Callable:
    def evaluate(point: Array) -> tuple[Array, Array]:
        cost = loss(point)
        return _objective(cost, point, weights), cost

    @jax.jit
    def iterate(point: Array, state: Any) -> tuple:
        (value, cost), gradient = jax.value_and_grad(evaluate, has_aux=True)(point)
        extras = {"value": value, "grad": gradient, "value_fn": lambda at: evaluate(at)[0]}
        return cost, value, *optimizer.update(gradient, state, point, **extras)

    return iterate
