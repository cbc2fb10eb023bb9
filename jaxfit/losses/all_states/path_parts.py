"""Setting up a fit over whole paths: its size, its first guess, and how each sweep opens."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit.errors import InputError
from jaxfit.losses.all_states.links import Transcription, state_scales
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.problem import Problem
from jaxfit.models.equations import Equations
from jaxfit.simulation.packing import unpack

# Of the matrices that are held at once; about 2 GB.
MAX_ENTRIES = 250_000_000
# In mV per unit: the factor on a sweep's first gates where they leave [0, 1].
_WALL = 1e6


def check_size(problem: Problem, segments: Sequence[Segment], form: Transcription) -> None:
    """Refuse a problem whose matrices would not fit in memory."""
    width, n_free = (
        len(state_scales(problem.equations, 1.0)) + form.controls,
        len(problem.space.free),
    )
    window, unknowns = (form.nodes + 1) * width, form.nodes * width
    rows = unknowns + form.steps * (len(problem.signals) + form.controls)
    jacobians = 2 * rows * (window + n_free * (form.nodes < form.steps))
    links = sum(len(one.dt) for one in segments) / form.steps
    entries = links * (jacobians + unknowns * (4 * n_free + 6 * window))
    if entries > MAX_ENTRIES:
        longest = sum(one.dt.sum() for one in segments) * MAX_ENTRIES / entries
        raise InputError(
            f"With this model and mesh the method can hold about {longest:,.0f} ms of data. "
            "Choose a --window, set --option threshold=-50, or use --method auto."
        )


def clamped_states(
    problem: Problem, segments: Sequence[Segment], form: Transcription, point: np.ndarray
) -> np.ndarray:
    """A first guess at every node: the model's states when it is held to the data."""
    loss = problem.loss(segments, [1.0] * len(segments))
    start = loss.start()
    start[: len(point)] = point
    spacing, parts = form.steps // form.nodes, []
    for path in loss.paths(start):
        states = np.c_[path.core, path.gates[:, list(problem.equations.distinct_gates)]]
        # The nodes of the segment's own links, and those inside the empty link that follows.
        count = (-(-(len(states) - 1) // form.steps) + 1) * form.nodes
        parts.append(states[np.minimum(spacing * np.arange(count), len(states) - 1)])
    whole = np.concatenate(parts)
    return np.pad(whole[: len(whole) - form.nodes + 1], ((0, 0), (0, form.controls)))


@jax.jit
def opening_residuals(
    equations: Equations, values: Array, slopes: Array, nodes: Array, root: float
) -> tuple[Array, Array, Array]:
    """What holds a sweep's first gates within [0, 1] and, by `root`, near their steady state.

    Returns the residuals at each of `nodes`, and their derivatives by the node and by the point.
    """

    def offsets(node: Array, values: Array) -> Array:
        state, kinetics = unpack(equations, node), equations.coefficients(values).kinetics
        steady, _ = equations.gate_curves(kinetics, *equations.gate_inputs(state.core))
        outside = jnp.where(state.gates < 0, state.gates, jnp.maximum(state.gates - 1, 0))
        both = jnp.stack([root * (state.gates - steady), _WALL * outside])
        return both[:, np.array(equations.distinct_gates, dtype=int)].ravel()

    by_node, by_values = jax.vmap(jax.jacfwd(offsets, (0, 1)), (0, None))(nodes, values)
    return jax.vmap(offsets, (0, None))(nodes, values), by_node, by_values @ slopes
