"""Steps of Markov schemes, with the voltage and calcium held.

exp(hQ) is taken as a cubic in one resolvent. That is of third order and damps the fastest modes
fully, so it is stable at any step, and an endless one lands on the steady state.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit.models.equations import Equations, Scalars
from jaxfit.models.occupancy import probabilities
from jaxfit.models.resolvent import Flows, resolvent

# The pole at which a cubic in 1 / (1 - pole z) matches exp(z) to third order, and that cubic.
_POLE = 0.43586652150845900
_WEIGHTS = np.linalg.solve([[1, 1, 1], [1, 2, 3], [1, 3, 6]], [1, 1 / _POLE, 0.5 / _POLE**2])
# Squaring the propagator of a shorter step this often leaves an error under 1e-7, at any step.
_SQUARINGS = 7


def _stepped(rates: Flows, start: Sequence[Any], dt: Any) -> list[Array]:
    solve = resolvent(len(start), rates, _POLE * dt)
    once = solve(start)
    twice = solve(once)
    return [
        a + _WEIGHTS[1] * (b - a) + _WEIGHTS[2] * (c - a)
        for a, b, c in zip(once, twice, solve(twice), strict=True)
    ]


def advance_schemes(equations: Equations, membrane: Scalars, core: Scalars, dt: Any) -> list[Array]:
    moved = list(core)
    for scheme, rates in zip(
        equations.schemes, equations.scheme_rates(membrane, core), strict=True
    ):
        moved[scheme.rows] = _stepped(rates, probabilities(moved[scheme.rows]), dt)[1:]
    return within_bounds(equations, moved)


def within_bounds(equations: Equations, core: Scalars) -> list[Array]:
    """The core with no probability below 0, where a step of high order has overshot."""
    kept = list(core)
    for scheme in equations.schemes:
        kept[scheme.rows] = probabilities(kept[scheme.rows])[1:]
    return kept


def propagators(count: int, rates: Flows, dt: Array) -> Array:
    """exp(dt Q) for many steps at once, shaped (to, from, steps)."""
    matrix = jnp.stack(_stepped(rates, list(np.eye(count)[..., None]), dt / 2**_SQUARINGS))
    for _ in range(_SQUARINGS):
        matrix = (matrix[:, :, None] * matrix[None]).sum(axis=1)
    return matrix
