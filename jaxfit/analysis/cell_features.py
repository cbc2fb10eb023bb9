"""Rest, rheobase, input resistance and the like, from the responses to a family of steps.

Cell and model are measured alike, and what the protocol cannot show is None. Currents are in
`current_unit`.

- `rest` (mV): the median over the second half, at most 250 ms, of the time before the stimulus, at
  `holding_current`; then the median of the sweeps. For a cell that fires at rest, it is the voltage
  between spikes.
- `spontaneous_rate` (Hz): firing before the stimulus.
- `rheobase`: a bracket. `high` is the weakest step that fires in at least half of its repeats, or
  None if none does. `low` is the step below it, or 0.
- `input_resistance` (MΩ or kΩ·cm²): the slope, through zero, of steady deflection against current
  over the hyperpolarizing steps.
- `sag` (mV): at `sag_step`, the most negative step, the steady voltage minus the lowest 5 ms mean.
  `sag_ratio` is that over the peak deflection, which must reach 2 mV.
- `latency` (ms): from the onset of `train_step` to the first peak. That is the weakest step at
  which the cell fires five spikes, or else the one with the most.
- `adaptation`: at `train_step`, the mean of (b - a) / (b + a) over successive intervals a and b. It
  needs three spikes.
- `fi_slope` (Hz per unit of current): the line through the steps that fire, up to that with the
  highest rate. `max_rate` (Hz) is the highest mean rate over a step.

Steps last about 100 ms or more, start from the holding current, and are counted from it. The steady
voltage is the median of a step's last quarter. Left out are a step that follows a pre-pulse
directly, one within 900 ms of a depolarizing step (other than a small test pulse), and one that is
over 10% masked. More than 5 ms of mask rules out a step's latency and adaptation.

A cell fires at rest if its spontaneous rate would put half a spike into a step. It then has no
rheobase or latency, and its input resistance is the slope between two or more hyperpolarizing
steps.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfit.analysis.responses import Response, known_median
from jaxfit.analysis.stimulus_levels import Level, Step, StepProtocol

# Times in ms. A baseline is read over its second half, or this much of its end if that is less.
_BASELINE = 250.0
# The sag's lowest point is that of a running mean, since noise would deepen it.
_SAG_MEAN = 5.0
# A longer mask could hide a spike unnoticed, and so falsify a latency or an interval.
_HARMLESS_MASK = 5.0
_MOST_MASKED = 0.1
# In mV. The ratio to a smaller deflection is mostly noise.
_LEAST_DEFLECTION = 2.0
# Latency and adaptation come from the weakest step with this many spikes.
_TRAIN = 5
# A cell fires at rest if it would fire this many spikes, unprompted, in the time of a step.
_UNPROMPTED = 0.5


class _Trial(NamedTuple):
    """The response to one step."""

    # In ms from the step's onset.
    spikes: np.ndarray
    duration: float
    masked: float
    baseline: float | None
    # These two are None if it has spikes.
    steady: float | None
    lowest: float | None


Family = dict[float, list[_Trial]]


def step_features(
    protocol: StepProtocol, cell: Sequence[Response], model: Sequence[Response]
) -> dict[str, Any]:
    """The features of both, and the currents that they were measured at."""
    recorded, predicted = _family(protocol, cell), _family(protocol, model)
    # The cell chooses the steps, so that its own features do not depend on the model.
    train = _train_amplitude(recorded) or _train_amplitude(predicted)
    sag = min((amplitude for amplitude in recorded if amplitude < 0), default=None)

    def features(sweeps: Sequence[Response], family: Family) -> dict[str, Any]:
        rate = _spontaneous_rate(protocol, sweeps)
        durations = [trial.duration for trials in family.values() for trial in trials]
        fires = (rate or 0.0) * (known_median([*durations]) or 0.0) / 1e3 >= _UNPROMPTED
        trains = [one for one in family.get(train or 0.0, []) if one.masked <= _HARMLESS_MASK]
        return {
            "rest": known_median([*resting_voltages(protocol, sweeps)]),
            "spontaneous_rate": rate,
            # A cell that fires anyway has no rheobase, and its latency is a matter of phase.
            "rheobase": None if fires else _rheobase(family),
            "input_resistance": _input_resistance(family, fires),
            **_sag(family.get(sag or 0.0, [])),
            "latency": None if fires else _latency(trains),
            "adaptation": _adaptation(trains),
            **_firing_curve(family),
        }

    return {
        "holding_current": protocol.holding,
        "sag_step": sag,
        "train_step": train,
        "recorded": features(cell, recorded),
        "predicted": features(model, predicted),
    }


def resting_voltages(protocol: StepProtocol, sweeps: Sequence[Response]) -> list[float]:
    """The voltage before the stimulus, in each sweep that shows it."""
    found = (_baseline(sweeps[index], level) for index, level in protocol.baselines.items())
    return [voltage for voltage in found if voltage is not None]


def _baseline(response: Response, level: Level) -> float | None:
    # Its end, by when a model has left whatever state it was started in.
    length = min((level.stop - level.first + 1) // 2, round(_BASELINE / response.dt))
    return response.between_spikes(slice(level.stop - length, level.stop))


def _spontaneous_rate(protocol: StepProtocol, sweeps: Sequence[Response]) -> float | None:
    baselines = [(sweeps[index], level) for index, level in protocol.baselines.items()]
    seen = sum(one.dt * np.isfinite(one.voltage[: level.stop]).sum() for one, level in baselines)
    count = sum(len(level.among(one.peaks)) for one, level in baselines)
    return float(1e3 * count / seen) if seen else None


def _family(protocol: StepProtocol, sweeps: Sequence[Response]) -> Family:
    family = {
        amplitude: [trial for step in steps if (trial := _trial(step, sweeps[step.sweep]))]
        for amplitude, steps in protocol.steps.items()
    }
    return {amplitude: trials for amplitude, trials in family.items() if trials}


def _trial(step: Step, response: Response) -> _Trial | None:
    level, dt = step.level, response.dt
    voltage = response.voltage[level.first : level.stop]
    hidden = np.isnan(voltage)
    if hidden.mean() > _MOST_MASKED:
        return None
    spikes = dt * (level.among(response.peaks) - level.first)
    steady = lowest = None
    if not len(spikes):
        steady = known_median(response.voltage[level.settled])
        size = max(1, round(_SAG_MEAN / dt))
        early = voltage[: level.settled.start - level.first]
        means = np.convolve(early, np.full(size, 1 / size), "valid")
        lowest = known_median([np.fmin.reduce(means)])
    masked = float(dt * hidden.sum())
    return _Trial(
        spikes, dt * len(voltage), masked, _baseline(response, step.before), steady, lowest
    )


def _depolarizing(family: Family) -> Family:
    return {amplitude: trials for amplitude, trials in family.items() if amplitude > 0}


def _train_amplitude(family: Family) -> float | None:
    """The weakest step with a train of spikes; failing that, the one with the most."""
    counts = {
        amplitude: min(float(np.mean([len(one.spikes) for one in trials])), _TRAIN)
        for amplitude, trials in _depolarizing(family).items()
    }
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _rheobase(family: Family) -> dict[str, float | None] | None:
    """Between the weakest step that fires in half of its repeats and the step below it."""
    low = 0.0
    for amplitude, trials in _depolarizing(family).items():
        if np.mean([len(one.spikes) > 0 for one in trials]) >= 0.5:
            return {"low": low, "high": amplitude}
        low = amplitude
    return {"low": low, "high": None} if low else None


def _input_resistance(family: Family, fires_at_rest: bool) -> float | None:
    def response(trial: _Trial) -> float | None:
        origin = 0.0 if fires_at_rest else trial.baseline
        return None if trial.steady is None or origin is None else trial.steady - origin

    points = [
        (amplitude, voltage)
        for amplitude, trials in family.items()
        if amplitude < 0 and (voltage := known_median([*map(response, trials)])) is not None
    ]
    if len(points) < 1 + fires_at_rest:
        return None
    current, voltages = np.array(points).T
    # With no rest to measure a deflection from, only the steps themselves can give the slope.
    current -= current.mean() if fires_at_rest else 0.0
    return float(current @ voltages / (current @ current))


def _sag(trials: list[_Trial]) -> dict[str, float | None]:
    sizes: list[float | None] = []
    ratios: list[float | None] = []
    for one in trials:
        if one.steady is None or one.lowest is None or one.baseline is None:
            continue
        lowest = min(one.lowest, one.steady)
        if one.baseline - lowest >= _LEAST_DEFLECTION:
            sizes.append(one.steady - lowest)
            ratios.append((one.steady - lowest) / (one.baseline - lowest))
    return {"sag": known_median(sizes), "sag_ratio": known_median(ratios)}


def _latency(trials: list[_Trial]) -> float | None:
    return known_median([one.spikes[0] for one in trials if len(one.spikes)])


def _adaptation(trials: list[_Trial]) -> float | None:
    trains = [np.diff(one.spikes) for one in trials if len(one.spikes) >= 3]
    return known_median([np.mean(np.diff(gaps) / (gaps[1:] + gaps[:-1])) for gaps in trains])


def _firing_curve(family: Family) -> dict[str, float | None]:
    steps = _depolarizing(family)
    if not steps:
        return {"fi_slope": None, "max_rate": None}
    rates = np.array(
        [
            np.mean([1e3 * len(one.spikes) / (one.duration - one.masked) for one in trials])
            for trials in steps.values()
        ]
    )
    # Past its highest rate a cell is going into depolarization block.
    rising = (rates > 0) & (np.arange(len(rates)) <= rates.argmax())
    slope = None
    if rising.sum() >= 2:
        slope = float(np.polyfit(np.array(list(steps))[rising], rates[rising], 1)[0])
    return {"fi_slope": slope, "max_rate": float(rates.max())}
