"""A model, data and a way of tying one to the other, as a function on the unit box."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._parallel import parallel_map
from jaxfit.losses.base import ModelLoss
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.shooting import kernels
from jaxfit.losses.shooting.arrays import LossArrays, long_pages
from jaxfit.losses.shooting.pages import PREAMBLE, Page, Steps, paginate, unpaginate
from jaxfit.losses.shooting.sensitivity import columns
from jaxfit.losses.shooting.trajectory import Path, Setting
from jaxfit.models.equations import Equations, State
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space, decode


@dataclass(frozen=True, eq=False)
class Loss(ModelLoss):
    """The weighted mean square of the residuals, in mV², as a pure function of a point.

    Call it under `jax.grad`, `jax.vmap` or `jax.jit`. A point lies in the unit box: it holds the
    free parameters, in the order of `names`, and then each segment's initial state.
    `shooting_loss`, `rpda_loss` and `nudged_loss` build one.
    """

    model: Neuron
    equations: Equations
    signals: tuple[str, ...]
    space: Space
    segments: tuple[Segment, ...]
    # For each segment, the fraction of the miss that is corrected after each step.
    pulls: Sequence[np.ndarray | float]
    setting: Setting = field(default_factory=Setting)

    def __call__(self, point: Point) -> Array:
        if self.setting.solver is not None:
            return self.arrays(point)
        values, locals_ = decode(self.space, point)
        substeps = int(self.setting.substeps)
        costs = [
            kernels.segment_cost(*self._system, values, local, self.setting, steps, substeps)
            for local, steps in zip(locals_, self._chunks, strict=True)
        ]
        return jnp.stack(costs).sum() / self.total_weight

    def start(self, model: Neuron | None = None) -> np.ndarray:
        """The middle of the bounds, or the point that has `model`'s values, with settled states."""
        point = self.space.centre(len(self.segments))
        point[: len(self.space.free)] = super().start(model)
        return point

    def linearize(self, point: Point) -> Linearization:
        """The cost (mV²), its gradient and its Gauss-Newton curvature."""
        sums: Any = self.sums(point)
        return kernels.assemble(self.space, self._targets, point, sums, self.total_weight)

    def sums(self, point: Point) -> list[tuple[Array, Array, Array]]:
        """For each segment: its summed cost, JᵀWr and JᵀWJ, by the Jacobian's own columns."""
        values, locals_ = decode(self.space, point)

        def add_up(index: int) -> tuple[Array, Array, Array]:
            sums = self._openings[index]
            for page in self._pages[index]:
                sums = kernels.accumulate(
                    *self._system, values, locals_[index], self.setting, sums, page
                )
            return sums[2:]

        return parallel_map(add_up, range(len(self.segments)))

    def paths(self, point: Point) -> list[Path]:
        """Each segment's states and residuals: the initial ones, then one for each step."""
        values, locals_ = decode(self.space, point)

        def follow(index: int) -> Path:
            carry, parts = self._openings[index].carry, []
            for page in self._pages[index]:
                carry, path = kernels.trace(
                    *self._system, values, locals_[index], self.setting, carry, page
                )
                parts.append(path)
            return Path(
                *(unpaginate(one, self.segments[index]) for one in zip(*parts, strict=True))
            )

        return parallel_map(follow, range(len(self.segments)))

    def initial_states(self, point: Point) -> list[State]:
        values, locals_ = decode(self.space, point)
        states = []
        for local, opening, pages in zip(locals_, self._openings, self._pages, strict=True):
            first = pages[0]._replace(count=jax.device_put(np.int64(1)))
            _, path = kernels.trace(
                *self._system, values, local, self.setting, opening.carry, first
            )
            opened: Any = (np.asarray(part)[0, PREAMBLE - 1].copy() for part in path[:2])
            states.append(State(*opened))
        return states

    def initial_gates(self, point: Point) -> np.ndarray:
        """Shaped (segments, distinct gates)."""
        gates = np.array([state.gates for state in self.initial_states(point)])
        return gates[:, list(self.equations.distinct_gates)]

    def with_setting(self, **changes: float) -> "Loss":
        """The same data and pulls, with other numbers in the `setting`."""
        changed = replace(self, setting=self.setting._replace(**changes))
        # The pages do not depend on the setting.
        vars(changed).update(_pages=self._pages, _openings=self._openings)
        return changed

    @functools.cached_property
    def total_weight(self) -> float:
        return float(sum(segment.weight.sum() for segment in self.segments))

    @functools.cached_property
    def arrays(self) -> LossArrays:
        second_order = self.setting.solver is None and not self.setting.substeps
        system = self.equations, self.signals, second_order, self.space, self.setting
        return LossArrays(*system, self._targets, long_pages(self._pages), self.total_weight)

    @functools.cached_property
    def _targets(self) -> np.ndarray:
        """Where each column of the Jacobian points in [parameter values, local unknowns]."""
        if self.setting.solver is None:
            return columns(self.equations).target
        return np.r_[self.space.free, len(self.space.values) + np.flatnonzero(self.space.reach)]

    @property
    def _system(self) -> tuple[Equations, tuple[str, ...]]:
        return self.equations, self.signals

    @functools.cached_property
    def _pages(self) -> list[tuple[Page, ...]]:
        # Cached values must be concrete, even when the first call is being traced.
        with jax.ensure_compile_time_eval():
            return [paginate(*pair) for pair in zip(self.segments, self.pulls, strict=True)]

    @functools.cached_property
    def _openings(self) -> list[kernels.Sums]:
        with jax.ensure_compile_time_eval():
            given = (*self._system, self.setting, self._targets)
            return [kernels.opening_sums(*given, pages[0]) for pages in self._pages]

    @functools.cached_property
    def _chunks(self) -> list[Steps]:
        def join(pages: tuple[Page, ...]) -> Steps:
            count = sum(int(np.asarray(page.count)) for page in pages)
            return jax.tree.map(lambda *a: np.concatenate(a)[:count], *(p.steps for p in pages))

        return [join(pages) for pages in self._pages]
