"""How a Markov scheme's probabilities are kept in the core.

The first state is left out, and has what the others leave of 1. So no solver can change their sum.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfit.models.resolvent import Flows


class Scheme(NamedTuple):
    # That of its gate, such as "na.x".
    name: str
    site: int
    states: tuple[str, ...]
    weights: tuple[float, ...]
    # Where its states but the first lie in the core.
    rows: slice


def completed(others: Sequence[Array]) -> list[Array]:
    return [1 - sum(others[1:], others[0]), *others]


def probabilities(others: Sequence[Array]) -> list[Array]:
    """Of every state, folded back into range if an estimated offset has pushed them out."""
    sizes = [jnp.where(one < 0, -one, one) for one in others]
    total = sum(sizes[1:], sizes[0])
    # A sum that is over by rounding alone is left, or the derivative would turn on that rounding.
    scale = 1 / jnp.where(total > 1 + 1e-12, total, 1.0)
    return completed([one * scale for one in sizes])


def open_fraction(scheme: Scheme, core: Sequence[Array]) -> Array:
    shares = zip(scheme.weights, completed(core[scheme.rows]), strict=True)
    return jnp.asarray(sum(weight * share for weight, share in shares if weight))


def balance(rates: Flows, others: Sequence[Array]) -> list[tuple[Any, Any]]:
    """For each state but the first: the flow into it, and the rate at which it is left."""
    shares, none = completed(others), jnp.zeros_like(others[0])
    return [
        (
            sum((rate * shares[at] for (at, to), rate in rates.items() if to == state), none),
            sum((rate for (at, _), rate in rates.items() if at == state), none),
        )
        for state in range(1, len(shares))
    ]
