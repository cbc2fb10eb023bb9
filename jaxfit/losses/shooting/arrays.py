"""A shooting loss as a pytree, which compiled code takes as an argument and `vmap` can stack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._compile import fused_scan
from jaxfit.losses.shooting import kernels
from jaxfit.losses.shooting.pages import CHUNK, Page
from jaxfit.losses.shooting.trajectory import Setting, opening_carry, penalties
from jaxfit.models.equations import Equations
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space, decode


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LossArrays:
    equations: Equations
    signals: tuple[str, ...] = field(metadata={"static": True})
    # Under `vmap` a traced choice of steps would take both kinds.
    second_order: bool = field(metadata={"static": True})
    space: Space
    setting: Setting
    # Where each column of the Jacobian points.
    targets: Any
    # One long page for each segment, stacked.
    pages: Page
    total_weight: Any
    scan: Callable[..., Any] = field(default=fused_scan, metadata={"static": True})

    def __call__(self, point: Point) -> Array:
        """The cost. Its gradient is that of `linearize`, which any solver's loops allow."""
        # XLA aborts on a fused loop within the loops and branches of a line search.
        return _cost(replace(self, scan=jax.lax.scan), jnp.asarray(point))

    def linearize(self, point: Point) -> Linearization:
        values, locals_ = decode(self.space, point)
        system = self.equations, self.signals

        def add_up(segment: tuple[Array, Page]) -> tuple[Array, ...]:
            local, page = segment
            opening = kernels.opening_sums(*system, self._steps, self.targets, page)
            given = values, local, self._steps, opening, page
            return kernels.accumulate(*system, *given, self.scan)[2:]

        sums = list(zip(*jax.lax.map(add_up, (jnp.stack(locals_), self.pages)), strict=True))
        return kernels.assemble(self.space, self.targets, point, sums, self.total_weight)

    def residuals(self, point: Point) -> Float[Array, "segments chunks CHUNK signals"]:
        values, locals_ = decode(self.space, point)
        system = self.equations, self.signals

        def follow(segment: tuple[Array, Page]) -> Array:
            local, page = segment
            carry = opening_carry(*system, page.steps.target[0, 0])
            return kernels.trace(*system, values, local, self._steps, carry, page, self.scan)[
                1
            ].residual

        return jax.lax.map(follow, (jnp.stack(locals_), self.pages))

    @property
    def bytes_needed(self) -> int:
        """For one step of a descent, roughly."""
        width, segments = len(self.targets), len(self.pages.count)
        unknowns = len(self.space.centre(segments))
        work = 8 * (16 * CHUNK * width + 4 * segments * width**2 + 12 * unknowns**2)
        return work + 2 * sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(self))

    @property
    def _steps(self) -> Setting:
        return self.setting._replace(substeps=None) if self.second_order else self.setting


def long_pages(segments: Sequence[Sequence[Page]]) -> Page:
    """Join each segment's pages, pad them to the longest, and stack them."""
    most = max(map(len, segments))

    def joined(pages: Sequence[Page]) -> Page:
        def join(*parts: Array) -> np.ndarray:
            return np.concatenate([*parts, *[np.zeros(parts[0].shape)] * (most - len(parts))])

        steps = jax.tree.map(join, *(page.steps for page in pages))
        return Page(steps, sum(np.asarray(page.count) for page in pages))

    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(joined, segments))


@jax.custom_jvp
def _cost(loss: LossArrays, point: Array) -> Array:
    cost, _ = penalties(loss.residuals(point), loss.pages.steps.weight, loss.setting)
    return cost / loss.total_weight


@_cost.defjvp
def _cost_jvp(primals: tuple[LossArrays, Array], tangents: tuple) -> tuple[Array, Array]:
    cost, gradient, _ = primals[0].linearize(primals[1])
    return cost, gradient @ tangents[1]
