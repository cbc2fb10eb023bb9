"""A sweep cut into links, each of which ties the states at a few neighbouring nodes together.

A link of multiple shooting is a segment, with a node at each end. A link of collocation is a group
of equal steps, with a node after each. Sweeps are joined into one chain by empty links.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from jaxfit.losses.grids.segment import Segment
from jaxfit.models.equations import Equations

# The mismatch in a state, in its own unit, that counts as much as 1 mV.
_MV_PER_UNIT = {"voltage": 1.0, "electrode": 1.0, "calcium": 100.0}


class Links(NamedTuple):
    """Each field has the shape (links, steps, ...). Padding has steps of no length."""

    dt: Any
    injected: Any
    # At the link's start, and after each step.
    target: Any
    weight: Any
    # Samples per ms, which puts model error on the same footing as data error.
    rate: Any


class Rows(NamedTuple):
    """Each link's residuals: its weighted defects, its weighted misses of the data, any others."""

    residual: np.ndarray  # (links, rows)
    by_states: np.ndarray  # (links, rows, unknowns of the link's nodes)
    # Computed on demand: (links, the leading rows that depend on them, free parameters).
    by_parameters: Callable[[], np.ndarray]


class Transcription(Protocol):
    """A way to write the model's equations as residuals."""

    @property
    def steps(self) -> int:
        """Steps in a link."""

    @property
    def nodes(self) -> int:
        """Nodes that a link adds to the chain."""

    @property
    def controls(self) -> int:
        """Unknowns at each node besides the model's states."""

    def rows(
        self,
        equations: Equations,
        signals: tuple[str, ...],
        values: Array,
        slopes: Array,
        windows: np.ndarray,
        links: Links,
        weights: np.ndarray,
    ) -> Rows:
        """`windows` holds each link's nodes, and `slopes` is d values / d point.

        `weights` prices the squared error in each state's rate, against squared data error.
        """


def chain(segments: Sequence[Segment], steps: int) -> tuple[Links, np.ndarray]:
    """The links of all segments, and the index of each segment's first link."""
    parts = [_links(segment, steps) for segment in segments]
    firsts = np.cumsum([0, *(len(part.dt) for part in parts[:-1])])
    return Links(*(np.concatenate(field)[:-1] for field in zip(*parts, strict=True))), firsts


def _links(segment: Segment, steps: int) -> Links:
    """With one empty link at the end."""
    padding = -len(segment.dt) % steps + steps

    def fold(field: np.ndarray, mode: Any = "constant") -> np.ndarray:
        widths = [(0, padding)] + [(0, 0)] * (field.ndim - 1)
        return np.pad(field, widths, mode).reshape(-1, steps, *field.shape[1:])

    after = fold(segment.target, "edge")
    before = np.concatenate([segment.first_target[None], after[:-1, -1]])
    return Links(
        fold(segment.dt),
        fold(segment.injected),
        np.concatenate([before[:, None], after], axis=1),
        fold(segment.weight),
        fold(np.diff(segment.position) / segment.dt),
    )


def state_scales(equations: Equations, gate: float) -> np.ndarray:
    """For the core and then each distinct gate, the factor that turns a mismatch into mV."""
    core = [_MV_PER_UNIT[name.rpartition("_")[2]] for name in equations.core_names]
    return np.array(core + [gate] * len(equations.distinct_gates))
