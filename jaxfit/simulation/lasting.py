"""The state of a cell that has been left under a holding current: at rest, or on its cycle."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import is_outermost
from jaxfit.models.equations import Equations, State
from jaxfit.simulation.cycle import Outcome, run_until_settled
from jaxfit.simulation.steady import field_jacobian, resting_state

# In mV. A stable steady state above this may be one that a firing cell never visits.
_SPIKE_THRESHOLD = -40.0
# Per ms. Slower growth is rounding error, as in a membrane without any conductance.
_LEAST_GROWTH = 1e-8


def lasting_states(
    equations: Equations, values: Array, holdings: Sequence[np.ndarray]
) -> list[State]:
    """A state for each of `holdings`, which differ only by noise.

    Each has its own rest, with its derivative. Those that leave it share the first one's cycle,
    which has none.
    """
    fixed = jax.lax.stop_gradient(values)
    rests = [resting_state(equations, values, holding) for holding in holdings]
    stable, quiet = zip(
        *(_stability(equations, fixed, *pair) for pair in zip(rests, holdings, strict=True)),
        strict=True,
    )
    all_quiet = functools.reduce(lambda a, b: a & b, quiet)
    if not _is_traced(all_quiet) and all_quiet:
        return rests
    if is_outermost():
        end, fires = _remembered(equations, np.asarray(fixed).tobytes(), tuple(holdings[0]))
    else:
        end, fires = run_until_settled(equations, fixed, holdings[0], ~all_quiet)

    def choose(rest: State, stable: Any, quiet: Any) -> State:
        arrays = np if is_outermost() else jnp
        stays = quiet | (stable & ~fires) | ~arrays.isfinite(end.core).all()
        return jax.tree.map(functools.partial(arrays.where, stays), rest, end)

    return list(map(choose, rests, stable, quiet))


def _stability(
    equations: Equations, values: Array, rest: State, holding: np.ndarray
) -> tuple[Any, Any]:
    """Whether a steady state is stable; and whether it is that and below threshold."""
    rest = jax.lax.stop_gradient(rest)
    jacobian = field_jacobian(equations, values, rest, holding)
    # NumPy compiles nothing, and gives an answer to branch on.
    arrays: Any = jnp if _is_traced(jacobian) else np
    rates = arrays.linalg.eigvals(arrays.nan_to_num(arrays.asarray(jacobian)))
    stable = rates.real.max() < _LEAST_GROWTH
    return stable, stable & (arrays.asarray(rest.core)[0] < _SPIKE_THRESHOLD)


@functools.lru_cache(maxsize=64)
def _remembered(equations: Equations, values: bytes, holding: tuple[float, ...]) -> Outcome:
    """A fit, its scores and its report all run the same model from the same level."""
    outcome = run_until_settled(equations, np.frombuffer(values), np.array(holding), np.True_)
    return jax.tree.map(np.asarray, outcome)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
