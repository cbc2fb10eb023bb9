"""What drives a model: the current into each compartment, and the state that it starts in."""

import numpy as np
from jaxtyping import Array

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.equations import Equations, State
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording, Sweep
from jaxfit.simulation.lasting import lasting_states
from jaxfit.simulation.steady import state_at

_BASELINE_MS = 2.0
# Holding levels closer than this share of a stimulus's range are one level, even without noise.
_LEVEL_RESOLUTION = 1e-3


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
        holding[index] = _baseline(row, sweep.dt).mean() if stated is None else stated
    return injected, holding


def _baseline(current: np.ndarray, dt: float) -> np.ndarray:
    """Both ends of a stimulus if they lie at one level, which it leaves; otherwise just 0."""
    count = max(2, round(_BASELINE_MS / dt))
    ends = np.concatenate([current[:count], current[-count:]])
    return ends if ends.std() < 0.01 * np.ptp(current) else np.zeros(1)


def starting_state(
    model: Neuron,
    equations: Equations,
    values: Array,
    holding: np.ndarray,
    voltage: float | None = None,
) -> State:
    """At `voltage`, or the model's initial one; failing both, at rest or on the cell's cycle."""
    return _states_near(model, equations, values, [holding], voltage)[0]


def starting_states(
    model: Neuron,
    equations: Equations,
    values: Array,
    recording: Recording,
    voltage: float | None = None,
) -> list[State]:
    """The `starting_state` of each sweep. Levels that differ only by noise share one cycle."""
    levels: list[tuple[float, ...]] = []
    groups: list[list[tuple[float, ...]]] = []
    for sweep in recording.sweeps:
        injected, holding = injected_currents(equations, recording, sweep)
        level = tuple(holding)
        if level not in levels:
            noise = [_level_noise(current, sweep.dt) for current in injected.T]
            near = (group for group in groups if (np.abs(holding - group[0]) <= noise).all())
            if (group := next(near, None)) is None:
                groups.append(group := [])
            group.append(level)
        levels.append(level)
    states: dict[tuple[float, ...], State] = {}
    for group in groups:
        found = _states_near(model, equations, values, list(np.array(group)), voltage)
        states.update(zip(group, found, strict=True))
    return [states[level] for level in levels]


def _level_noise(current: np.ndarray, dt: float) -> float:
    return float(max(_baseline(current, dt).std(), _LEVEL_RESOLUTION * np.ptp(current)))


def _states_near(
    model: Neuron,
    equations: Equations,
    values: Array,
    holdings: list[np.ndarray],
    voltage: float | None,
) -> list[State]:
    voltage = model.initial_voltage if voltage is None else voltage
    if voltage is None:
        return lasting_states(equations, values, holdings)
    return [state_at(equations, values, np.float64(voltage), holding) for holding in holdings]
