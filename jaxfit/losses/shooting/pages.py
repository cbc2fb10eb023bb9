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


def paginate(segment: Segment, pull: np.ndarray | float = 0.0) -> tuple[Page, ...]:
    """Lay out a segment. `pull` has one value for each step, or one for all."""

    def after(head: np.ndarray | Sequence[float], tail: np.ndarray) -> Any:
        whole = np.concatenate([np.broadcast_to(head, (PREAMBLE, *tail.shape[1:])), tail])
        padding = [(0, -len(whole) % PAGE)] + [(0, 0)] * (tail.ndim - 1)
        return np.pad(whole, padding).reshape(-1, PAGE // CHUNK, CHUNK, *tail.shape[1:])

    settle = np.array([1.0] * (PREAMBLE - 1) + [0.0])
    dt = segment.dt
    steps = Steps(
        gate_dt=after(FOREVER * settle, (dt + np.concatenate([[0.0], dt[:-1]])) / 2),
        dt=after(FOREVER * settle, dt),
        observed_dt=after([0.0], dt),
        kick=after(1 - settle, np.zeros_like(dt)),
        injected=after(segment.holding, segment.injected),
        target=after(segment.first_target, segment.target),
        weight=after([0.0], segment.weight),
        pull=after(settle[:, None], np.reshape(pull, (-1, 1)) * (segment.weight > 0)),
    )
    chunks, per_page = -(-(len(dt) + PREAMBLE) // CHUNK), PAGE // CHUNK
    return jax.device_put(
        tuple(
            Page(Steps(*fields), np.int64(min(per_page, chunks - index * per_page)))
            for index, fields in enumerate(zip(*steps, strict=True))
        )
    )


def unpaginate(pages: Sequence[Array], segment: Segment) -> Any:
    """Join values computed for each page: the segment's initial one, then one for each step."""
    flat = np.concatenate([np.reshape(page, (PAGE, *page.shape[2:])) for page in pages])
    return flat[PREAMBLE - 1 : PREAMBLE + len(segment.dt)]
