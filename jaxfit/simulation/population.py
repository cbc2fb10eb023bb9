"""Free runs of many parameter sets at once, reduced to what spike timing needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled, fused_scan
from jaxfit._parallel import parallel_map
from jaxfit.models.equations import Equations, State
from jaxfit.simulation.steps import advance_core, advance_gates

# Members that share the SIMD lanes of one call, and the bins of time that it covers.
LANES = 16
_BINS = 256


class Activity(NamedTuple):
    """Shaped (bins, members): the mean voltage, and the upward crossings of a level."""

    voltage: np.ndarray
    spikes: np.ndarray


def run_population(
    equations: Equations,
    signal: str,
    values: np.ndarray,
    starts: State,
    injected: np.ndarray,
    dt: float,
    level: float,
) -> Activity:
    """Take second-order steps of `dt` under `injected`, shaped (bins, steps per bin, sites).

    `values` and `starts` have one row per member, and a multiple of `LANES` rows.
    """
    count = len(injected)
    blocks = np.pad(injected, ((0, -count % _BINS), (0, 0), (0, 0)))
    blocks = blocks.reshape(-1, _BINS, *injected.shape[1:])

    def run(first: int) -> list[np.ndarray]:
        lanes = slice(first, first + LANES)
        own, state = jax.device_put((values[lanes].T, State(*(one[lanes].T for one in starts))))
        parts = []
        for block in blocks:
            state, part = _run_block(equations, signal, own, state, block, dt, level)
            parts.append(part)
        return [np.concatenate(field)[:count] for field in zip(*parts, strict=True)]

    groups = parallel_map(run, range(0, len(values), LANES))
    return Activity(*(np.concatenate(field, axis=1) for field in zip(*groups, strict=True)))


@compiled("signal")
def _run_block(
    equations: Equations,
    signal: str,
    values: Array,
    start: State,
    injected: Array,
    dt: float,
    level: float,
) -> tuple[State, tuple[Array, Array]]:
    kinetics, membrane = equations.coefficients(values)
    site, seen = equations.core_names.index(signal), equations.observation([signal])[0].nonzero()[0]
    dts = [dt] * len(equations.core_names)

    def step(state: State, current: Array) -> tuple[State, tuple[Array, Array]]:
        gates = advance_gates(equations, kinetics, state, dt)
        core = advance_core(equations, membrane, state.core, gates, current, 0.0, dts)
        crossed = (state.core[site] < level) & (core[site] >= level)
        return State(jnp.stack(core), gates), (sum(core[i] for i in seen), 1.0 * crossed)  # type: ignore[return-value]

    end, (voltage, spikes) = fused_scan(step, start, injected.reshape(-1, injected.shape[-1]))
    by_bin = (*injected.shape[:2], -1)
    return end, (voltage.reshape(by_bin).mean(axis=1), spikes.reshape(by_bin).sum(axis=1))
