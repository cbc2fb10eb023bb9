"""The exponential scheme as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
from jaxtyping import Array

from jaxfit.errors import InputError
from jaxfit.models.equations import Coefficients, Equations, State
from jaxfit.simulation.steps import extrapolated_step, strang_step


class Drive(NamedTuple):
    """The `args` of a neuron's differential equation."""

    equations: Equations
    values: Coefficients
    injected: Array


def vector_field(time: Any, state: State, drive: Drive) -> State:
    return drive.equations.derivative(drive.values, state, drive.injected)


class Exponential(diffrax.AbstractAdaptiveSolver):
    """Rush-Larsen updates in a Strang splitting, stable for any parameters and step.

    Order 4 extrapolates from two step sizes, and can adapt its step.
    """

    accuracy: int = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def __init__(self, order: int = 4):
        if order not in (2, 4):
            raise InputError(f"The exponential solver has no order {order!r}; use 2 or 4.")
        self.accuracy = order

    def order(self, terms: Any) -> int:
        return self.accuracy

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[State, State | None, dict[str, Any], None, Any]:
        arguments = (args.equations, args.values, y0, args.injected, 0.0, t1 - t0)
        if self.accuracy == 2:
            y1, error = strang_step(*arguments), None
        else:
            y1, error = extrapolated_step(*arguments)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)
