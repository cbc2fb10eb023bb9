"""A model's run under a held current, by any kind of steps, and long runs cut into blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import fused_scan
from jaxfit.errors import InputError
from jaxfit.models.equations import Coefficients, Equations, State
from jaxfit.simulation.steps import accurate_steps, strang_step


class Stepper(Protocol):
    """A way to cross an interval of `dt` ms, during which the current holds."""

    def advance(
        self,
        equations: Equations,
        values: Coefficients,
        state: State,
        injected: Array,
        bias: Any,
        dt: Any,
    ) -> State: ...

    def scan(self, step: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
        """The form of `lax.scan` that suits these steps."""


class ExponentialSteps(NamedTuple):
    """`substeps` steps of fourth order, or for a plain 0, one of second order.

    A traced number is the fast route. A plain integer allows reverse mode, which that does not.
    """

    substeps: Any

    def advance(
        self,
        equations: Equations,
        values: Coefficients,
        state: State,
        injected: Array,
        bias: Any,
        dt: Any,
    ) -> State:
        if isinstance(self.substeps, int) and self.substeps == 0:
            return strang_step(equations, values, state, injected, bias, dt)
        return accurate_steps(equations, values, state, injected, bias, dt, self.substeps)

    def scan(self, step: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
        return (jax.lax.scan if isinstance(self.substeps, int) else fused_scan)(step, carry, inputs)


def chosen_stepper(solver: Any, tolerance: float | None) -> Any:
    """The steps of the user's solver; None, without loading diffrax, if there is none."""
    if solver is None:
        if tolerance is not None:
            raise InputError("A tolerance needs a solver; add one, such as --solver tsit5.")
        return None
    from jaxfit.simulation.diffrax_steps import diffrax_steps

    return diffrax_steps(solver, tolerance)


def rollout(
    stepper: Stepper, equations: Equations, values: Array, start: State, injected: Any, dt: Any
) -> tuple[State, State]:
    """The last state, and that at the start of each interval. `dt` is one length, or one each."""
    coefficients = equations.coefficients(values)

    def cross(state: State, interval: tuple[Array, Array]) -> tuple[State, State]:
        return stepper.advance(equations, coefficients, state, interval[0], 0.0, interval[1]), state

    return stepper.scan(cross, start, (jnp.asarray(injected), jnp.broadcast_to(dt, len(injected))))


def blocks_of(rows: Any, size: int, padding: Any = "constant") -> list[Any]:
    """Cut a tree of rows into blocks of one size, so that no length of data recompiles."""
    count = len(jax.tree.leaves(rows)[0])
    padded = jax.tree.map(
        lambda row: np.pad(row, [(0, -count % size)] + [(0, 0)] * (row.ndim - 1), padding), rows
    )
    return [
        jax.tree.map(lambda row, at=at: row[at : at + size], padded) for at in range(0, count, size)
    ]


def run_in_blocks(
    run: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    rows: Any,
    size: int,
    padding: Any = "constant",
) -> Any:
    """The outputs of a compiled `run(carry, block)` for every row, as NumPy arrays."""
    count, carry, parts = len(jax.tree.leaves(rows)[0]), jax.device_put(carry), []
    for block in blocks_of(rows, size, padding):
        carry, part = run(carry, block)
        parts.append(part)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
