"""Recorded data laid out as integration steps, in pages of one size.

A *segment* is a stretch of one sweep with its own initial state. It opens with a preamble: some
settling steps bring the hidden variables to their steady state at the first observed values, and a
kick then adds the estimated offsets. Initial states so need no derivatives of their own.

Every page has the same shape, so one compiled kernel serves recordings of any length, and working
memory does not grow with that length.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxfit.losses.grids.segment import Segment
from jaxfit.simulation.steps import FOREVER

CHUNK = 256
PAGE = 32 * CHUNK
PREAMBLE = 4


class Steps(NamedTuple):
    """Each field has the shape (chunks, CHUNK, ...)."""

    # Gates are staggered: they step from the middle of one core step to the middle of the next.
    gate_dt: Array
    dt: Array
    # The step of the observed variables, which stay put while the rest settle.
    observed_dt: Array
    kick: Array
    injected: Array
    target: Array
    weight: Array
    # After each step, observed variables move this fraction of the way to the data.
    pull: Array


class Page(NamedTuple):
    steps: Steps
    # Chunks past this count are padding.
    count: Any


def free_steps(dt: Any, injected: Any, target: Any, weight: Any) -> Steps:
    """Steps with no kick and no pull, of NumPy or JAX arrays."""
    before = dt[np.arange(len(dt)) - 1] * (np.arange(len(dt)) > 0)
    return Steps((dt + before) / 2, dt, dt, 0 * dt, injected, target, weight, 0 * weight)


def paginate(segment: Segment, pull: np.ndarray | float = 0.0) -> tuple[Page, ...]:
    """Lay out a segment. `pull` has one value for each step, or one for all."""

    def after(head: Any, tail: Any) -> Any:
        whole = np.concatenate([np.broadcast_to(head, (PREAMBLE, *tail.shape[1:])), tail])
        padding = [(0, -len(whole) % PAGE)] + [(0, 0)] * (tail.ndim - 1)
        return np.pad(whole, padding).reshape(-1, PAGE // CHUNK, CHUNK, *tail.shape[1:])

    settle = np.array([1.0] * (PREAMBLE - 1) + [0.0])
    dt, forever = segment.dt, FOREVER * settle
    preamble = (forever, forever, [0.0], 1 - settle, segment.holding, segment.first_target, [0.0])
    pulls = np.reshape(pull, (-1, 1)) * (segment.weight > 0)
    steps = map(after, (*preamble, settle[:, None]), (*free_steps(*segment[:4])[:-1], pulls))
    chunks, per_page = -(-(len(dt) + PREAMBLE) // CHUNK), PAGE // CHUNK
    return jax.device_put(
        tuple(
            Page(Steps(*fields), np.int64(min(per_page, chunks - index * per_page)))
            for index, fields in enumerate(zip(*steps, strict=True))
        )
    )


def unpaginate(pages: Sequence[Array], segment: Segment) -> Any:
    """Join values computed for each page: the segment's initial one, then one for each step."""
    flat = np.concatenate([np.asarray(page).reshape(PAGE, *page.shape[2:]) for page in pages])
    return flat[PREAMBLE - 1 : PREAMBLE + len(segment.dt)]
