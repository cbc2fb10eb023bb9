"""The extended Kalman filter's likelihood of noisy data, as a loss for `minimize`.

Derivatives, by the state and by the unknowns, are differences between copies of the filter that
share the SIMD lanes. That runs and compiles several times faster than nested forward mode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit._compile import compiled, fused_scan
from jaxfit._parallel import parallel_map
from jaxfit.losses.grids.segment import Segment
from jaxfit.methods.bayes.noisy_state import drift, first_states, values_at
from jaxfit.models.equations import Equations, State
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space

_BLOCK, _LANES = 512, 8
# Differences: in the unit box, in a state variable, and in an injected current.
_POINT_STEP, _STATE_STEP, _CURRENT_STEP = 1e-6, 1e-5, 1e-3
# Initial deviations of a gate or of calcium, and of a voltage that is not recorded (mV).
_HIDDEN_DOUBT, _VOLTAGE_DOUBT = 0.05, 5.0


class Belief(NamedTuple):
    mean: Float[Array, "states copies"]
    covariance: Float[Array, "states states copies"]


class Totals(NamedTuple):
    """Minus the log likelihood, its gradient and its Fisher information."""

    surprise: Any
    gradient: Any
    information: Any


@dataclass(frozen=True, eq=False)
class InnovationLoss:
    """exp(-2 log likelihood / samples) / 2πe, which is like a forecast's mean square error."""

    model: Neuron
    equations: Equations
    signals: tuple[str, ...]
    # Of the parameters and then the noise levels; `names` are its unknowns.
    space: Space
    names: list[str]
    segments: Sequence[Segment]
    substeps: int

    def __call__(self, point: Point) -> Array:
        return self.linearize(point).cost

    def linearize(self, point: Point) -> Linearization:
        totals = self.totals(point)
        cost = jnp.exp(2 * totals.surprise / self.samples) / (2 * math.pi * math.e)
        share = 2 * cost / self.samples
        return Linearization(cost, share * totals.gradient, share * totals.information)

    def values(self, point: Point) -> dict[str, float]:
        values = np.asarray(values_at(self.space, jnp.asarray(point)[:, None]))[self.space.free, 0]
        return dict(zip(self.names, values.tolist(), strict=True))

    def model_at(self, point: Point) -> Neuron:
        own = self.equations.names
        return self.model.with_values({n: v for n, v in self.values(point).items() if n in own})

    @property
    def samples(self) -> int:
        return sum(int(np.count_nonzero(one.weight)) for one in self.segments)

    def totals(self, point: Point) -> Totals:
        count = len(self.space.free)
        shifts = _POINT_STEP * np.eye(count, _LANES * (count // _LANES + 1), 1)
        system = (self.equations, self.signals, self.space, np.asarray(point)[:, None] + shifts)

        def add_up(segment: Segment) -> list[Totals]:
            belief, parts = _first_belief(*system, segment.first_target, segment.holding), []
            for first in range(0, len(segment.dt), _BLOCK):
                steps = [_padded(field[first : first + _BLOCK]) for field in segment[:4]]
                belief, part = _filter_block(*system, self.substeps, belief, steps)
                parts.append(part)
            return parts

        parts = [part for parts in parallel_map(add_up, self.segments) for part in parts]
        return Totals(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))


def _padded(field: np.ndarray) -> np.ndarray:
    return np.pad(field, [(0, _BLOCK - len(field))] + [(0, 0)] * (field.ndim - 1))


@compiled("signals")
def _first_belief(
    equations: Equations,
    signals: tuple[str, ...],
    space: Space,
    points: Array,
    first: Array,
    holding: Array,
) -> Belief:
    values, ones = values_at(space, points), jnp.ones(points.shape[1])
    core, gates = first_states(equations, signals, values, first[:, None] * ones, holding)
    mean = jnp.concatenate([core, gates[np.array(equations.distinct_gates, dtype=int)]])
    doubts = [_HIDDEN_DOUBT * ones] * len(mean)
    for site, name in enumerate(equations.core_names[: len(equations.sites)]):
        doubts[site] = values[-1] if name in signals else _VOLTAGE_DOUBT * ones
    return Belief(mean, jnp.eye(len(mean))[..., None] * jnp.stack(doubts) ** 2)


@compiled("signals", "substeps")
def _filter_block(
    equations: Equations,
    signals: tuple[str, ...],
    space: Space,
    points: Array,
    substeps: int,
    belief: Belief,
    steps: list[Array],
) -> tuple[Belief, Totals]:
    values = values_at(space, points)

    def step(belief: Belief, inputs: list[Array]) -> tuple[Belief, Array]:
        dt, injected, target, weight = inputs
        mean, covariance = _forecast(equations, values, substeps, belief, injected, dt)
        found = []
        for row, seen in enumerate(equations.observation(signals)):
            parts = seen.nonzero()[0]
            shared: Any = sum(covariance[part] for part in parts)
            miss = target[row] - sum(mean[part] for part in parts)
            variance = sum(shared[part] for part in parts)
            variance += values[-1] ** 2 / jnp.where(weight[row] > 0, weight[row], 1.0)
            gain = (weight[row] > 0) * shared / variance
            mean, covariance = mean + gain * miss, covariance - gain[:, None] * shared
            found.append(jnp.stack([miss, variance]))
        return Belief(mean, covariance), jnp.stack(found)

    belief, found = fused_scan(step, belief, steps)
    miss, variance = (found[:, :, kind].reshape(-1, points.shape[1]) for kind in (0, 1))
    counted, deviation = steps[3].reshape(-1, 1) > 0, jnp.sqrt(variance[:, :1])

    def slope(column: Array) -> Array:
        return counted * (column[:, 1 : 1 + len(points)] - column[:, :1]) / _POINT_STEP

    by_miss, by_width = slope(miss) / deviation, slope(jnp.log(variance)) / 2
    score = miss[:, :1] / deviation
    return belief, Totals(
        jnp.sum(counted * (jnp.log(2 * math.pi * deviation**2) + score**2)) / 2,
        jnp.sum(score * by_miss + (1 - score**2) * by_width, axis=0),
        by_miss.T @ by_miss + 2 * by_width.T @ by_width,
    )


def _forecast(
    equations: Equations, values: Array, substeps: int, belief: Belief, injected: Array, dt: Array
) -> Belief:
    """Run the mean, a nudge of each variable, and a nudge of each compartment's current."""
    size, sites, n_core = len(belief.mean), len(equations.sites), len(equations.core_names)
    runs = 1 + size + sites
    starts = belief.mean[:, None] + _STATE_STEP * np.eye(size, runs, 1)[..., None]
    currents = injected[:, None, None] + _CURRENT_STEP * np.eye(sites, runs, 1 + size)[..., None]
    names = list(dict.fromkeys(equations.gate_names))
    gates = [starts[n_core + names.index(name)] for name in equations.gate_names]
    state = State(starts[:n_core], jnp.stack(gates) if gates else starts[:0])
    state, variances = drift(equations, values[:, None], state, currents, dt, substeps)
    ends = jnp.stack([*state.core, *(state.gates[at] for at in equations.distinct_gates)])
    changes = ends[:, 1:] - ends[:, :1]
    flow = [changes[:, at] / _STATE_STEP for at in range(size)]
    half: Any = sum(flow[at][:, None] * belief.covariance[at] for at in range(size))
    covariance: Any = sum(half[:, at, None] * flow[at] for at in range(size))
    for site, variance in enumerate(variances):
        # Noise that ends at some voltage got there, on average, as a steady current would.
        change = changes[:, size + site]
        carried = change / jnp.maximum(change[site], 1e-12)
        covariance += variance[0] * carried[:, None] * carried
    return Belief(ends[:, 0], (covariance + covariance.swapaxes(0, 1)) / 2)
