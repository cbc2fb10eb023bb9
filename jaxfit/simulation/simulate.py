"""Integrating a model through diffrax."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import is_outermost
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations, State, value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording
from jaxfit.simulation.clamp_run import run_clamped
from jaxfit.simulation.free_run import check_length, step_count
from jaxfit.simulation.inputs import injected_currents, starting_states
from jaxfit.simulation.output import Simulation, describe
from jaxfit.simulation.solver import Drive, Exponential, vector_field

_ADAPTIVE_STEPS_PER_SAMPLE = 4096


def simulate(
    model: Neuron,
    stimulus: Recording,
    *,
    initial_voltage: float | None = None,
    step: float = 0.02,
    tolerance: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    interpolate: bool = False,
) -> Simulation:
    """The model's response to a stimulus; differentiable in the model's values.

    A cell that fires at the holding level starts between two spikes, in a state that derivatives
    treat as fixed. The response to a voltage command is the `current`; see docs/voltage-clamp.md.

    Args:
        initial_voltage: Start here (mV) with settled gates, not at rest or on the cell's cycle.
        step: The longest fixed step, in ms.
        tolerance: Adapt the step to this relative and absolute tolerance instead. A model with
            instantaneous gates adapts to 1e-9 unless it is given a tolerance or a solver.
        solver: Any diffrax solver. The default is `Exponential(order=4)`.
        adjoint: Pass `diffrax.ForwardMode()` to use `jax.jvp` or `jax.jacfwd`.
        interpolate: Ramp the stimulus between samples, where it otherwise holds each one.
    """
    if not step > 0 or (tolerance is not None and not 1e-14 <= tolerance < 1):
        raise InputError("The step must be above 0 ms, and a tolerance between 1e-14 and 1.")
    if stimulus.clamp == "voltage":
        if tolerance is not None or solver is not None:
            raise InputError("A voltage clamp has its own solver; give no solver or tolerance.")
        # Where a clamp needs steps at all they are of second order, and so half as long.
        return run_clamped(model, stimulus, step / 2, initial_voltage, interpolate)
    check_length(stimulus, step)
    equations, values = Equations(model, stimulus.current_unit), value_vector(model)
    if equations.has_instantaneous and tolerance is None and solver is None:
        # An instantaneous gate makes the upstroke too abrupt for a fixed step.
        tolerance = 1e-9
    sweeps = []
    starts = starting_states(model, equations, values, stimulus, initial_voltage)
    for sweep, start in zip(stimulus.sweeps, starts, strict=True):
        injected, _ = injected_currents(equations, stimulus, sweep)
        parts = step_count(sweep.dt, step)
        pieces = parts if interpolate else 1
        states, solved = _integrate(
            equations,
            values,
            start,
            _ramped(injected, parts) if interpolate else injected,
            sweep.dt / pieces,
            parts // pieces,
            Exponential() if solver is None else solver,
            tolerance,
            diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint,
        )
        if is_outermost() and not solved:
            raise InputError(
                "The solver failed, as explicit ones do on fast gates. "
                "Use the default solver, a shorter step or a looser tolerance."
            )
        states = jax.tree.map(lambda row, every=pieces: row[::every], states)
        sweeps.append(describe(equations, values, states, stimulus.site, sweep.time))
    return Simulation(stimulus, tuple(sweeps), model.current_unit, equations.sites[0])


def _ramped(injected: np.ndarray, parts: int) -> np.ndarray:
    """The mean of the interpolated current over each of `parts` steps per sample."""
    change = np.diff(injected, axis=0, append=injected[-1:])
    middles = (np.arange(parts)[:, None] + 0.5) / parts
    return (injected[:, None] + change[:, None] * middles).reshape(-1, injected.shape[1])


@eqx.filter_jit
def _integrate(
    equations: Equations,
    values: Array,
    start: State,
    injected: Array | np.ndarray,
    dt: float,
    steps: int,
    solver: diffrax.AbstractSolver,
    tolerance: float | None,
    adjoint: diffrax.AbstractAdjoint,
) -> tuple[State, Array]:
    coefficients = equations.coefficients(values)
    controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize()
    if tolerance is not None:
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)

    # One solve per sample, so that no step of any solver straddles a jump in the stimulus.
    @jax.checkpoint
    def sample(state: State, current: Array) -> tuple[State, tuple[State, Array]]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(vector_field),
            solver,
            t0=0.0,
            t1=dt,
            dt0=dt / steps * (1 + 1e-12),
            y0=state,
            args=Drive(equations, coefficients, current),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=steps if tolerance is None else _ADAPTIVE_STEPS_PER_SAMPLE,
            throw=False,
        )
        end = jax.tree.map(lambda saved: saved[0], solution.ys)
        return end, (state, solution.result == diffrax.RESULTS.successful)

    _, (states, solved) = jax.lax.scan(sample, start, injected)
    return states, solved.all() & jnp.isfinite(states.core).all()
