"""Any optax optimizer, kept within the unit box and told when it has converged.

The optimizer works in a *frame* about the best point. Its coordinates have no bounds, and are
folded back into the box. Where the loss gives its curvature they are also whitened, and scaled so
that the minimum lies about 0.1 away, which suits the usual learning rates. When the frame goes
stale the optimizer starts afresh in a new one; when it stops gaining, in a smaller one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxfit.errors import InputError, unknown_name
from jaxfit.optimize.gauss_newton import bounded_step, gauss_newton

NAMED = {"gauss-newton": gauss_newton, "adam": lambda: optax.adam(0.02), "lbfgs": optax.lbfgs}
# Of the objective in a whitened frame, where the gain that is left counts as 1.
_CURVATURE = 100.0
# No direction is taken to be flatter than this, or it would promise gains without end.
_FLATTEST = 0.1
# A point this close to the minimum, in the unit box, has arrived, even if the data are exact.
_ARRIVED = 1e-8
# A frame is stale when the gain that is left, or the cost, has fallen by this factor.
_STALE = 30.0
# Steps without a gain after which a frame shrinks; and with one after which it grows back.
_PATIENCE, _SHRINKING, _SMALLEST = 10, 3.0, 1e-9
# Without curvature, the steps over which the gain is measured.
_WINDOW = 20
# The length over which each fold is rounded, so that a minimum on a bound is a smooth one.
_ROUNDING = 0.02


def _fold(unfolded: Array) -> Array:
    """A triangle wave between 0 and 1, of slope ±1 except in its parabolic corners."""
    half = (1 + _ROUNDING) / 2
    rising = jnp.abs((unfolded + 2 * half) % (4 * half) - 2 * half)
    near = jnp.where(rising < half, rising, 2 * half - rising)
    inside = jnp.where(near < _ROUNDING, near**2 / (2 * _ROUNDING), near - _ROUNDING / 2)
    return jnp.where(rising < half, inside, 1 - inside)


def _unfold(point: Array) -> Array:
    inside = jnp.minimum(point, 1 - point)
    cornered = inside < _ROUNDING / 2
    near = jnp.where(cornered, jnp.sqrt(2 * _ROUNDING * inside), inside + _ROUNDING / 2)
    return jnp.where(point < 0.5, near, 1 + _ROUNDING - near)


class Frame(NamedTuple):
    origin: Array
    # A matrix, or one number where there is no curvature.
    axes: Array
    # The objective at the origin, and its unit.
    value: Array
    unit: Array

    def along(self, vector: Array) -> Array:
        return self.axes @ vector if self.axes.ndim else self.axes * vector

    def point(self, place: Array) -> Array:
        return _fold(self.origin + self.along(place))


class Sample(NamedTuple):
    """The objective at one point, with its derivatives by the unfolded coordinates."""

    unfolded: Array
    value: Array
    slope: Array
    bend: Any


class FirstOrderState(NamedTuple):
    best: Sample
    last: Sample
    # How much lower the objective could still go, as far as is known.
    promise: Array
    # The best value at each of the last steps, oldest first.
    record: Array
    # Steps in a row that gained or, if negative, that did not.
    streak: Array
    size: Array
    frame: Frame
    place: Array
    inner: Any

    def verdict(self, tolerance: Any) -> tuple[Array, Array]:
        """Whether the descent has converged, and whether it cannot go on."""
        return self.promise < tolerance, (self.size < _SMALLEST) | ~jnp.isfinite(self.best.value)


@functools.cache
def _by_name(name: str) -> Any:
    # One object for each name, so that all fits share its compiled steps.
    return NAMED[name]()


def chosen_optimizer(optimizer: Any) -> optax.GradientTransformation:
    """From an optax optimizer or its name. None is Gauss-Newton."""
    optimizer = "gauss-newton" if optimizer is None else optimizer
    if isinstance(optimizer, str):
        if optimizer.lower() not in NAMED:
            raise unknown_name("optimizer", optimizer, NAMED)
        return _by_name(optimizer.lower())
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"The optimizer is {optimizer!r:.60}; give one of optax, such as optax.adam(0.02), "
            f"or a name: {', '.join(NAMED)}."
        )
    return optimizer


@functools.lru_cache(maxsize=16)
def framed(
    optimizer: optax.GradientTransformation, curved: bool
) -> optax.GradientTransformationExtraArgs:
    """`update` takes `value`, `value_fn`, and a `curvature` that is None unless `curved`."""
    inner = optax.with_extra_args_support(optimizer)

    def init(point: Any) -> FirstOrderState:
        zero, one, never = jnp.zeros(len(point)), jnp.ones(()), jnp.full((), jnp.inf, float)
        unseen = Sample(zero, never, zero, jnp.diag(zero) if curved else None)
        frame = Frame(zero, jnp.diag(zero) if curved else one, never, one)
        record, streak = jnp.full(_WINDOW, never), jnp.zeros((), int)
        state = FirstOrderState(
            unseen, unseen, never, record, streak, one, frame, zero, inner.init(zero)
        )
        # Weak types would make the second step compile again.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def update(
        gradient: Any,
        state: Any,
        point: Any = None,
        *,
        value: Any,
        curvature: Any,
        value_fn: Callable[[Array], Array],
    ) -> tuple[Array, FirstOrderState]:
        unfolded = state.frame.origin + state.frame.along(state.place)
        unfolded = jnp.where(jnp.isfinite(state.best.value), unfolded, _unfold(point))
        chain = jax.grad(lambda at: _fold(at).sum())(unfolded)
        bend = None if curvature is None else curvature * jnp.outer(chain, chain)
        here = Sample(unfolded, value, chain * gradient, bend)
        state, restart = _judged(state, here, point, gradient, curvature)

        fresh = (_frame_at(state), 0 * unfolded, inner.init(0 * unfolded), state.best)
        going_on = (state.frame, state.place, state.inner, here)
        frame, place, memory, here = _where(restart, fresh, going_on)
        slope = frame.along(here.slope) / frame.unit
        move, memory = inner.update(
            slope,
            memory,
            place,
            value=(here.value - frame.value) / frame.unit,
            grad=slope,
            value_fn=lambda at: (value_fn(frame.point(at)) - frame.value) / frame.unit,
        )
        place += move
        state = state._replace(last=here, frame=frame, place=place, inner=memory)
        return frame.point(place) - point, state

    return optax.GradientTransformationExtraArgs(init, update)


def _judged(
    state: FirstOrderState, here: Sample, point: Array, gradient: Array, curvature: Any
) -> tuple[FirstOrderState, Array]:
    """Take in a new sample, and say whether to start afresh from the best."""
    usable = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(here)))
    better = usable & (here.value < state.best.value)
    best = _where(better, here, state.best)
    if curvature is None:
        promise = jnp.maximum(state.record[0] - best.value, _secant_gain(best, here, state.last))
    else:
        promise = jnp.where(better, _newton_gain(point, gradient, curvature), state.promise)

    streak = jnp.where(better, jnp.maximum(state.streak, 0) + 1, jnp.minimum(state.streak, 0) - 1)
    # Without whitening, an optimizer needs steps in proportion to the unknowns to find its way.
    patience = max(_PATIENCE, len(point) if curvature is None else 0)
    shrink = ~usable | (streak <= -patience)
    grow = (state.size < 1) & (streak >= 2 * _PATIENCE)
    restart = shrink | grow | ~jnp.isfinite(state.best.value)
    if curvature is not None:
        # A cost that has doubled has met something that the curvature does not show.
        shrink |= here.value > best.value + jnp.log(2)
        fallen = best.value < state.frame.value - jnp.log(_STALE)
        restart |= shrink | fallen | (promise < state.frame.unit / _STALE)
    return state._replace(
        best=best,
        promise=promise,
        record=jnp.append(state.record[1:], best.value),
        streak=jnp.where(restart, 0, streak),
        size=state.size * jnp.select([shrink, grow], [1 / _SHRINKING, _SHRINKING], 1.0),
    ), restart


def _newton_gain(point: Array, gradient: Array, curvature: Array) -> Array:
    """What a Gauss-Newton step within the box would gain."""
    matrix = curvature + _FLATTEST * jnp.eye(len(point))
    step = bounded_step(point, gradient, matrix)
    gain = jnp.abs(step @ (gradient + matrix @ step / 2))
    # The step is all zeros also when the solve has failed.
    arrived = jnp.abs(step).max() < _ARRIVED
    return jnp.where(arrived & step.any(), 0.0, jnp.where(arrived, gradient @ gradient, gain))


def _secant_gain(best: Sample, here: Sample, last: Sample) -> Array:
    """What a step down the best point's gradient would gain, at the last step's curvature."""
    step = here.unfolded - last.unfolded
    bend = jnp.nan_to_num(step @ (here.slope - last.slope) / (step @ step), posinf=0.0)
    return best.slope @ best.slope / (2 * jnp.maximum(bend, _FLATTEST))


def _frame_at(state: FirstOrderState) -> Frame:
    unfolded, value, _, bend = state.best
    if bend is None:
        return Frame(unfolded, state.size, value, jnp.ones(()))
    unit = jnp.clip(state.promise, 1e-14, 1.0)
    bends, directions = jnp.linalg.eigh(bend / (unit * _CURVATURE))
    axes = (directions / jnp.sqrt(1 + jnp.maximum(bends, 0))) @ directions.T
    return Frame(unfolded, state.size * axes, value, unit)


def _where(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
