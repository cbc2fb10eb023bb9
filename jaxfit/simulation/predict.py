"""A model's free run under the stimulus of a recording. It never sees the response."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array

from jaxfit._parallel import parallel_map
from jaxfit.models.equations import Equations, State, value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording
from jaxfit.simulation.clamp_run import run_clamped
from jaxfit.simulation.free_run import check_length, free_run
from jaxfit.simulation.inputs import injected_currents, starting_state
from jaxfit.simulation.output import SimulatedSweep, Simulation, describe

NamedState = Mapping[str, float]
_STEP = 0.025
_PROBE_MS, _PROBE_DT = 400.0, 0.2


def predict(
    model: Neuron, recording: Recording, starts: Sequence[NamedState | None] | None = None
) -> Simulation:
    """Run each sweep from rest, or from the states in `starts`, by the fast route."""
    if recording.clamp != "current":
        return run_clamped(model, recording)
    check_length(recording, _STEP)
    equations, values = Equations(model, recording.current_unit), value_vector(model)

    def run(index: int) -> SimulatedSweep:
        sweep, named = recording.sweeps[index], None if starts is None else starts[index]
        injected, holding = injected_currents(equations, recording, sweep)
        if named is None:
            start = lasting_state(model, equations, values, holding)
        else:
            start = state_from_names(equations, named)
        states = free_run(equations, values, start, injected, sweep.dt, _STEP)
        return describe(equations, values, states, recording.site, sweep.time)

    sweeps = parallel_map(run, range(len(recording.sweeps)))
    return Simulation(recording, tuple(sweeps), model.current_unit, equations.sites[0])


def lasting_state(model: Neuron, equations: Equations, values: Array, holding: np.ndarray) -> State:
    """Rest; or, if a nudge sets the cell firing by itself, a state between two of its spikes."""
    rest = starting_state(model, equations, values, holding)
    if model.initial_voltage is not None:
        return rest
    nudged = np.array(rest.core)
    nudged[0] += 0.5
    constant = np.tile(holding, (round(_PROBE_MS / _PROBE_DT), 1))
    run = free_run(equations, values, State(nudged, rest.gates), constant, _PROBE_DT, 0.1)  # type: ignore[arg-type]
    voltage = np.asarray(run.core[:, 0])
    if np.ptp(voltage) < 20:
        return rest
    typical = np.argsort(voltage[len(voltage) // 2 :])[len(voltage) // 4] + len(voltage) // 2
    return State(run.core[typical], run.gates[typical])


def state_names(equations: Equations, state: State) -> dict[str, float]:
    names = (*equations.core_names, *equations.gate_names)
    return dict(zip(names, np.concatenate(state).tolist(), strict=True))


def state_from_names(equations: Equations, named: NamedState) -> State:
    core, gates = (
        np.array([named[name] for name in names], dtype=float)
        for names in (equations.core_names, equations.gate_names)
    )
    return State(core, gates)  # type: ignore[arg-type]
