"""The phase-locked run through one chunk of a mesh.

Each recorded spike ends a *window* of steps. One number, the window's *lateness*, is solved for so
that the model's upstroke passes the recorded one just as the window ends. A lateness u stretches
the window's steps by about exp(u), and where that is not enough it adds a current. The spike
that follows is the model's own, on steps that are anchored to it. A soft ceiling above the data
stops any other spike, and a floor keeps a recorded one from failing. With no lateness, no nudging
and neither of those touched, this is the free run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit._compile import fused
from jaxfit.losses.shooting.trajectory import observe, pulled
from jaxfit.models.equations import Coefficients, Equations, State
from jaxfit.simulation.steps import advance_core, advance_gates

# In mV. What a window still misses by is then simply removed.
_TOLERANCE = 1e-6
_MOST_ATTEMPTS = 40
_LATEST = 8.0
# In mV: the rise over which an upstroke's speed grows e-fold. It only guides the root search,
# as does the lead that counts as a whole spike.
_SHARPNESS, _CLEARLY_EARLY = 2.0, 3.0
# In mV·ms: an excess x over the ceiling is removed at the rate x² / this.
_GIVE = 2.0
# What the ceiling has held back in a window counts this many times towards its being early.
HELD_WEIGHT = 4.0
# In mV for a lateness of 1: what a window may still miss by. It keeps the lateness finite, and its
# root single, where a model cannot be made to fire.
SLACK = 8.0
# NumPy arrays as a plan is laid out, and JAX's in the kernel.
Row = Any


class Plan(NamedTuple):
    """What is laid down for each step, before the model runs."""

    dt: Row
    # Added to the gates' step, to settle them.
    settling: Row
    injected: Row
    target: Row
    ceiling: Row
    floor: Row
    # Per ms: the nudging towards the target.
    gain: Row
    # The share of its window's stretch that the step takes, and its current's scale in mV/ms.
    elasticity: Row
    push: Row
    # One past the last step of its window, or of its stretch between windows, within the chunk.
    end: Row


class Carry(NamedTuple):
    core: Array
    # Half of the last step behind the core.
    gates: Array
    last_dt: Array


class Run(NamedTuple):
    """The state after each step, and the step's miss before any correction."""

    core: Array
    gates: Array
    miss: Array
    lateness: Array


def controlled(plan: Plan, lateness: Array) -> tuple[Array, Array]:
    """A step's length, and its added current in mV/ms."""
    stretch = 1 + plan.elasticity * _stretch(lateness)
    return plan.dt * stretch, plan.push * lateness * (0.15 + 0.3 * lateness**2)


def _stretch(lateness: Array) -> Array:
    """Close to exp(u) - 1 for small u, but steps neither vanish nor grow beyond all accuracy."""
    half = lateness / jnp.sqrt(4 + 2 * lateness**2)
    return 2 * half / (1 - half)


def corrections(plan: Plan, miss: Array, closes: Array) -> tuple[Array, Array]:
    """What is taken off the voltage after a step, and the part that the ceiling held back."""
    voltage = miss + plan.target
    excess = jnp.maximum(voltage - plan.ceiling, 0.0) + jnp.minimum(voltage - plan.floor, 0.0)
    rate = excess * jnp.abs(excess) / (_GIVE + jnp.abs(excess) * plan.dt)
    pull = plan.gain * plan.dt / (1 + plan.gain * plan.dt)
    removed = rate * plan.dt + pull * (miss - rate * plan.dt)
    return jnp.where(closes, miss, removed), rate * plan.dt


class _Search(NamedTuple):
    """The search for a window's lateness. A *delay*, in ms, is positive while the model is late."""

    lateness: Array
    last: Array
    last_delay: Array
    # The model is late at `low` and early at `high`.
    low: Array
    high: Array
    attempts: Array
    done: Array


def _next_guess(search: _Search, delay: Array, duration: Array) -> _Search:
    """The secant's root while it lies in the bracket; else a stride outwards, or bisection."""
    u = search.lateness
    low, high = jnp.where(delay > 0, u, search.low), jnp.where(delay > 0, search.high, u)
    secant = u - delay * (u - search.last) / (delay - search.last_delay)
    bracketed = high - low < _LATEST
    stride = 1.3 * jnp.abs(delay) / duration + 3 * jnp.abs(u - search.last)
    stride = jnp.clip(stride, 1e-4, 0.4 + jnp.abs(u))
    fallback = jnp.where(bracketed, (low + high) / 2, u + jnp.sign(delay) * stride)
    closing = jnp.abs(delay) < 0.7 * jnp.abs(search.last_delay)
    usable = (secant > low) & (secant < high) & closing & (bracketed | (abs(secant - u) < stride))
    guess = jnp.clip(jnp.where(usable, secant, fallback), -_LATEST, _LATEST)
    # With no root, end on the side where the model has not fired yet.
    guess = jnp.where(search.attempts == _MOST_ATTEMPTS - 2, jnp.maximum(low, -_LATEST), guess)
    return _Search(guess, u, delay, low, high, search.attempts + 1, search.done)


def _delay(gap: Array, speed: Array, early: Array, duration: Array) -> Array:
    """A guess in ms, with the sign of `gap`. `early` is the time spent against the ceiling."""
    by_speed = gap * _SHARPNESS / (_SHARPNESS + jnp.abs(gap)) / jnp.maximum(speed, 1e-3)
    ahead = jnp.where(gap < -_CLEARLY_EARLY, jnp.maximum(early, 0.02), jnp.minimum(-by_speed, 0.02))
    return jnp.where(gap > 0, jnp.minimum(by_speed, duration), -ahead)


def follow(
    equations: Equations, signals: tuple[str, ...], values: Coefficients, carry: Carry, plan: Plan
) -> tuple[Carry, Run]:
    """The first of `signals` is the voltage that is locked."""
    count, signals = len(plan.dt), signals[:1]

    def attempt(
        first: Array, carry: Carry, run: Run, lateness: Array, plan: Plan, values: Coefficients
    ) -> tuple:
        end, locked = plan.end[first], plan.push[first] > 0

        def advance(index: Array, done: tuple) -> tuple:
            carry, run, before, _, surplus, early, duration = done
            step = jax.tree.map(lambda field: field[index], plan)
            dt, bias = controlled(step, lateness)
            gate_dt = step.settling + (carry.last_dt + dt) / 2
            gates = advance_gates(equations, values.kinetics, State(*carry[:2]), gate_dt)
            dts = [dt] * len(carry.core)
            moved = advance_core(
                equations, values.membrane, carry.core, gates, step.injected, bias, dts
            )
            (seen,) = observe(equations, signals, moved)
            miss, closes = seen - step.target, locked & (index == end - 1)
            removed, held = corrections(step, miss, closes)
            core = jnp.stack(pulled(equations, signals, moved, [removed], jnp.ones(1)))
            speed = (seen - before) / jnp.maximum(dt, 1e-9)
            surplus += HELD_WEIGHT * held
            early += dt * (surplus > _CLEARLY_EARLY)
            row, put = Run(core, gates, miss, lateness), jax.lax.dynamic_update_index_in_dim
            run = jax.tree.map(lambda rows, new: put(rows, new, index, 0), run, row)
            return Carry(core, gates, dt), run, seen - removed, speed, surplus, early, duration + dt

        (before,), zero = observe(equations, signals, carry.core), jnp.zeros(())
        carry, run, _, speed, surplus, early, duration = jax.lax.fori_loop(
            first, end, advance, (carry, run, before, zero, zero, zero, zero)
        )
        gap = -run.miss[end - 1] - surplus - SLACK * lateness
        found = (jnp.abs(gap) < _TOLERANCE) | ~locked
        return carry, run, _delay(gap, speed, early, duration), duration, found

    def through(carry: Carry, plan: Plan, values: Coefficients) -> tuple[Carry, Run]:
        def cover(done: tuple[Array, Carry, Run]) -> tuple[Array, Carry, Run]:
            first, start, run = done

            def retry(tried: tuple[_Search, Carry, Run]) -> tuple[_Search, Carry, Run]:
                search, _, run = tried
                carry, run, delay, duration, found = attempt(
                    first, start, run, search.lateness, plan, values
                )
                search = _next_guess(search, delay, duration)
                stuck = (search.attempts >= _MOST_ATTEMPTS) | (search.lateness == search.last)
                return search._replace(done=found | stuck | jnp.isnan(delay)), carry, run

            zero, far = jnp.zeros(()), jnp.array(3 * _LATEST)
            search = _Search(zero, zero, zero, -far, far, jnp.array(0), jnp.array(False))
            _, carry, run = jax.lax.while_loop(lambda a: ~a[0].done, retry, (search, start, run))
            return plan.end[first], carry, run

        shapes = (carry.core.shape, carry.gates.shape, (), ())
        empty = Run(*(jnp.zeros((count, *shape)) for shape in shapes))
        return jax.lax.while_loop(lambda a: a[0] < count, cover, (jnp.array(0), carry, empty))[1:]

    return fused(through, carry, plan, values)
