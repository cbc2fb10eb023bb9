"""Packing a schedule into pages of one size, so that one compiled kernel serves any recording."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfit.losses.locked.run import Plan
from jaxfit.losses.locked.schedule import FAR, PREAMBLE, Schedule, Terms

# Steps in a chunk, chunks in a page, and the most windows in a chunk.
CHUNK, PER_PAGE, WINDOWS = 512, 8, 16


class Page(NamedTuple):
    plan: Plan
    terms: Terms
    # For each chunk, the last step of each of its windows; -1 where there is none.
    closes: np.ndarray
    # How many chunks are in use.
    used: np.ndarray


class Book(NamedTuple):
    pages: list[Page]
    # Where the mesh's steps lie among all steps, and its windows among all slots for one.
    steps: np.ndarray
    windows: np.ndarray
    chunks: int


def paginate(schedule: Schedule) -> Book:
    """No window crosses into another chunk. The gaps that this leaves are steps of no length."""
    place, slots = _places(len(schedule.plan.dt), schedule.windows)
    chunks = int(place[-1]) // CHUNK + 1
    size = -(-chunks // PER_PAGE) * PER_PAGE * CHUNK

    def spread(field: np.ndarray, filler: float = 0.0) -> np.ndarray:
        padded = np.full((size, *field.shape[1:]), filler)
        padded[place] = field
        return padded.reshape(size // CHUNK, CHUNK, *field.shape[1:])

    first, last = place[schedule.windows[:, 0]], place[schedule.windows[:, 1] - 1]
    cuts, steps = np.unique(np.r_[first, last + 1, 0 : size + 1 : CHUNK]), np.arange(size)
    end = cuts[np.searchsorted(cuts, steps, side="right")] - steps // CHUNK * CHUNK
    plan, terms = jax.tree.map(spread, (schedule.plan, schedule.terms))
    ceiling, floor = spread(schedule.plan.ceiling, FAR), spread(schedule.plan.floor, -FAR)
    plan = plan._replace(end=end.reshape(-1, CHUNK), ceiling=ceiling, floor=floor)
    closes = np.full(size // CHUNK * WINDOWS, -1)
    closes[slots] = last % CHUNK
    whole = plan, terms, closes.reshape(-1, WINDOWS)

    def page(at: int) -> Page:
        parts = jax.tree.map(lambda field: field[at : at + PER_PAGE], whole)
        return Page(parts[0], parts[1], parts[2], np.array(min(PER_PAGE, chunks - at)))

    pages = jax.device_put([page(at) for at in range(0, chunks, PER_PAGE)])
    return Book(pages, place[PREAMBLE:], slots, chunks)


def _places(count: int, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gaps, slots, shift = np.zeros(count, int), [-1], 0
    for first, end in windows:
        chunk = (first + shift) // CHUNK
        slot = max(slots[-1] + 1, chunk * WINDOWS)
        if (end - 1 + shift) // CHUNK > chunk or slot // WINDOWS > chunk:
            gaps[first] = CHUNK - (first + shift) % CHUNK
            shift, slot = shift + gaps[first], (chunk + 1) * WINDOWS
        slots.append(slot)
    return np.cumsum(gaps) + np.arange(count), np.array(slots[1:], int)
