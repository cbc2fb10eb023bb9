"""The rollout with exponential steps, in blocks: the fast route for predictions."""

import math

import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations, State
from jaxfit.recordings import Recording
from jaxfit.simulation.rollout import ExponentialSteps, rollout, run_in_blocks

# Fourth-order steps of this length, in ms, place spikes to within a microsecond or so.
LONGEST_STEP = 0.05
_BLOCK = 2048
MAX_STEPS = 200_000_000
_rollout = compiled()(rollout)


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
    """The state at every sample."""
    stepper = ExponentialSteps(step_count(dt, longest))

    def run(state: State, block: np.ndarray) -> tuple[State, State]:
        return _rollout(stepper, equations, values, state, block, dt)

    return run_in_blocks(run, start, injected, _BLOCK)
