"""A model's free run as a JAX function, differentiated by the structured Jacobian.

Reverse mode through a spiking trajectory costs dozens of runs. Forward sensitivities give the whole
Jacobian for the price of a few, and `jax.grad` then only has to transpose a matrix product.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.shooting.pages import CHUNK, Steps, free_steps
from jaxfit.losses.shooting.sensitivity import columns, differentiate, no_sensitivity
from jaxfit.losses.shooting.trajectory import Carry, Offsets, Setting, follow, offsets_from
from jaxfit.models.equations import Coefficients, Equations

# Second-order steps shift spikes enough to bias a narrow posterior, so the path takes fourth-order
# ones. Its Jacobian stays of second order, which costs a sampler a little speed and no accuracy.
_FOURTH_ORDER = Setting(substeps=1)

System = tuple[Equations, tuple[str, ...], Coefficients, Offsets, Setting]


def lay_out(segments: Sequence[Segment]) -> Steps:
    """Steps shaped (sweeps, chunks, CHUNK), whose residuals are the predicted signals themselves.

    The first has no length. It kicks a state of zeros to the initial one, so that the Jacobian's
    columns for offsets become those for the initial state.
    """
    length = CHUNK * (max(len(one.dt) for one in segments) // CHUNK + 1)

    def after_kick(field: np.ndarray) -> np.ndarray:
        return np.pad(field, [(1, length - 1 - len(field))] + [(0, 0)] * (field.ndim - 1))

    def steps(segment: Segment) -> Steps:
        dt, zeros = after_kick(segment.dt), np.zeros((length, segment.target.shape[1]))
        free = free_steps(dt, after_kick(segment.injected), zeros, zeros + 1)
        return free._replace(kick=np.eye(1, length)[0])

    def chunked(*fields: np.ndarray) -> np.ndarray:
        return np.reshape(fields, (len(segments), -1, CHUNK, *fields[0].shape[1:]))

    return jax.tree.map(chunked, *map(steps, segments))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def response(
    equations: Equations,
    signals: tuple[str, ...],
    values: Float[Array, " parameters"],
    start: Float[Array, " core+gates"],
    steps: Steps,
    rows: Int[Array, " samples"],
) -> Float[Array, "samples signals"]:
    """The signals after the steps numbered in `rows`, for one sweep."""
    system, carry = _system(equations, signals, values, start)

    def chunk(carry: Carry, steps: Steps) -> tuple[Carry, Array]:
        carry, path = follow(*system, carry, steps)
        return carry, path.residual

    return jax.lax.scan(chunk, carry, steps)[1].reshape(-1, len(signals))[rows]


@response.defjvp
def _response_jvp(
    equations: Equations, signals: tuple[str, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    values, start, steps, rows = primals
    system, carry = _system(equations, signals, values, start)

    def chunk(last: Any, steps: Steps) -> tuple[Any, Any]:
        carry, path = follow(*system, last[0], steps)
        sensitivity, jacobian = differentiate(*system, last[0], path, last[1], steps)
        return (carry, sensitivity), (path.residual, jacobian)

    _, (seen, jacobian) = jax.lax.scan(chunk, (carry, no_sensitivity(equations, signals)), steps)
    # The last entry stands for the bias, and for columns that only pad.
    change = jnp.concatenate([*tangents[:2], jnp.zeros(1)])[columns(equations).target]
    moved = jacobian.reshape(-1, len(change)) @ change
    return seen.reshape(-1, len(signals))[rows], moved.reshape(-1, len(signals))[rows]


def _system(
    equations: Equations, signals: tuple[str, ...], values: Array, start: Array
) -> tuple[System, Carry]:
    offsets = offsets_from(equations, jnp.append(start, 0.0))
    gates = jnp.zeros_like(offsets.gates)
    carry = Carry(jnp.zeros_like(offsets.core), gates, gates, jnp.zeros(len(signals)))
    return (equations, signals, equations.coefficients(values), offsets, _FOURTH_ORDER), carry
