"""Jaxley with Adam: backpropagation through one compartment, with bounds by a sigmoid."""

import time

import jax
import jax.numpy as jnp
import jaxley
import numpy as np
import optax
from jaxley.channels import Channel
from jaxley.optimize.transforms import SigmoidTransform
from jaxley.solver_gate import solve_inf_gate_exponential

from peers.common import CALCIUM_GATES, CHANNELS, Box, gate_curves, open_current
from peers.milestones import note

# In um2. The stimulus is scaled by this over the fitted area.
_AREA = 1e4


class _Channel(Channel):
    """One of the RVLM neuron's channels, with jaxfit's names for its parameters."""

    def __init__(self, name, powers, values):
        self.current_is_in_mA_per_cm2 = True
        super().__init__(name)
        self.powers = {f"{name}.{gate}": power for gate, power in powers.items()}
        self.channel_params = {k: v for k, v in values.items() if k.startswith(f"{name}.")}
        self.channel_states = dict.fromkeys(self.powers, 0.0)
        self.current_name = f"i_{name}"

    def update_states(self, states, dt, v, params):
        return {
            gate: solve_inf_gate_exponential(states[gate], dt, *gate_curves(params, gate, v, jnp))
            for gate in self.powers
        }

    def compute_current(self, states, v, params):
        current = 1e-3 * open_current(params, self._name, v, jnp)
        for gate, power in self.powers.items():
            current *= states[gate] ** power
        return current


def simulator(box, sweep):
    """The voltage after each step, as a function of a point in the unit box."""
    cell, first = jaxley.Compartment(), sweep.voltage[0]
    cell.set("radius", 10.0)
    cell.set("length", _AREA / (20 * np.pi))
    cell.set("v", first)
    for name, powers in (CHANNELS | {"cat": CALCIUM_GATES}).items():
        cell.insert(_Channel(name, powers, box.values(box.start)))
    cell.record("v", verbose=False)
    gates = [gate for channel in cell.channels for gate in channel.powers]

    def simulate(point):
        values, state = box.values(point, jnp), None
        current = sweep.current[:-1] * _AREA / values.pop("area")
        settled = {gate: gate_curves(values, gate, first, jnp)[0] for gate in gates}
        for name, value in (values | settled).items():
            state = cell.data_set(name, value, state)
        options = {"delta_t": sweep.dt, "solver": "crank_nicolson"}
        stimulus = cell.data_stimulate(current, None)
        return jaxley.integrate(cell, param_state=state, data_stimuli=stimulus, **options)[0]

    return simulate


def adam(trial, rate=0.05):
    """On the mean absolute error, with gradients of unit length and a rate that falls with time."""
    began, (sweep,), box = time.perf_counter(), trial.recording.sweeps, Box(trial.model)
    simulate, squash = simulator(box, sweep), SigmoidTransform(0.0, 1.0)
    optimizer = optax.chain(optax.normalize_by_update_norm(), optax.scale_by_adam(0.8, 0.99))

    def errors(unbounded):
        miss = simulate(squash.forward(unbounded)) - sweep.voltage
        return jnp.abs(miss).mean(), jnp.sqrt(jnp.mean(miss**2))

    @jax.jit
    def step(unbounded, state, rate):
        gradient, rmse = jax.grad(errors, has_aux=True)(unbounded)
        direction, state = optimizer.update(jnp.nan_to_num(gradient), state)
        return unbounded - rate * direction, state, rmse

    unbounded = squash.inverse(box.start)
    state, best = optimizer.init(unbounded), (np.inf, unbounded)
    while (spent := (time.perf_counter() - began) / trial.time_limit) < 1:
        following, state, rmse = step(unbounded, state, rate * 0.02**spent)
        best = min(best, (float(rmse), unbounded), key=lambda pair: pair[0])
        if best[1] is unbounded:
            note(best[0], box.values(np.asarray(squash.forward(unbounded))))
        unbounded = following
    return box.values(np.asarray(squash.forward(best[1])))
