"""Damped Gauss-Newton steps inside the unit box, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

# A step covers at most this share of the distance to a bound.
_TOWARDS_BOUND = 0.9


class GaussNewtonState(NamedTuple):
    """The best point seen, the quadratic model there, and what the pending step promises."""

    point: Array
    value: Array
    gradient: Array
    curvature: Array
    damping: Array
    growth: Array
    promise: Array


class GaussNewton(optax.GradientTransformationExtraArgs):
    """Marks an optimizer whose `update` needs `value` and `curvature`."""


def gauss_newton(damping: float = 1.0, max_step: float = 0.2) -> GaussNewton:
    """Levenberg-Marquardt for a vector in the unit box.

    Call `update(gradient, state, point, value=..., curvature=...)`. Each call judges the previous
    step by `value`: a step that did not help is undone and tried again with more damping. So one
    evaluation serves each iteration, and `state.point` is always the best point so far.
    """

    def init(point: Any) -> GaussNewtonState:
        return _initial_state(point, damping)

    def update(
        gradient: Any, state: Any, point: Any = None, *, value: Any, curvature: Any, **_: Any
    ) -> tuple[Array, GaussNewtonState]:
        return _update(state, point, value, gradient, curvature, max_step)

    return GaussNewton(init, update)


@jax.jit
def _initial_state(point: Array, damping: float) -> GaussNewtonState:
    value, start, growth, promise = jnp.array([jnp.inf, damping, 2.0, jnp.inf])
    zero = jnp.zeros_like(point)
    return GaussNewtonState(point, value, zero, jnp.diag(zero), start, growth, promise)


@jax.jit
def _update(
    state: GaussNewtonState,
    point: Array,
    value: Array,
    gradient: Array,
    curvature: Array,
    max_step: float,
) -> tuple[Array, GaussNewtonState]:
    better = (value < state.value) & jnp.isfinite(gradient.sum() + curvature.sum())
    # Nielsen's rule: the better a step kept its promise, the less the next is damped.
    kept = jnp.where(jnp.isfinite(state.value), (state.value - value) / state.promise, 0.5)
    easing = jnp.maximum(1 / 4, 1 - (2 * jnp.minimum(kept, 1) - 1) ** 3)
    damping = jnp.clip(state.damping * jnp.where(better, easing, state.growth), 1e-9, 1e18)
    best, value, gradient, curvature = jax.tree.map(
        lambda new, old: jnp.where(better, new, old), (point, value, gradient, curvature), state[:4]
    )
    step = _bounded_step(best, gradient, curvature + damping * jnp.eye(len(best)))
    longest = jnp.max(jnp.abs(step))
    # A step that had to be shortened would otherwise be proposed again after a rejection.
    damping *= jnp.clip(longest / max_step, 1, 3)
    step *= jnp.minimum(1, max_step / jnp.maximum(longest, 1e-300))
    promise = -step @ (gradient + curvature @ step / 2)
    growth = jnp.where(better, 3.0, 2 * state.growth)
    return best + step - point, GaussNewtonState(
        best, value, gradient, curvature, damping, growth, jnp.maximum(jnp.abs(promise), 1e-300)
    )


def _bounded_step(point: Array, gradient: Array, matrix: Array) -> Array:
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
