"""The phase-locked loss: voltage between spikes, each spike's shape, its lateness and the rate."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import ndimage

from jaxfit._parallel import parallel_map
from jaxfit.losses.locked import kernel
from jaxfit.losses.locked.mesh import Mesh
from jaxfit.losses.locked.pages import CHUNK, Book, paginate
from jaxfit.losses.locked.schedule import Emphasis, Locking, Schedule, counting, schedules
from jaxfit.losses.locked.sensitivity import columns
from jaxfit.losses.problem import Problem
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space, decode
from jaxfit.recordings.features import SpikeShape

# The rate is a Gaussian mean over neighbouring spikes, with this deviation in spikes. A lateness
# beyond the second figure counts there only by its logarithm.
_NEIGHBOURS, _USUAL_LATENESS = 4.0, 0.5


class SweepFit(NamedTuple):
    """One sweep's share of the loss, and how its run went."""

    share: Linearization
    # At each step of the mesh, in mV; and for each spike.
    miss: np.ndarray
    lateness: np.ndarray


@dataclass(frozen=True, eq=False)
class LockedLoss:
    """A sum of Cauchy terms. Its point holds the free parameters alone, in the unit box."""

    problem: Problem
    meshes: Sequence[Mesh]
    shape: SpikeShape
    noise: float
    locking: Locking
    emphasis: Emphasis
    space: Space
    # For each mesh, the steps that are nudged instead of locked.
    unstable: Sequence[np.ndarray] = ()

    @property
    def names(self) -> list[str]:
        return [self.problem.equations.names[index] for index in self.space.free]

    @property
    def steps(self) -> int:
        return CHUNK * sum(book.chunks for book in self._books)

    def model_at(self, point: Point) -> Neuron:
        values = np.asarray(decode(self.space, point)[0])[self.space.free]
        return self.problem.model.with_values(dict(zip(self.names, values, strict=True)))

    def linearize(self, point: Point) -> Linearization:
        return total([sweep.share for sweep in self.sweeps(point)])

    def sweeps(self, point: Point) -> list[SweepFit]:
        return self.sweeps_at(*values_and_slopes(self.space, point))

    def sweeps_at(self, values: np.ndarray, slopes: np.ndarray) -> list[SweepFit]:
        """At these values of all parameters, which have `slopes` by the unknowns."""
        target = columns(self.problem.equations).target
        chain, values = slopes[target] * (target >= 0)[:, None], jax.device_put(values)
        # The longest first, so that the cores finish together.
        order = np.argsort([-book.chunks for book in self._books], kind="stable")
        found = parallel_map(lambda index: self._sweep(index, values, chain), order)
        return [found[place] for place in np.argsort(order)]

    def steadied(self, unstable: Sequence[np.ndarray]) -> "LockedLoss":
        """With these steps nudged too."""
        return replace(self, unstable=[a | b for a, b in zip(self.marks, unstable, strict=True)])

    @property
    def marks(self) -> Sequence[np.ndarray]:
        return self.unstable or [np.zeros(len(mesh.kept), bool) for mesh in self.meshes]

    def counting(self, steps: Sequence[np.ndarray]) -> "LockedLoss":
        """The same run, of which only these steps of each mesh enter the cost."""
        part = replace(self)
        vars(part)["_schedules"] = list(map(counting, self._schedules, steps))
        return part

    def _sweep(self, index: int, values: np.ndarray, chain: np.ndarray) -> SweepFit:
        equations, book = self.problem.equations, self._books[index]
        sums, records = kernel.opening(equations, self.meshes[index].target[0, 0]), []
        for page in book.pages:
            sums, record = kernel.accumulate(equations, self.problem.signals, values, sums, page)
            records.append(record)
        miss, lateness, slopes = (np.concatenate(field) for field in zip(*records, strict=True))
        lateness = lateness.ravel()[book.windows]
        slopes = slopes.reshape(-1, len(chain))[book.windows]
        timing = _timing(lateness, slopes, self._schedules[index].timing_weight, self.emphasis)
        cost, gradient, curvature = (
            np.asarray(a) + b for a, b in zip(sums[2:], timing, strict=True)
        )
        share = Linearization(cost, 2 * gradient @ chain, 2 * chain.T @ curvature @ chain)
        return SweepFit(share, miss.ravel()[book.steps], lateness)

    @functools.cached_property
    def _schedules(self) -> list[Schedule]:
        settings = self.shape, self.noise, self.locking, self.emphasis
        return schedules(self.meshes, *settings, self.marks)

    @functools.cached_property
    def _books(self) -> list[Book]:
        return [paginate(one) for one in self._schedules]


def values_and_slopes(space: Space, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Every parameter's value, and its derivative by each coordinate of the unit box."""
    values = np.asarray(decode(space, point)[0])
    own = space.span * np.where(space.log, values[space.free], 1.0)
    return values, (np.arange(len(values))[:, None] == space.free) * own


def total(shares: Sequence[Linearization]) -> Linearization:
    return Linearization(*map(sum, zip(*shares, strict=True)))  # type: ignore[arg-type]


def _timing(
    lateness: np.ndarray, slopes: np.ndarray, weight: np.ndarray, emphasis: Emphasis
) -> tuple[float, np.ndarray, np.ndarray]:
    """The cost, JᵀWr and JᵀWJ of a sweep's spike times."""
    counted, relative = weight > 0, lateness / _USUAL_LATENESS
    damped = np.c_[_USUAL_LATENESS * np.arcsinh(relative), slopes / np.hypot(1, relative)[:, None]]
    sums = ndimage.gaussian_filter1d(
        counted[:, None] * np.c_[np.ones(len(weight)), damped], _NEIGHBOURS, axis=0, mode="constant"
    )
    # A mean of one or two spikes is no rate, so it is shrunk.
    means = sums[:, 1:] / (sums[:, :1] + 0.2)
    rows = np.r_[np.c_[lateness, slopes] / emphasis.timing[1], means / emphasis.rate[1]]
    weight, residual = np.r_[emphasis.timing[0] * weight, emphasis.rate[0] * weight], rows[:, 0]
    weighted = rows[:, 1:].T * weight / (1 + residual**2)
    return weight @ np.log1p(residual**2), weighted @ residual, weighted @ rows[:, 1:]
