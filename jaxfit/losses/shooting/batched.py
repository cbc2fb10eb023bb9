"""Many Gauss-Newton descents at once: one pure step, under `vmap` and sharded over devices.

The losses may differ in their data and meshes, but share a model and a number of segments.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.losses.shooting import kernels
from jaxfit.losses.shooting.loss import Loss, assemble
from jaxfit.losses.shooting.pages import CHUNK, PAGE, PREAMBLE, Page, paginate
from jaxfit.losses.shooting.sensitivity import columns
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.models.equations import Equations
from jaxfit.optimize.gauss_newton import GaussNewtonState, gauss_newton
from jaxfit.optimize.loop import EDGE, Descent, has_settled, no_record, quadratic_model
from jaxfit.optimize.space import Space, decode

_MEMBERS = PartitionSpec("members")
# A batch runs until its slowest member ends, and is saved only then.
_MOST_PER_DEVICE = 256
_MEMORY_SHARE = 0.25


class Goal(NamedTuple):
    """A loss and a stopping rule, as arrays."""

    space: Space
    setting: Setting
    # One long page for each segment.
    pages: Page
    total_weight: Any
    barrier: Any
    tolerance: Any
    most_steps: Any


class Walk(NamedTuple):
    """A descent under way. Its best point is `optimizer.point`."""

    trial: Any
    optimizer: GaussNewtonState
    cost: Any
    record: Any
    steps: Any
    converged: Any
    done: Any


def goal_of(loss: Loss, barrier: np.ndarray, tolerance: float, steps: int, pages: int) -> Goal:
    """Each segment is padded to `pages` pages, so that goals can be stacked."""

    def joined(*parts: Array) -> np.ndarray:
        whole = np.concatenate(parts)
        padding = pages * PAGE // CHUNK - len(whole)
        return np.pad(whole, [(0, padding)] + [(0, 0)] * (whole.ndim - 1))

    long_pages = []
    for segment, pull in zip(loss.segments, loss.pulls, strict=True):
        short = paginate(segment, pull)
        count = sum(int(page.count) for page in short)
        long_pages.append((jax.tree.map(joined, *(page.steps for page in short)), count))
    stacked = Page(*_stack(long_pages))
    goal = Goal(loss.space, loss.setting, stacked, loss.total_weight, barrier, tolerance, steps)
    return jax.tree.map(np.asarray, goal)


def page_count(steps: int) -> int:
    return -(-(steps + PREAMBLE) // PAGE)


def walk_from(point: np.ndarray) -> Walk:
    point = np.clip(point, EDGE, 1 - EDGE)
    walk = Walk(point, gauss_newton().init(point), np.inf, no_record(), 0, False, False)
    return jax.tree.map(np.asarray, walk)


@compiled("signals")
def fitting_step(equations: Equations, signals: tuple[str, ...], goal: Goal, walk: Walk) -> Walk:
    """Integrate, differentiate, judge the last step and propose the next, all on the device."""
    values, locals_ = decode(goal.space, walk.trial)

    def add_up(segment: tuple[Array, Page]) -> tuple[Array, Array, Array]:
        local, page = segment
        page = page._replace(count=jnp.where(walk.done, 0, page.count))
        opening = kernels.opening_sums(equations, signals, page)
        sums = kernels.accumulate(equations, signals, values, local, goal.setting, opening, page)
        return sums.cost, sums.gradient, sums.curvature

    sums = list(zip(*jax.lax.map(add_up, (jnp.stack(locals_), goal.pages)), strict=True))
    linear = assemble(equations, goal.space, walk.trial, sums, goal.total_weight)
    value, gradient, curvature = quadratic_model(linear, walk.trial, goal.barrier)
    state: Any
    update, state = gauss_newton().update(
        gradient, walk.optimizer, walk.trial, value=value, curvature=curvature
    )
    better = state.value < walk.optimizer.value
    record = jnp.where(better, jnp.append(walk.record[1:], state.value), walk.record)
    usable = jnp.isfinite(state.value)
    converged = usable & has_settled(record, state.promise, goal.tolerance)
    moved = Walk(
        trial=jnp.clip(walk.trial + update, EDGE, 1 - EDGE),
        optimizer=state,
        cost=jnp.where(better, linear.cost, walk.cost),
        record=record,
        steps=walk.steps + 1,
        converged=converged,
        done=converged | ~usable | (walk.steps + 1 >= goal.most_steps),
    )
    return jax.tree.map(lambda old, new: jnp.where(walk.done, old, new), walk, moved)


@functools.cache
def batch_step(
    equations: Equations, signals: tuple[str, ...], devices: tuple[Any, ...]
) -> Callable[[Goal, Walk], Walk]:
    """`fitting_step` for stacked members, of which each device takes an equal share."""
    step = jax.vmap(functools.partial(fitting_step, equations, signals))
    if len(devices) > 1:
        step = jax.shard_map(
            step, mesh=_mesh(devices), in_specs=_MEMBERS, out_specs=_MEMBERS, check_vma=False
        )
    return jax.jit(step)


def minimize_all(
    equations: Equations,
    signals: tuple[str, ...],
    goals: Sequence[Goal],
    starts: Sequence[np.ndarray],
    size: int,
    on_step: Callable[[], None] = lambda: None,
) -> list[Descent]:
    """Descend as one batch, padded to `size` members. A size of 1 needs no `vmap`."""
    walks = [walk_from(start) for start in starts]
    step: Callable[[Goal, Walk], Walk]
    if size == 1:
        step = functools.partial(fitting_step, equations, signals)
        goal, walk = jax.device_put((goals[0], walks[0]))
    else:
        devices = tuple(jax.local_devices()[:size])
        spare = size + -size % len(devices) - len(goals)
        idle = walks[0]._replace(done=np.array(True))
        stacked = _stack([*goals, *[goals[0]] * spare]), _stack([*walks, *[idle] * spare])
        step = batch_step(equations, signals, devices)
        goal, walk = jax.device_put(stacked, NamedSharding(_mesh(devices), _MEMBERS))
    while not np.asarray(walk.done).all():
        on_step()
        walk = step(goal, walk)
    ends = (walk.cost, walk.optimizer.value, walk.steps, walk.converged)
    fields = [np.atleast_1d(field).tolist() for field in ends]
    points = np.atleast_2d(walk.optimizer.point)
    return [Descent(*row) for row in zip(points, *fields, strict=True)][: len(goals)]


def suggested_batch_size(equations: Equations, goal: Goal) -> int:
    """As many members as fit in memory; but a lone CPU is faster with one member on each core."""
    devices = jax.local_devices()
    if len(devices) == 1 and devices[0].platform == "cpu":
        return 1
    return len(devices) * members_that_fit(equations, goal, _memory(devices))


def members_that_fit(equations: Equations, goal: Goal, memory: float) -> int:
    """How many members one device with `memory` bytes should take."""
    width, segments = len(columns(equations).target), len(goal.pages.count)
    unknowns = len(goal.barrier)
    work = 8 * (16 * CHUNK * width + 4 * segments * width**2 + 12 * unknowns**2)
    data = 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(goal))
    return int(np.clip(_MEMORY_SHARE * memory // (work + data), 1, _MOST_PER_DEVICE))


def _memory(devices: Sequence[Any]) -> float:
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    if not hasattr(os, "sysconf"):
        return 4e9 / len(devices)
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / len(devices)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("members",))


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
