"""One model's free run, to which the models of both conditions are clamped."""

import math
from collections.abc import Sequence

import numpy as np

from jaxfit.analysis.charge import Charges, Sampled, charges_under, waveform_for
from jaxfit.analysis.current_classes import CLASSES, channel_roles, class_charges, spike_phase
from jaxfit.analysis.membrane import membrane_at
from jaxfit.analysis.waveform import clamped_currents
from jaxfit.recordings import Recording, find_spikes
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation
from jaxfit.simulation.steady import resting_state


class CommonVoltage:
    """Under it, a block of one channel leaves the charge of the others as it was."""

    def __init__(self, result: Result, stimuli: Sequence[Recording], longest: float):
        self.stimuli, self.runs = stimuli, [result.predict(one) for one in stimuli]
        self._waveform = waveform_for(result, self.runs, longest)
        equations, values, stretches = self._waveform
        self.channels: tuple[str, ...] = tuple(equations.channel_names)
        self.roles, self._in_spike = channel_roles(equations, values), spike_phase(self._waveform)
        self._factors = membrane_at(equations, values, stretches[0].start).factors
        charges = self._by_class(next(clamped_currents(self._waveform, values[None])))[..., 0]
        self._members = np.arange(len(CLASSES))[:, None] == charges.argmax(axis=0)
        # By class and channel: each channel's charge in its own class.
        self.shares = charges * self._members

    def home_of(self, channel: str) -> str:
        """The class in which the channel carries most of its charge."""
        return CLASSES[self._members[:, self.channels.index(channel)].argmax()]

    def passive_share(self, holding: np.ndarray) -> float:
        """Of the input conductance at rest."""
        equations, values, _ = self._waveform
        rest = resting_state(equations, values, holding)
        conductances = membrane_at(equations, values, rest).input_conductances()
        return float(conductances @ self.roles.passive / conductances.sum())

    def charges(self, source: Result | Sampled, by_area: float = 0.0) -> Charges:
        def classes(currents: np.ndarray) -> dict[str, np.ndarray]:
            sums = np.einsum("kcs,kc->ks", self._by_class(currents), self._members)
            return dict(zip(CLASSES, sums, strict=True))

        return charges_under(self._waveform, source, by_area, classes)

    def sensitive_current(self, before: Charges, after: Charges) -> np.ndarray:
        lost = [before.currents[one].centre - after.currents[one].centre for one in self.channels]
        return self._factors @ np.array(lost)

    def _by_class(self, currents: np.ndarray) -> np.ndarray:
        charges = class_charges(currents, self._waveform.dt, self._in_spike, self.roles)
        return charges * self._factors[:, None]


def percent(new: float, old: float) -> float:
    return 100 * (new / old - 1) if old > 0 else math.nan


def free_charge(runs: Sequence[Simulation], channel: str) -> float:
    return sum(
        given.dt * float(np.abs(sweep.currents[channel]).sum())
        for run in runs
        for given, sweep in zip(run.stimulus.sweeps, run.sweeps, strict=True)
    )


def spike_count(runs: Sequence[Simulation]) -> int:
    return sum(
        len(find_spikes(sweep.voltage, given.dt))
        for run in runs
        for given, sweep in zip(run.stimulus.sweeps, run.sweeps, strict=True)
    )
