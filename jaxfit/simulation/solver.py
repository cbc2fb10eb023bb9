"""A neuron as a diffrax term, and the exponential scheme as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfit.errors import InputError
from jaxfit.models.equations import Coefficients, Equations, State
from jaxfit.models.special import exprel
from jaxfit.simulation.steps import extrapolated_step, strang_step


class Drive(NamedTuple):
    """The `args` of a `NeuronTerm`: what holds throughout one interval of `dt` ms."""

    values: Coefficients
    injected: Array
    bias: Any


class NeuronTerm(diffrax.AbstractTerm):
    """A model's equations, for the core and the gates in one vector.

    Time runs from 0 to 1 across the interval, so that one solve serves intervals of any length.
    """

    equations: Equations
    dt: Any

    def state(self, y: Array) -> State:
        return State(*jnp.split(y, [len(self.equations.core_names)]))

    def vf(self, t: Any, y: Any, args: Any) -> Array:
        core, gates = self.equations.derivative(args.values, self.state(y), args.injected)
        return jnp.concatenate([core[:1] + args.bias, core[1:], gates])

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return (t1 - t0) * self.dt

    def prod(self, vf: Any, control: Any) -> Array:
        return vf * control


class Exponential(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver of Rush-Larsen updates, which is stable for any parameters and step.

    A neuron's gates and voltages take turns, in a Strang splitting. In any other differential
    equation each variable relaxes along its own slope, and the order is at most 3.

    Args:
        order: 2, or 4 to extrapolate from two step sizes, which lets the step adapt.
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
        return self.accuracy if _neuron_in(terms) else min(self.accuracy, 3)

    def error_order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], None, Any]:
        step = self._split_step if _neuron_in(terms) else self._diagonal_step
        y1, error = step(terms, t0, t1, y0, args)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def _split_step(self, terms: Any, t0: Any, t1: Any, y0: Any, drive: Drive) -> tuple[Any, Any]:
        neuron, dt = _neuron_in(terms), terms.contr(t0, t1)
        given = (neuron.equations, drive.values, neuron.state(y0), drive.injected, drive.bias, dt)
        if self.accuracy == 2:
            return jnp.concatenate(strang_step(*given)), None
        end, error = extrapolated_step(*given)
        return jnp.concatenate(end), jnp.concatenate(error)

    def _diagonal_step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Any, Any]:
        """The generalized Rush-Larsen scheme of second order (Sundnes et al. 2009)."""
        flat, unravel = ravel_pytree(y0)

        def cross(begin: Any, end: Any, start: Array) -> Array:
            def relaxed(time: Any, at: Array, share: float) -> Array:
                def change(y: Array) -> Array:
                    moved = terms.vf_prod(time, unravel(y), args, terms.contr(begin, end))
                    return share * ravel_pytree(moved)[0]

                growth = jnp.diag(jax.jacfwd(change)(at))
                return start + exprel(growth) * (change(at) + growth * (start - at))

            return relaxed((begin + end) / 2, relaxed(begin, start, 0.5), 1.0)

        coarse, middle = cross(t0, t1, flat), (t0 + t1) / 2
        if self.accuracy == 2:
            return unravel(coarse), None
        fine = cross(middle, t1, cross(t0, middle, flat))
        error = (fine - coarse) / 3
        return unravel(fine + error), unravel(error)


def _neuron_in(terms: Any) -> Any:
    """The `NeuronTerm` inside diffrax's own wrapper, or None."""
    term = getattr(terms, "term", terms)
    return term if isinstance(term, NeuronTerm) else None
