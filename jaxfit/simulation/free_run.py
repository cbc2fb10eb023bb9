"""The exponential scheme driven from `lax.scan`: the fast route for predictions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled, fused_scan
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations, State
from jaxfit.recordings import Recording
from jaxfit.simulation.steps import accurate_steps

# Fourth-order steps of this length, in ms, place spikes to within a microsecond or so.
LONGEST_STEP = 0.05
_BLOCK = 2048
MAX_STEPS = 200_000_000


def step_count(dt: float, longest: float) -> int:
    """The number of equal steps, none over `longest`, that span one sample."""
    return max(1, math.ceil(dt / longest - 1e-6))


def check_length(stimulus: Recording, longest: float) -> None:
    if sum(len(one) * step_count(one.dt, longest) for one in stimulus.sweeps) > MAX_STEPS:
        raise InputError(
            f"That takes over {MAX_STEPS:,} steps of {longest:g} ms; "
            "shorten the stimulus with --window or --sweeps, or lengthen the step if you set one."
        )


def free_run(
    equations: Equations,
    values: Array,
    start: State,
    injected: np.ndarray,
    dt: float,
    longest: float = LONGEST_STEP,
) -> State:
    """The state at every sample. Blocks of one size keep it from recompiling."""
    count = len(injected)
    blocks = np.pad(injected, ((0, -count % _BLOCK), (0, 0))).reshape(-1, _BLOCK, injected.shape[1])
    state, parts = jax.device_put(start), []
    for block in blocks:
        state, part = _run_block(equations, values, state, block, dt, step_count(dt, longest))
        parts.append(part)
    return State(*(np.concatenate(field)[:count] for field in zip(*parts, strict=True)))  # type: ignore[arg-type]


@compiled()
def _run_block(
    equations: Equations, values: Array, start: State, injected: Array, dt: float, steps: int
) -> tuple[State, State]:
    coefficients = equations.coefficients(values)

    def sample(state: State, current: Array) -> tuple[State, State]:
        return accurate_steps(equations, coefficients, state, current, 0.0, dt, steps), state

    return fused_scan(sample, start, jnp.asarray(injected))
