"""Feeding recordings through the particle scan, one block of steps at a time."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxfit.losses.grids.segment import Segment
from jaxfit.methods.bayes import particles
from jaxfit.methods.bayes.checkpoint import Arrays
from jaxfit.methods.bayes.particles import Cloud, Observations, Randomness, Record, Tuning
from jaxfit.models.equations import Equations
from jaxfit.optimize.space import Space

# Random numbers held at once, and the most steps in a block.
_BLOCK_NUMBERS, _BLOCK_STEPS = 4_000_000, 128
# About this many particles are kept as samples, from the second half of the record.
_SAMPLES = 4000


class SmootherSetup(NamedTuple):
    equations: Equations
    signals: tuple[str, ...]
    # Of the model's parameters and then the noise levels.
    space: Space
    tuning: Tuning
    particles: int
    # In steps of the segments.
    lag: int
    substeps: int
    # Where the unknowns start, in the unit box; NaN for anywhere.
    start: np.ndarray
    seed: int
    # If that is the likelihood's peak: rows whose outer products add up to its covariance.
    spread: np.ndarray | None = None


class Outcome(NamedTuple):
    # One row for the start and one for each step; `states` is no longer lagged.
    record: Record
    # Shaped (draws, unknowns), in their own units.
    samples: np.ndarray


def run_particles(
    setup: SmootherSetup,
    segments: Sequence[Segment],
    saved: Arrays,
    on_block: Callable[[int, Arrays], None],
) -> Outcome:
    """Smooth the segments side by side. `on_block` gets the steps done, and a state to resume."""
    length = 1 + max(len(one.dt) for one in segments)
    sites, unknowns = len(setup.equations.sites), len(setup.space.free)
    shapes = (1 + unknowns, setup.particles), (sites, len(segments), setup.particles)
    size = int(np.clip(_BLOCK_NUMBERS // sum(map(math.prod, shapes)), 1, _BLOCK_STEPS))
    # Empty steps at the end push the last states out of the ring.
    observations = _side_by_side(segments, size * math.ceil((length + setup.lag) / size))
    informed = np.flatnonzero(observations.weight.any(axis=(1, 2, 3)))
    halfway, last = (int(informed[at]) // size for at in (len(informed) // 2, -1))
    state = dict(saved) or _first_state(setup, segments, len(observations.number))
    each = math.ceil(_SAMPLES / (last - halfway + 1))
    state.setdefault("samples", np.zeros((last - halfway + 1, each, unknowns)))
    cloud = Cloud._make(state[f"cloud/{name}"] for name in Cloud._fields)
    key = jax.random.key(setup.seed)
    system = (setup.equations, setup.signals, setup.substeps, setup.space, setup.tuning, key)
    for block in range(int(state["blocks"]), len(observations.number) // size):
        random = np.random.Generator(np.random.SFC64([setup.seed, 1, block]))
        rows = slice(block * size, (block + 1) * size)
        normals = (random.standard_normal((size, *shape), np.float32) for shape in shapes)
        now = Observations(*(field[rows] for field in observations))
        cloud, record = particles.assimilate(*system, cloud, now, Randomness(*normals))  # type: ignore[arg-type]
        for name, part in record._asdict().items():
            state[f"record/{name}"][rows] = part
        if halfway <= block <= last:
            state["samples"][block - halfway] = _draw(setup.space, cloud, each, random)
        state |= {f"cloud/{name}": part for name, part in cloud._asdict().items()}
        state["blocks"] = np.array(block + 1)
        on_block(min(rows.stop, length), state)
    states, *others = (state[f"record/{name}"] for name in Record._fields)
    record = Record(states[setup.lag :][:length], *(one[:length] for one in others))  # type: ignore[arg-type]
    return Outcome(record, np.concatenate(state["samples"]))


def _side_by_side(segments: Sequence[Segment], length: int) -> Observations:
    def stacked(name: str) -> np.ndarray:
        fields = [getattr(one, name) for one in segments]
        padded = [np.pad(f, [(1, length - 1 - len(f))] + [(0, 0)] * (f.ndim - 1)) for f in fields]
        return np.stack(padded, axis=-1)[..., None]

    return Observations(np.arange(length), *map(stacked, Observations._fields[1:]))  # type: ignore[arg-type]


def _first_state(setup: SmootherSetup, segments: Sequence[Segment], length: int) -> Arrays:
    random, count = np.random.default_rng([setup.seed, 0]), setup.particles
    kicks = random.standard_normal((len(setup.start), count))
    near = setup.start[:, None] + (0.01 * kicks if setup.spread is None else setup.spread.T @ kicks)
    point = np.where(np.isnan(near), random.random(near.shape), 1 - np.abs(1 - near % 2))
    first = np.stack([one.first_target for one in segments], axis=-1)[..., None]
    cloud = particles.first_cloud(
        setup.equations,
        setup.signals,
        setup.lag,
        setup.space,
        random.uniform(setup.tuning.lowest_scale, setup.tuning.highest_scale, count),
        point,
        first,
        np.stack([one.holding for one in segments]),
        random.standard_normal((*first.shape[:2], count)),
    )
    return {
        "blocks": np.array(0),
        **{f"cloud/{name}": np.asarray(part) for name, part in cloud._asdict().items()},
        "record/states": np.zeros((length, 2, *cloud.history.shape[1:3])),
        "record/unknowns": np.zeros((length, 2, len(point) + 1)),
        "record/effective": np.zeros(length),
        "record/log_evidence": np.zeros(length),
    }


def _draw(space: Space, cloud: Cloud, count: int, random: np.random.Generator) -> np.ndarray:
    weights = np.exp(np.asarray(cloud.log_weight))
    chosen = random.choice(len(weights), count, p=weights / weights.sum())
    scaled = space.low + space.span * np.asarray(cloud.point).T[chosen]
    return np.where(space.log, np.exp(np.where(space.log, scaled, 0.0)), scaled)
