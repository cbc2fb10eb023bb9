"""Integrating a model through diffrax."""

import dataclasses

import diffrax
import jax
import numpy as np

from jaxfit._compile import is_outermost
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations, value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording
from jaxfit.simulation.clamp_run import run_clamped
from jaxfit.simulation.diffrax_steps import diffrax_steps
from jaxfit.simulation.free_run import check_length, step_count
from jaxfit.simulation.inputs import injected_currents, starting_states
from jaxfit.simulation.output import Simulation, describe
from jaxfit.simulation.rollout import rollout
from jaxfit.simulation.solver import Exponential

_rollout = jax.jit(rollout)


def simulate(
    model: Neuron,
    stimulus: Recording,
    *,
    initial_voltage: float | None = None,
    step: float = 0.02,
    tolerance: float | None = None,
    solver: diffrax.AbstractSolver | str | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    interpolate: bool = False,
) -> Simulation:
    """The model's response to a stimulus; differentiable in the model's values.

    A run starts in the state that the cell reaches when left at the holding level, as do
    `simulate_noisy` and predictions. That level is the recording's own; failing that, the one at
    which the stimulus both begins and ends; failing that, 0. The first case that applies decides:

    - With an `initial_voltage`, the model's or one given here: there, with settled gates.
    - If the lowest steady state is stable and below -40 mV: there.
    - If the cell fires regularly when released from -70 mV: on its limit cycle, half-way between
      two peaks, with slow gates settled. Sweeps whose holding levels differ by less than the
      current's noise, or 0.1% of its range, share one cycle.
    - If it bursts or fires irregularly: after a spike, once it has fired for 20 s.
    - If it falls silent and its lowest steady state is stable, as in depolarization block: there.
    - Otherwise: where it is after 20 s without a spike.

    The start is the same under `jax.jit`, `jax.grad`, `jax.jacfwd` and `jax.vmap`, up to rounding,
    which a chaotic cell amplifies. One at the lowest steady state or at `initial_voltage` has its
    exact derivative. Any other counts as fixed, so the derivative leaves out how the cycle itself
    moves, and differs from a finite difference. Give an `initial_voltage` if the two must agree.

    Under a voltage command the response is the `current`: ionic only, with no capacitive transient.
    Each sweep then starts at the steady state for its holding level, by default its first sample.

    Args:
        model: The cell, at its own values.
        stimulus: The injected current or the voltage command; a recorded response is ignored.
        initial_voltage: Start here (mV) with settled gates, not at rest or on the cell's cycle.
        step: The longest fixed step, in ms.
        tolerance: Adapt the step to this relative and absolute tolerance instead. A model with
            instantaneous gates adapts to 1e-9 unless it is given a tolerance or a solver.
        solver: Any diffrax solver, by default `Exponential(order=4)`; or a name such as "tsit5",
            which adapts to 1e-7 unless it is given a tolerance, or 0 for fixed steps.
        adjoint: Pass `diffrax.ForwardMode()` to use `jax.jvp` or `jax.jacfwd`.
        interpolate: Ramp the stimulus between samples, where it otherwise holds each one.

    Returns:
        The voltage (mV), gates and currents at every sample of the stimulus.
    """
    if not step > 0:
        raise InputError(f"The step is {step} ms; give one above 0 ms, such as 0.02.")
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
    fixed = tolerance is None and not isinstance(solver, str)
    steps = diffrax_steps(Exponential() if solver is None else solver, 0 if fixed else tolerance)
    adjoint = diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint
    sweeps = []
    starts = starting_states(model, equations, values, stimulus, initial_voltage)
    for sweep, start in zip(stimulus.sweeps, starts, strict=True):
        injected, _ = injected_currents(equations, stimulus, sweep)
        parts = step_count(sweep.dt, step)
        pieces = parts if interpolate else 1
        _, states = _rollout(
            dataclasses.replace(steps, count=parts // pieces, adjoint=adjoint),
            equations,
            values,
            start,
            _ramped(injected, parts) if interpolate else injected,
            sweep.dt / pieces,
        )
        if is_outermost() and not np.isfinite(states.core).all():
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
