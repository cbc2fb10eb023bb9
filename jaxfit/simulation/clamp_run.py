"""A model's current under each sweep of a voltage command."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled, is_outermost
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations, State, value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording, Sweep
from jaxfit.simulation import clamp
from jaxfit.simulation.free_run import step_count
from jaxfit.simulation.output import SimulatedSweep, Simulation
from jaxfit.simulation.protocol import command_of
from jaxfit.simulation.rollout import blocks_of

MAX_NODES = 50_000_000


def run_clamped(
    model: Neuron,
    command: Recording,
    step: float = clamp.COUPLED_STEP,
    initial_voltage: float | None = None,
    interpolate: bool = False,
) -> Simulation:
    """Start each sweep at the steady state for its holding level, or for `initial_voltage`."""
    if model.area is None and all(sweep.current is None for sweep in command.sweeps):
        command = dataclasses.replace(command, current_unit=model.current_unit)
    equations, values = Equations(model, command.current_unit), value_vector(model)
    divided = interpolate or not clamp.is_ideal(equations)
    parts = [step_count(sweep.dt, step) if divided else 1 for sweep in command.sweeps]
    if np.dot(parts, [len(sweep) for sweep in command.sweeps]) > MAX_NODES:
        raise InputError(f"That takes over {MAX_NODES:,} steps; choose a --window or --sweeps.")

    def run(sweep: Sweep, pieces: int) -> SimulatedSweep:
        voltage, holding = command_of(sweep)
        holding = holding if initial_voltage is None else initial_voltage
        if interpolate:
            nodes, where = clamp.lay_out(equations, *_ramped(voltage, sweep.dt, pieces), holding, 1)
            where = where[:: pieces + 1]
        else:
            durations = np.full(len(sweep), sweep.dt)
            nodes, where = clamp.lay_out(equations, voltage, durations, holding, pieces)
        current, *named = _outputs_at(equations, values, nodes, where)
        return SimulatedSweep(sweep.time, voltage, *named, current)  # type: ignore[call-arg]

    return Simulation(
        command, tuple(map(run, command.sweeps, parts)), model.current_unit, equations.sites[0]
    )


def _ramped(voltage: np.ndarray, dt: float, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample for no time, and then the middles of `parts` pieces of the ramp to the next."""
    along = np.r_[0.0, (np.arange(parts) + 0.5) / parts]
    levels = voltage[:, None] + np.diff(voltage, append=voltage[-1])[:, None] * along
    return levels.ravel(), np.tile((along > 0) * dt / parts, len(voltage))


def _outputs_at(equations: Equations, values: Array, nodes: clamp.Nodes, where: np.ndarray) -> Any:
    state = clamp.blank_state(equations)
    if not is_outermost():
        return jax.tree.map(lambda row: row[where], _outputs(equations, values, state, nodes)[1])
    blocks = blocks_of(nodes, clamp.BLOCK)
    wanted = np.split(where, np.searchsorted(where, clamp.BLOCK * np.arange(1, len(blocks))))
    parts = []
    for block, rows in zip(blocks, wanted, strict=True):
        state, part = _outputs(equations, values, state, block)
        parts.append(jax.tree.map(lambda row, at=rows % clamp.BLOCK: np.asarray(row)[at], part))
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


@compiled()
def _outputs(
    equations: Equations, values: Array, state: State, nodes: clamp.Nodes
) -> tuple[State, tuple[Any, ...]]:
    end, states, current = clamp.follow(equations, values, state, nodes)
    membrane = equations.coefficients(values).membrane
    signals = dict(zip(equations.core_names, states.core, strict=True))
    signals.pop("electrode", None)
    currents = equations.channel_currents(membrane, states)
    by_channel = dict(zip(equations.channel_names, currents, strict=True))
    return end, (current, signals, equations.gate_values(membrane, states), by_channel)
