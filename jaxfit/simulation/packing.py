"""A state as one vector: its core, and each of its gates once."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit.models.equations import Equations, State


def unpack(equations: Equations, node: Array) -> State:
    """The state whose core and distinct gates open the last axis of `node`."""
    n_core, names = len(equations.core_names), list(dict.fromkeys(equations.gate_names))
    lanes = np.array([n_core + names.index(name) for name in equations.gate_names], dtype=int)
    return State(node[..., :n_core], node[..., lanes])


def pack(equations: Equations, core: Array, gates: Array) -> Array:
    return jnp.concatenate([core, gates[..., np.array(equations.distinct_gates, dtype=int)]], -1)
