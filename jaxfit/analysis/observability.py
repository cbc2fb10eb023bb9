"""Where along a trace the voltage reveals the hidden state (Parlitz et al. 2014).

The delay map takes the state at time t to the voltages at t, t + τ, t + 2τ and so on. Its Jacobian
says how noise in those voltages becomes uncertainty in each state variable.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfit._compile import compiled
from jaxfit.analysis.at_fit import require_current_clamp
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations, value_vector
from jaxfit.recordings import find_spikes
from jaxfit.results.result import Result
from jaxfit.simulation.free_run import step_count
from jaxfit.simulation.inputs import injected_currents
from jaxfit.simulation.packing import unpack
from jaxfit.simulation.rollout import ExponentialSteps, rollout

_POINTS, _STEP, _MOST_STEPS = 200, 0.05, 20_000
# The range of each kind of variable: mV, uM, and a gate's 0 to 1.
_RANGES = {"voltage": 100.0, "electrode": 100.0, "calcium": 1.0}


@dataclass(frozen=True, eq=False)
class Observability:
    """One value for each of `time`."""

    time: np.ndarray
    voltage: np.ndarray
    # By state variable: its standard error over that of a guess. 1 means that it is hidden.
    hidden: dict[str, np.ndarray]
    # Of the delay map's Jacobian; the number of state variables at most.
    rank: np.ndarray
    dimension: int
    delay: float
    noise: float


def observability(
    result: Result, *, delay: float = 1.0, dimension: int | None = None, noise: float = 0.25
) -> Observability:
    """Along the fitted sweep with most spikes, with the parameters known.

    Args:
        result: A current-clamp fit.
        delay: Between the embedded voltages, in ms.
        dimension: How many there are; by default 2L + 1 for L state variables.
        noise: In each of them, in mV.

    Returns:
        At each `time` (ms): the `voltage` (mV), the `rank` of the delay map, and how `hidden` each
        state variable is, from 0 to 1.
    """
    require_current_clamp(result, "Observability")
    equations = Equations(result.model, result.recordings[0].current_unit)
    names = [*equations.core_names, *dict.fromkeys(equations.gate_names)]
    dimension = 2 * len(names) + 1 if dimension is None else dimension
    if not (0 < delay < math.inf and 0 < noise < math.inf and dimension >= 1):
        raise InputError("The delay, the embedding's dimension and the noise must be above 0.")
    run, given, sweep = max(
        (
            (run, *pair)
            for run in result.fitted()
            for pair in zip(run.stimulus.sweeps, run.sweeps, strict=True)
        ),
        key=lambda one: len(find_spikes(one[2].voltage, one[1].dt)),
    )
    lag, parts = max(1, round(delay / given.dt)), step_count(given.dt, _STEP)
    span = lag * (dimension - 1)
    if span >= len(given) - 1 or span * parts > _MOST_STEPS:
        raise InputError(
            f"{dimension} voltages {lag * given.dt:g} ms apart span {span * given.dt:g} ms, which "
            "is too long for this sweep or this test. Shorten the --delay."
        )
    firsts = np.unique(np.linspace(0, len(given) - 1 - span, _POINTS).astype(int))
    injected = injected_currents(equations, run.stimulus, given)[0]
    ahead = np.repeat(injected[firsts[:, None] + np.arange(span)], parts, axis=1)
    ahead = ahead.reshape(len(firsts), dimension - 1, lag * parts, len(equations.sites))
    states = np.stack([(sweep.signals | sweep.gates)[name][firsts] for name in names], axis=1)
    site = run.stimulus.site if run.stimulus.site in equations.sites else equations.sites[0]
    jacobian = _delay_jacobians(
        equations, f"{site}_voltage", value_vector(result.model), states, ahead, given.dt / parts
    )
    ranges = [_RANGES[name.rpartition("_")[2]] for name in equations.core_names]
    guess = np.r_[ranges, np.ones(len(names) - len(ranges))] / math.sqrt(12)
    scaled = np.nan_to_num(jacobian) * guess / noise
    # The rows of the identity stand for the guess.
    both = np.concatenate([scaled, np.tile(np.eye(len(names)), (len(firsts), 1, 1))], axis=1)
    _, sizes, axes = np.linalg.svd(both, full_matrices=False)
    hidden = np.linalg.norm(axes / sizes[:, :, None], axis=1)
    return Observability(
        sweep.time[firsts],
        np.asarray(sweep.voltage)[firsts],
        dict(zip(names, hidden.T, strict=True)),
        np.linalg.matrix_rank(scaled),
        dimension,
        lag * given.dt,
        noise,
    )


@compiled("signal")
def _delay_jacobians(
    equations: Equations,
    signal: str,
    values: Array,
    states: ArrayLike,
    injected: ArrayLike,
    dt: float,
) -> Array:
    seen = equations.observation([signal])[0]

    def delayed(flat: Array, currents: Array) -> Array:
        start = unpack(equations, flat)
        injected = currents.reshape(-1, currents.shape[-1])
        end, states = rollout(ExponentialSteps(0), equations, values, start, injected, dt)
        return jnp.append(states.core[:: currents.shape[1]] @ seen, end.core @ seen)

    return jax.vmap(jax.jacfwd(delayed))(jnp.asarray(states), jnp.asarray(injected))
