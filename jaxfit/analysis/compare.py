"""Which channels a drug changed, and by how much."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from jaxfit.analysis.at_fit import require_current_clamp
from jaxfit.analysis.charge import Amount, Charges, Sampled, base_of, charges_under, waveform_for
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations
from jaxfit.recordings import Recording, find_spikes
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation

Verdict = Literal["reduced", "increased", "unchanged", "undetermined"]
# In ms: how much of a long stimulus stands for the whole.
_EXCERPT = 4000.0
# In percent. A smaller change is not called an effect, and an interval within the wider limit
# rules one out.
_LEAST_EFFECT, _NO_EFFECT = 5.0, 20.0


class Change(NamedTuple):
    """Of a channel's charge, in percent: -50 is a block of half."""

    change: float
    low: float
    high: float
    verdict: Verdict
    # With each model running freely, which adds the effects of one channel on the others.
    free_running: float


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The intervals of all channels hold together with 95% confidence."""

    channels: dict[str, Change]
    # Both under the voltage of the model from before.
    before: Charges
    after: Charges
    # Running freely: before, and after.
    spikes: tuple[int, int]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        effects = [
            f"{name} is {one.verdict} by {abs(one.change):.0f}% "
            f"({min(abs(one.low), abs(one.high)):.0f} to {max(abs(one.low), abs(one.high)):.0f}%)"
            for name, one in sorted(self.channels.items(), key=lambda pair: pair[1].change)
            if one.verdict in ("reduced", "increased")
        ]
        unknown = [name for name, one in self.channels.items() if one.verdict == "undetermined"]
        found = f"The charge of {'; '.join(effects)}." if effects else "No channel shows an effect."
        return found + (f" The data cannot tell for {', '.join(unknown)}." if unknown else "")

    def __repr__(self) -> str:
        return f"<Comparison: {self}>"


def compare(
    before: Result | Sampled, after: Result | Sampled, stimulus: Recording | None = None
) -> Comparison:
    """The change in each channel's charge between two fits, or two ensembles, of one model.

    `stimulus`, by default that of `before`, drives the model from before, and both models are
    clamped to its voltage. A block of one channel so leaves the charge of the others as it was.
    """
    results = base_of(before), base_of(after)
    for result in results:
        require_current_clamp(result, "A comparison")
    stimuli = results[0].recordings if stimulus is None else (stimulus,)
    _check_same_model(*results, stimuli[0].current_unit)
    runs = [[result.predict(one) for one in stimuli] for result in results]
    waveform = waveform_for(results[0], runs[0], _EXCERPT)
    # The recordings measure whole-cell currents, and the two fits may differ in area.
    scaled = all(one.recordings[0].current_unit != one.model.current_unit for one in results)
    areas = [float(one.model.values["area"]) if scaled else 1.0 for one in results]
    old, new = (charges_under(waveform, one, areas[0] * scaled) for one in (before, after))
    z = NormalDist().inv_cdf((1 + 0.95 ** (1 / max(len(old.total), 1))) / 2)
    channels = {}
    for name in old.total:
        free = [area * _free_charge(own, name) for area, own in zip(areas, runs, strict=True)]
        change = _percent(new.total[name].value, old.total[name].value)
        low, high = (100 * (end - 1) for end in ratio_interval(new.total[name], old.total[name], z))
        channels[name] = Change(
            change, low, high, _verdict(change, low, high), _percent(free[1], free[0])
        )
    spikes = _spike_count(runs[0]), _spike_count(runs[1])
    return Comparison(channels, old, new, spikes, _doubts(*results))


def ratio_interval(top: Amount, bottom: Amount, z: float) -> tuple[float, float]:
    """Fieller's interval for the ratio of two independent, positive amounts."""
    room = bottom.value**2 - (z * bottom.error) ** 2
    if not room > 0 or math.isnan(top.error):
        return 0.0, math.inf
    reach = z * math.sqrt((top.value * bottom.error) ** 2 + room * top.error**2)
    product = top.value * bottom.value
    return max(0.0, (product - reach) / room), (product + reach) / room


def _verdict(change: float, low: float, high: float) -> Verdict:
    if abs(change) >= _LEAST_EFFECT and (high < 0 or low > 0):
        return "reduced" if change < 0 else "increased"
    return "unchanged" if max(-low, high) <= _NO_EFFECT else "undetermined"


def _percent(new: float, old: float) -> float:
    return 100 * (new / old - 1) if old > 0 else math.nan


def _free_charge(runs: list[Simulation], channel: str) -> float:
    return sum(
        given.dt * float(np.abs(sweep.currents[channel]).sum())
        for run in runs
        for given, sweep in zip(run.stimulus.sweeps, run.sweeps, strict=True)
    )


def _spike_count(runs: list[Simulation]) -> int:
    return sum(
        len(find_spikes(sweep.voltage, given.dt))
        for run in runs
        for given, sweep in zip(run.stimulus.sweeps, run.sweeps, strict=True)
    )


def _check_same_model(before: Result, after: Result, unit: str) -> None:
    if Equations(before.model, unit) != Equations(after.model, unit):
        raise InputError(
            f"The fits are of different models ({before.model.name!r} and {after.model.name!r} "
            "differ in name, channels, gates or electrode). Fit both recordings with one model."
        )


def _doubts(before: Result, after: Result) -> tuple[str, ...]:
    doubts = []
    for when, result in (("before", before), ("after", after)):
        if not result.converged:
            doubts.append(f"The fit from {when} did not converge, so no change here is reliable.")
        fitted = result.scores.get("fitted", {})
        if result.rmse > 0.5 + 1.5 * (fitted.get("noise") or 0.0):
            doubts.append(
                f"The model only approximates the cell {when} ({result.rmse:.3g} mV RMS). One "
                "channel may stand in for another, by more than the intervals allow; compare two "
                "control recordings to see how much."
            )
    return tuple(doubts)
