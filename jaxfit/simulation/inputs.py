"""What drives a model: the current into each compartment, and the state that it starts in."""

import numpy as np
from jaxtyping import Array

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.equations import Equations, State
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording, Sweep
from jaxfit.simulation.steady import resting_state, state_at

_BASELINE_MS = 2.0


def signals_of(equations: Equations, recording: Recording, sweep: Sweep) -> dict[str, np.ndarray]:
    """A sweep's signals, keyed like "soma_voltage"."""
    site = recording.site or equations.sites[0]
    if len(equations.sites) == 1 and not sweep.others:
        site = equations.sites[0]
    main = {f"{site}_voltage": sweep.voltage, f"{site}_current": sweep.current}
    return {name: row for name, row in main.items() if row is not None} | dict(sweep.others)


def injected_currents(
    equations: Equations, recording: Recording, sweep: Sweep
) -> tuple[np.ndarray, np.ndarray]:
    """The current at each sample into each compartment, and its level before the sweep."""
    injected = np.zeros((len(sweep), len(equations.sites)))
    holding = np.zeros(len(equations.sites))
    currents = {
        name.removesuffix("_current"): row
        for name, row in signals_of(equations, recording, sweep).items()
        if name.endswith("_current")
    }
    if not currents:
        raise InputError("The recording has no injected current; give one with --stimulus.")
    for site, row in currents.items():
        if site not in equations.sites:
            raise unknown_name("compartment", site, equations.sites)
        if not np.isfinite(row).all():
            raise InputError("The injected current has NaN or infinite samples; fill them in.")
        stated = sweep.holding if row is sweep.current else None
        index = equations.sites.index(site)
        injected[:, index] = row
        holding[index] = _holding_level(row, sweep.dt) if stated is None else stated
    return injected, holding


def _holding_level(current: np.ndarray, dt: float) -> float:
    """The level at which a stimulus both begins and ends, if it leaves that level; otherwise 0."""
    count = max(2, round(_BASELINE_MS / dt))
    ends = np.concatenate([current[:count], current[-count:]])
    return float(ends.mean()) if ends.std() < 0.01 * np.ptp(current) else 0.0


def starting_state(
    model: Neuron,
    equations: Equations,
    values: Array,
    holding: np.ndarray,
    voltage: float | None = None,
) -> State:
    voltage = model.initial_voltage if voltage is None else voltage
    if voltage is None:
        return resting_state(equations, values, holding)
    return state_at(equations, values, np.float64(voltage), holding)
