"""Simulation with intrinsic voltage noise, channel noise and synaptic bombardment."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled, fused_scan
from jaxfit.errors import InputError, unknown_name
from jaxfit.models.equations import Equations, Scalars, State, value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.models.special import bounded_exp, exprel
from jaxfit.recordings import Recording, Sweep
from jaxfit.simulation.free_run import check_length, step_count
from jaxfit.simulation.inputs import injected_currents, starting_states
from jaxfit.simulation.output import SimulatedSweep, Simulation, describe
from jaxfit.simulation.steps import advance_core

_BLOCK = 8192
_HIGHEST_RATE = 1e9


@dataclass(frozen=True)
class Synapses:
    """Poisson events at `rate` (Hz). Each adds a conductance `weight` that decays with `tau` (ms).

    `weight` is in the model's own unit, mS/cm2 or uS; `reversal` is in mV.
    """

    rate: float
    weight: float
    tau: float
    reversal: float
    compartment: str | None = None

    def __post_init__(self) -> None:
        numbers = (self.rate, self.weight, self.tau, self.reversal)
        finite = all(isinstance(one, Real) and math.isfinite(one) for one in numbers)
        if not (finite and 0 <= self.rate <= _HIGHEST_RATE and self.weight >= 0 and self.tau > 0):
            raise InputError(
                f"{self} cannot be simulated; give a rate from 0 to {_HIGHEST_RATE:g} Hz, "
                "a weight of 0 or more, a tau above 0 and a finite reversal."
            )


def simulate_noisy(
    model: Neuron,
    stimulus: Recording,
    *,
    voltage_noise: float | Mapping[str, float] = 0.0,
    channel_counts: Mapping[str, float] | None = None,
    synapses: Sequence[Synapses] = (),
    seed: int = 0,
    initial_voltage: float | None = None,
    step: float = 0.01,
) -> Simulation:
    """One random response to a stimulus. `.to_recording(noise=...)` adds observation noise.

    With `channel_counts`, each gate fluctuates as the open share of that many two-state gates, in
    the Gaussian approximation; instantaneous gates stay exact. That understates the fluctuations of
    a full Markov channel. The channel and synaptic noise are this project's own forms.

    Args:
        model, stimulus: As for `simulate`.
        voltage_noise: σ in dV = ... + σ dW, in mV/√ms: one for all compartments, or by name.
        channel_counts: The number of channels of each named kind, whose gates then fluctuate.
        synapses: Sources of random synaptic input.
        seed: Of all the noise.
        initial_voltage: Start here (mV) with settled gates, not at rest or on the cell's cycle.
        step: The longest step, in ms.

    Returns:
        The voltage (mV), gates and currents at every sample of the stimulus.
    """
    if stimulus.clamp != "current":
        raise InputError("The stimulus is a voltage command; simulate needs an injected current.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is {seed!r}; give a whole number, 0 or more.")
    if not step > 0:
        raise InputError(f"The step is {step!r}; give a time above 0 ms.")
    check_length(stimulus, step)
    equations, values = Equations(model, stimulus.current_unit), value_vector(model)
    voltage_sd = _voltage_noise(model, voltage_noise)
    gate_sd = _gate_noise(equations, channel_counts or {})
    # Gates that only pad the layout copy the noise of the gate that they repeat.
    gate_source = [equations.gate_names.index(name) for name in equations.gate_names]
    random = np.random.default_rng([seed, 1])

    def run(sweep: Sweep, state: State) -> SimulatedSweep:
        injected, _ = injected_currents(equations, stimulus, sweep)
        parts = step_count(sweep.dt, step)
        dt, kept = sweep.dt / parts, []
        bombardment = _Bombardment(model, synapses, dt, random)
        for first in range(0, len(sweep) * parts, _BLOCK):
            samples = np.minimum((first + np.arange(_BLOCK)) // parts, len(sweep) - 1)
            inputs = (
                injected[samples],
                _draws(random, voltage_sd),
                [_draws(random, gate_sd)[:, gate_source] for _ in range(2)],
                *bombardment.next_block(),
            )
            state, states = _run_block(equations, values, state, inputs, dt)
            kept.append([np.asarray(part)[-first % parts :: parts].copy() for part in states])
        joined: Any = (np.concatenate(part)[: len(sweep)] for part in zip(*kept, strict=True))
        return describe(equations, values, State(*joined), stimulus.site, sweep.time)

    starts = starting_states(model, equations, values, stimulus, initial_voltage)
    sweeps = tuple(map(run, stimulus.sweeps, starts))
    return Simulation(stimulus, sweeps, model.current_unit, equations.sites[0])


def noise_spans(
    equations: Equations, membrane: Scalars, state: State, injected: Scalars, dt: Any
) -> list[Array]:
    """For each voltage, the variance that unit noise builds up in `dt` as the membrane leaks."""
    decays = equations.core_rates(membrane, *state, injected)[1][: len(equations.sites)]
    return [dt * exprel(-2 * dt * decay) for decay in decays]


@compiled()
def _run_block(
    equations: Equations, values: Array, start: State, inputs: tuple, dt: float
) -> tuple[State, State]:
    kinetics, membrane = equations.coefficients(values)

    def half_step(state: State, kicks: Array) -> Array:
        steady, tau = equations.gate_curves(kinetics, *equations.gate_inputs(state.core))
        kept = bounded_exp(-dt / 2 / tau)
        # The exact variance of the open share of independent two-state gates.
        opens, closes = steady * (1 - kept), (1 - steady) * (1 - kept)
        variance = (1 - state.gates) * opens * (1 - opens) + state.gates * closes * (1 - closes)
        moved = steady + (state.gates - steady) * kept + jnp.sqrt(jnp.abs(variance)) * kicks
        return jax.lax.clamp(0.0, moved, 1.0)

    def step(state: State, inputs: tuple) -> tuple[State, State]:
        injected, voltage_kicks, gate_kicks, rate, reversal = inputs
        middle = State(state.core, half_step(state, gate_kicks[0]))
        dts = [dt] * len(state.core)
        core = advance_core(equations, membrane, *middle, injected, 0.0, dts)
        for site, span in enumerate(noise_spans(equations, membrane, middle, injected, dt)):
            core[site] += (reversal[site] - core[site]) * (1 - bounded_exp(-dt * rate[site]))
            core[site] += jnp.sqrt(span) * voltage_kicks[site]
        end = State(jnp.stack(core), middle.gates)
        return State(end.core, half_step(end, gate_kicks[1])), state

    return fused_scan(step, start, inputs)


class _Bombardment:
    """The synaptic conductances of one sweep, which start at their means."""

    def __init__(
        self, model: Neuron, synapses: Sequence[Synapses], dt: float, random: np.random.Generator
    ):
        self.synapses = (synapses,) if isinstance(synapses, Synapses) else tuple(synapses)
        self.sites = [model.site_index(one.compartment) for one in self.synapses]
        self.capacitances = [one.capacitance.value for one in model.with_values({}).compartments]
        self.levels = [one.weight * one.rate * one.tau / 1e3 for one in self.synapses]
        self.dt, self.random = dt, random

    def next_block(self) -> tuple[np.ndarray, np.ndarray]:
        """At each step and site: conductance over capacitance, and the joint reversal potential."""
        total, drive = np.zeros((2, _BLOCK, len(self.capacitances)))
        for index, (one, site) in enumerate(zip(self.synapses, self.sites, strict=True)):
            from scipy.signal import lfilter

            kept = math.exp(-self.dt / one.tau)
            events = self.random.poisson(one.rate * self.dt / 1e3, _BLOCK)
            # Scaled so that an event's area is weight × tau at any step.
            jump = one.weight * one.tau * (1 - kept) / self.dt
            g = lfilter([jump], [1, -kept], events, zi=[kept * self.levels[index]])[0]
            self.levels[index] = g[-1]
            total[:, site] += g
            drive[:, site] += g * one.reversal
        return total / self.capacitances, drive / np.maximum(total, 1e-300)


def _draws(random: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
    shape = (_BLOCK, len(sizes))
    return sizes * random.standard_normal(shape) if sizes.any() else np.zeros(shape)


def _voltage_noise(model: Neuron, noise: float | Mapping[str, float]) -> np.ndarray:
    if not isinstance(noise, Mapping):
        noise = {one.name: noise for one in model.compartments}
    sizes = np.zeros(len(model.compartments))
    for name, size in noise.items():
        if not (isinstance(size, Real) and 0 <= float(size) < math.inf):
            raise InputError(f"The voltage noise is {size!r}; give 0 or more, in mV/√ms.")
        sizes[model.site_index(name)] = size
    return sizes


def _gate_noise(equations: Equations, counts: Mapping[str, float]) -> np.ndarray:
    owners = np.array([name.rpartition(".")[0] for name in equations.gate_names], dtype=str)
    sizes = np.zeros(len(owners))
    for name, count in counts.items():
        if any(scheme.name.rpartition(".")[0] == name for scheme in equations.schemes):
            raise InputError(
                f"{name} is a Markov scheme, which has no channel noise; leave it out."
            )
        if name not in owners:
            raise unknown_name("channel with gating kinetics,", name, owners.tolist())
        if not (isinstance(count, Real) and float(count) >= 1):
            raise InputError(f"There are {count!r} {name} channels; give a count of 1 or more.")
        sizes[owners == name] = float(count) ** -0.5
    return sizes
