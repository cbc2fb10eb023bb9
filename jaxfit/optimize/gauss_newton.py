"""Damped Gauss-Newton steps inside the unit box, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

# A step covers at most this share of the distance to a bound.
_TOWARDS_BOUND = 0.9
# A descent has stalled when this many improvements together gain less than as many tolerances.
_WINDOW = 5


class Daring(NamedTuple):
    """How often a step that did not help is corrected, and the most that success eases damping."""

    corrections: int = 2
    easing: float = 4.0


class GaussNewtonState(NamedTuple):
    """The best point seen, the quadratic model there, and what the step from it promised."""

    point: Array
    value: Array
    gradient: Array
    curvature: Array
    damping: Array
    growth: Array
    promise: Array
    # Corrections made since that step, and the value before the last of them.
    corrections: Array
    last_value: Array
    # The last few best values, oldest first.
    record: Array
    # The settings are data, so that all descents share one compiled update, and can be stacked.
    max_step: Array
    stiffness: Array
    daring: Daring

    def verdict(self, tolerance: Any) -> tuple[Array, Array]:
        """Whether the descent has converged, and whether it cannot go on.

        Rejected steps shrink the promise too, so this also ends a descent that cannot move.
        """
        stalled = self.record[0] - self.record[-1] < _WINDOW * tolerance
        usable = jnp.isfinite(self.value)
        return usable & (stalled | (self.promise < tolerance / 100)), ~usable


class GaussNewton(optax.GradientTransformationExtraArgs):
    """Marks an optimizer whose `update` needs `value` and `curvature`."""


def gauss_newton(
    damping: float = 1.0, max_step: float = 0.2, stiffness: ArrayLike = 1.0
) -> GaussNewton:
    """Levenberg-Marquardt for a vector in the unit box.

    Call `update(gradient, state, point, value=..., curvature=...)`. Each call judges the previous
    step by `value`, so one evaluation serves each iteration; `state.point` is the best so far.

    Neuron models have long curved valleys, where a good step along the floor lands on the wall.
    So a step that did not help is first corrected from where it landed, and only then undone and
    tried again with more damping.

    Args:
        damping: What is at first added to the curvature's diagonal.
        max_step: The most that a step moves any coordinate, as a share of its range.
        stiffness: Multiplies the damping: one factor for all coordinates, or one each.

    Returns:
        An optax transformation, for `minimize` or `fit`.
    """
    return levenberg_marquardt(damping, max_step, stiffness, Daring())


def levenberg_marquardt(
    damping: float, max_step: float, stiffness: ArrayLike, daring: Daring
) -> GaussNewton:
    def init(point: Any) -> GaussNewtonState:
        size, never = len(point), np.float64(np.inf)
        fields: dict[str, Any] = {
            "value": never,
            "gradient": np.zeros(size),
            "curvature": np.zeros((size, size)),
            "damping": np.float64(damping),
            "growth": np.float64(2),
            "promise": never,
            "corrections": np.int64(0),
            "last_value": never,
            "record": np.full(_WINDOW + 1, never),
            "max_step": np.float64(max_step),
            "stiffness": stiffness * np.ones(size),
            "daring": jax.tree.map(np.float64, daring),
        }
        return GaussNewtonState(point, **fields)

    return GaussNewton(init, _update)


def _update(
    gradient: Any, state: Any, point: Any = None, *, value: Any, curvature: Any, **_: Any
) -> tuple[Array, GaussNewtonState]:
    return _next_step(state, point, value, gradient, curvature)


@jax.jit
def _next_step(
    state: GaussNewtonState, point: Array, value: Array, gradient: Array, curvature: Array
) -> tuple[Array, GaussNewtonState]:
    max_step, stiffness, daring = state.max_step, state.stiffness, state.daring
    usable = jnp.isfinite(value + gradient.sum() + curvature.sum())
    better = usable & (value < state.value)
    # Correct again only if the last correction closed most of the gap.
    closing = (state.corrections == 0) | (
        value - state.value < (state.last_value - state.value) / 3
    )
    correct = usable & ~better & closing & (state.corrections < daring.corrections)

    # Nielsen's rule: the better a step kept its promise, the less the next is damped.
    kept = jnp.where(jnp.isfinite(state.value), (state.value - value) / state.promise, 0.5)
    easing = jnp.maximum(1 / daring.easing, 1 - (2 * jnp.minimum(kept, 1) - 1) ** 3)
    damping = state.damping * jnp.select([better, correct], [easing, 1.0], state.growth)
    damping = jnp.clip(damping, 1e-9, 1e18)

    def choose(take_new: Array) -> tuple[Array, ...]:
        new = (point, value, gradient, curvature)
        return jax.tree.map(lambda a, b: jnp.where(take_new, a, b), new, tuple(state[:4]))

    origin, _, slope, bend = choose(better | correct)
    ridge = damping * (1 + 9 * correct) * stiffness * jnp.eye(len(point))
    step = bounded_step(origin, slope, bend + ridge)
    longest = jnp.max(jnp.abs(step))
    # A step that had to be shortened would otherwise be proposed again after a rejection.
    damping *= jnp.where(correct, 1.0, jnp.clip(longest / max_step, 1, 3))
    step *= jnp.minimum(1, max_step / jnp.maximum(longest, 1e-300))
    promise = jnp.maximum(jnp.abs(step @ (slope + bend @ step / 2)), 1e-300)
    best = choose(better)
    return (
        origin + step - point,
        state._replace(
            point=best[0],
            value=best[1],
            gradient=best[2],
            curvature=best[3],
            damping=damping,
            growth=jnp.select([better, correct], [3.0, state.growth], 2 * state.growth),
            promise=jnp.where(correct, state.promise, promise),
            corrections=jnp.where(correct, state.corrections + 1, 0),
            last_value=value,
            record=jnp.where(better, jnp.append(state.record[1:], value), state.record),
        ),
    )


def bounded_step(point: Array, gradient: Array, matrix: Array) -> Array:
    """Solve, pin the coordinates that would cross a bound, and solve again for the others."""
    low, high = -_TOWARDS_BOUND * point, _TOWARDS_BOUND * (1 - point)

    def solve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, pinned, _, count = carry
        loose = ~pinned
        reduced = jnp.where(loose[:, None] & loose, matrix, jnp.eye(len(point)))
        right = jnp.where(loose, -gradient - matrix @ (pinned * step), step)
        step = jnp.nan_to_num(jax.scipy.linalg.solve(reduced, right, assume_a="pos"))
        crossing = loose & ((step < low) | (step > high))
        return jnp.clip(step, low, high), pinned | crossing, crossing.any(), count + 1

    start = jnp.zeros_like(point), jnp.zeros(len(point), bool), jnp.array(True), jnp.array(0)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[3] < 4), solve, start)[0]
