"""What a simulation returns."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled, is_outermost
from jaxfit._files import PathLike
from jaxfit.models.equations import Equations, State
from jaxfit.recordings import Recording, Sweep, write_csv
from jaxfit.simulation.rollout import run_in_blocks

_BLOCK = 8192


class SimulatedSweep(eqx.Module):
    """One value per stimulus sample. Currents are outward positive, in the model's own unit."""

    time: np.ndarray
    # At the recorded compartment, as the electrode shows it. Under voltage clamp, the command.
    voltage: Any
    # Voltages and calcium, keyed like "dendrite_voltage".
    signals: dict[str, Any]
    gates: dict[str, Any]
    currents: dict[str, Any]
    # Under voltage clamp: the clamp's current, in the stimulus's `current_unit`.
    current: Any = None


@dataclass(frozen=True, eq=False)
class Simulation:
    """A model's response to each sweep of a stimulus.

    `time`, `voltage`, `current`, `gates` and `currents` join the sweeps end to end.
    """

    stimulus: Recording
    sweeps: tuple[SimulatedSweep, ...]
    # The unit of `currents`.
    current_unit: str

    # The model's first compartment.
    first_site: str = "soma"

    @property
    def time(self) -> np.ndarray:
        return np.concatenate([sweep.time for sweep in self.sweeps])

    @property
    def voltage(self) -> Any:
        return _join([sweep.voltage for sweep in self.sweeps])

    @property
    def current(self) -> Any:
        """The current through the electrode: a voltage clamp's response, or else the stimulus."""
        sweeps = self.sweeps if self.stimulus.clamp == "voltage" else self.stimulus.sweeps
        return _join([sweep.current for sweep in sweeps])

    @property
    def gates(self) -> dict[str, Any]:
        return {name: _join([s.gates[name] for s in self.sweeps]) for name in self.sweeps[0].gates}

    @property
    def currents(self) -> dict[str, Any]:
        names = self.sweeps[0].currents
        return {name: _join([sweep.currents[name] for sweep in self.sweeps]) for name in names}

    def to_recording(
        self, noise: float = 0.0, seed: int = 0, observe: tuple[str, ...] = ()
    ) -> Recording:
        """The stimulus with this response, as if recorded with white noise of size `noise`.

        The noise is in the response's unit: mV, or under voltage clamp the current's.
        `observe` adds further signals, such as "dendrite_voltage" or "soma_calcium" (noise-free).
        """
        random = np.random.default_rng(seed)

        def recorded(given: Sweep, sweep: SimulatedSweep) -> Sweep:
            def noisy(row: Any, size: float) -> np.ndarray:
                return np.asarray(row) + size * random.standard_normal(len(row))

            if self.stimulus.clamp == "voltage":
                return replace(given, current=noisy(sweep.current, noise), others={}, mask=None)
            voltage = noisy(sweep.voltage, noise)
            others = {name: row for name, row in given.others.items() if name.endswith("_current")}
            for name in observe:
                others[name] = noisy(sweep.signals[name], noise * name.endswith("_voltage"))
            return replace(given, voltage=voltage, others=others, mask=None)

        sweeps = tuple(map(recorded, self.stimulus.sweeps, self.sweeps))
        site = self.stimulus.site or (self.first_site if observe else None)
        origin = {"source": "simulation", "checksum": "", "warnings": ()}
        return replace(self.stimulus, sweeps=sweeps, site=site, **origin)  # type: ignore[arg-type]

    def window(self, start: float, end: float) -> "Simulation":
        """The part from `start` to `end` (ms) of every sweep."""
        stimulus = self.stimulus.window(start, end)

        def cut(sweep: SimulatedSweep, whole: Sweep, part: Sweep) -> SimulatedSweep:
            first = whole.samples_before(part.start)
            return jax.tree.map(lambda row: row[first : first + len(part)], sweep)

        sweeps = tuple(map(cut, self.sweeps, self.stimulus.sweeps, stimulus.sweeps))
        return replace(self, stimulus=stimulus, sweeps=sweeps)

    def write_csv(
        self, path: PathLike, *, details: bool = False, noise: float = 0.0, seed: int = 0
    ) -> None:
        """Write the stimulus and the response; with `details`, gates and currents too."""
        voltages = [name for name in self.sweeps[0].signals if name.endswith("_voltage")]
        site = self.stimulus.site or self.first_site
        others = tuple(name for name in voltages if name != f"{site}_voltage")
        # An unnamed recording of a cell with a dendrite is read back as the soma's alone.
        observe = others if len(voltages) > 1 and self.stimulus.site else ()
        if self.stimulus.clamp == "voltage":
            # Series resistance parts the membrane's voltage from the command.
            others, observe = tuple(voltages), ()
        recording = self.to_recording(noise, seed, observe)
        extra = [
            sweep.gates
            | {f"{name}.current_{self.current_unit}": row for name, row in sweep.currents.items()}
            | {
                f"{name.replace('_calcium', '.calcium_uM').replace('_voltage', '.voltage_mV')}": row
                for name, row in sweep.signals.items()
                if name.endswith("_calcium") or (name in others and name not in observe)
            }
            for sweep in self.sweeps
        ]
        write_csv(recording, path, extra if details else None)


def describe(
    equations: Equations, values: Array, states: State, site: str | None, time: np.ndarray
) -> SimulatedSweep:
    """Name the states, and add the instantaneous gates and the currents."""
    if is_outermost():

        def name(_: None, block: State) -> tuple[None, Any]:
            return None, _gates_and_currents(equations, values, block)

        gates, currents = run_in_blocks(name, None, states, _BLOCK, "edge")
        core: Any = np.asarray(states.core)
    else:
        gates, currents = _gates_and_currents(equations, values, states)
        core = states.core
    signals = dict(zip(equations.core_names, core.T, strict=True))
    recorded = f"{site if site in equations.sites else equations.sites[0]}_voltage"
    return SimulatedSweep(
        time,
        core @ equations.observation([recorded])[0],
        signals,
        gates,
        dict(zip(equations.channel_names, currents.T, strict=True)),
    )


@compiled()
def _gates_and_currents(
    equations: Equations, values: Array, states: State
) -> tuple[dict[str, Array], Array]:
    membrane = equations.coefficients(values).membrane
    gates = jax.vmap(equations.gate_values, (None, 0))(membrane, states)
    return gates, jax.vmap(equations.channel_currents, (None, 0))(membrane, states)


def _join(rows: list[Any]) -> Any:
    return np.concatenate(rows) if isinstance(rows[0], np.ndarray) else jnp.concatenate(rows)
