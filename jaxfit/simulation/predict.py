"""A model's free run under the stimulus of a recording. It never sees the response."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.models.equations import Equations, State, value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording
from jaxfit.simulation.clamp_run import run_clamped
from jaxfit.simulation.free_run import check_length, free_run
from jaxfit.simulation.inputs import injected_currents, starting_state, starting_states
from jaxfit.simulation.output import SimulatedSweep, Simulation, describe

NamedState = Mapping[str, float]
_STEP = 0.025
lasting_state = starting_state


def predict(
    model: Neuron,
    recording: Recording,
    starts: Sequence[NamedState | None] | None = None,
    step: float = _STEP,
) -> Simulation:
    """Run each sweep from where `simulate` starts it, or from `starts`, by the fast route."""
    if recording.clamp != "current":
        return run_clamped(model, recording)
    check_length(recording, step)
    equations, values = Equations(model, recording.current_unit), value_vector(model)
    named = [None] * len(recording.sweeps) if starts is None else starts
    usual = starting_states(model, equations, values, recording) if None in named else []

    def run(index: int) -> SimulatedSweep:
        sweep, given = recording.sweeps[index], named[index]
        injected, _ = injected_currents(equations, recording, sweep)
        start = usual[index] if given is None else state_from_names(equations, given)
        states = free_run(equations, values, start, injected, sweep.dt, step)
        return describe(equations, values, states, recording.site, sweep.time)

    sweeps = parallel_map(run, range(len(recording.sweeps)))
    return Simulation(recording, tuple(sweeps), model.current_unit, equations.sites[0])


def state_names(equations: Equations, state: State) -> dict[str, float]:
    names = (*equations.core_names, *equations.gate_names)
    return dict(zip(names, np.concatenate(state).tolist(), strict=True))


def state_from_names(equations: Equations, named: NamedState) -> State:
    core, gates = (
        np.array([named[name] for name in names], dtype=float)
        for names in (equations.core_names, equations.gate_names)
    )
    return State(core, gates)  # type: ignore[arg-type]
