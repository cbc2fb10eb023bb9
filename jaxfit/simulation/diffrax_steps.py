"""Crossing one interval of held current with any diffrax solver."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.equations import Coefficients, Equations, State
from jaxfit.simulation.solver import Drive, Exponential, NeuronTerm

# Unless told otherwise, a solver adapts its steps to this relative and absolute error.
USUAL_TOLERANCE = 1e-7
# Of an implicit solver's stages, when its steps are fixed.
_ROOT_TOLERANCE = 1e-9
_MOST_ADAPTIVE_STEPS = 4096
# These take a pair of terms, of which they treat the second implicitly.
_IMPLICIT_EXPLICIT = (diffrax.KenCarp3, diffrax.KenCarp4, diffrax.KenCarp5, diffrax.Sil3)


@jax.tree_util.register_static
@dataclass(frozen=True)
class DiffraxSteps:
    """Steps that adapt to `tolerance`, or with none, `count` equal ones in each interval."""

    solver: diffrax.AbstractSolver
    tolerance: float | None
    count: int = 1
    adjoint: diffrax.AbstractAdjoint = field(default_factory=diffrax.ForwardMode)

    def advance(
        self,
        equations: Equations,
        values: Coefficients,
        state: State,
        injected: Array,
        bias: Any,
        dt: Any,
    ) -> State:
        """NaN if the solver fails. No step straddles a jump in the stimulus."""
        start = jnp.concatenate(state)
        # From NaN, an adaptive solver would spend all of its steps on every later interval.
        alive = jnp.isfinite(start).all()
        neuron = NeuronTerm(equations, jnp.where(alive, dt, 0.0))
        terms: Any = neuron
        if isinstance(self.solver, _IMPLICIT_EXPLICIT):
            terms = diffrax.MultiTerm(diffrax.ODETerm(_still), neuron)
        controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize()
        if self.tolerance is not None:
            controller = diffrax.PIDController(rtol=self.tolerance, atol=self.tolerance)
        solution = diffrax.diffeqsolve(
            terms,
            _with_root_finder(self.solver, self.tolerance or _ROOT_TOLERANCE),
            t0=0.0,
            t1=1.0,
            dt0=(1 + 1e-12) / self.count,
            y0=jnp.where(alive, start, 0.5),
            args=Drive(values, injected, bias),
            stepsize_controller=controller,
            adjoint=self.adjoint,
            max_steps=self.count if self.tolerance is None else _MOST_ADAPTIVE_STEPS,
            throw=False,
        )
        solved = alive & (solution.result == diffrax.RESULTS.successful)
        return neuron.state(jnp.where(solved, solution.ys[0], jnp.nan))

    def scan(self, step: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
        # Solving each interval again on the way back keeps a gradient's memory small.
        return jax.lax.scan(jax.checkpoint(step), carry, inputs)


def diffrax_steps(solver: Any, tolerance: float | None) -> DiffraxSteps:
    """From a solver or its name. Tolerance 0 fixes the steps; None adapts them if it can."""
    solver = _named(solver) if isinstance(solver, str) else solver
    if not (isinstance(solver, diffrax.AbstractSolver) and _solves_odes(solver)):
        raise InputError(
            f"The solver is {solver!r:.60}; give a diffrax solver of ordinary differential "
            "equations, such as diffrax.Tsit5(), or its name, such as tsit5."
        )
    if tolerance is None:
        return DiffraxSteps(solver, USUAL_TOLERANCE if _adapts(solver) else None)
    if not (isinstance(tolerance, Real) and (tolerance == 0 or 1e-14 <= tolerance < 1)):
        raise InputError(
            f"The tolerance is {tolerance!r}; give one between 1e-14 and 1, or 0 for fixed steps."
        )
    if tolerance and not _adapts(solver):
        raise InputError(
            f"This {type(solver).__name__} solver does not estimate its error, so it cannot adapt "
            "its steps. Give no tolerance, or another solver, such as tsit5."
        )
    return DiffraxSteps(solver, float(tolerance) or None)


def _named(name: str) -> diffrax.AbstractSolver:
    kinds = {
        key.lower(): kind
        for key, kind in (vars(diffrax) | {"Exponential": Exponential}).items()
        if inspect.isclass(kind)
        and issubclass(kind, diffrax.AbstractSolver)
        and not key.startswith("Abstract")
        and _solves_odes(kind)
    }
    if name.lower() not in kinds:
        raise unknown_name("solver", name, sorted(kinds))
    return kinds[name.lower()]()


def _solves_odes(solver: Any) -> bool:
    """Of a solver or its class."""
    kind = solver if inspect.isclass(solver) else type(solver)
    return issubclass(kind, _IMPLICIT_EXPLICIT) or solver.term_structure is diffrax.AbstractTerm


def _adapts(solver: diffrax.AbstractSolver) -> bool:
    if isinstance(solver, Exponential):
        return solver.accuracy == 4
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)


def _with_root_finder(solver: Any, tolerance: float) -> diffrax.AbstractSolver:
    """Replace a root finder that has no tolerance of its own.

    Diffrax's default takes no fixed steps, and on spikes it fails nearly every other adaptive one.
    """
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    if isinstance(solver.root_finder.rtol, Real):
        return solver
    return eqx.tree_at(lambda one: one.root_finder, solver, optimistix.Chord(tolerance, tolerance))


def _still(time: Any, y: Array, args: Any) -> Array:
    return jnp.zeros_like(y)
