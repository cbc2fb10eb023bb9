"""BluePyOpt's objectives for a step family: eFEL's features, in standard deviations."""

from typing import NamedTuple

import efel
import numpy as np
from bluepyopt import ephys

# The features of BluePyOpt's layer 5 example, each with the median of its deviations there.
_FIRING = {
    "AP_height": 3.1,
    "AP_width": 0.86,
    "AHP_depth_abs": 2.3,
    "AHP_depth_abs_slow": 2.3,
    "AHP_slow_time": 0.034,
    "ISI_CV": 0.075,
    "adaptation_index2": 0.0067,
    "doublet_ISI": 7.1,
    "mean_frequency": 1.0,
    "time_to_first_spike": 2.9,
}
# That example has nothing below threshold, where a family is scored too.
_ANY = {"Spikecount": 1.0, "voltage_base": 1.0}
_SILENT = {"steady_state_voltage_stimend": 1.0}
# One cell has no spread. BluePyEModel then takes this share of the mean.
_LEAST_SHARE = 0.05
_THRESHOLD = -20
# The score of a feature that a trace does not have.
MISSING = 250


class Step(NamedTuple):
    """In ms."""

    start: float
    end: float


def step_of(sweeps):
    """The first stretch at the family's strongest current."""
    sweep = max(sweeps, key=lambda one: one.current.max())
    on = np.r_[sweep.current == sweep.current.max(), False]
    first = on.argmax()
    return Step(first * sweep.dt, (first + on[first:].argmin()) * sweep.dt)


def responses(sweeps, voltages, step):
    """Up to the next step of the protocol, whose spikes eFEL would count too."""
    found = {}
    for index, (sweep, voltage) in enumerate(zip(sweeps, voltages, strict=True)):
        count = round(duration(sweep, step) / sweep.dt)
        trace = sweep.dt * np.arange(count), voltage[:count]
        found[str(index)] = ephys.responses.TimeVoltageResponse(str(index), *trace)
    return found


def duration(sweep, step):
    return min(step.end + 100, sweep.dt * len(sweep))


def _feature(index, name, step):
    return ephys.efeatures.eFELFeature(
        f"{index}.{name}", name, {"": index}, step.start, step.end, threshold=_THRESHOLD
    )


def spike_counts(sweeps, step):
    recorded = responses(sweeps, [one.voltage for one in sweeps], step)
    return [_feature(index, "Spikecount", step).calculate_feature(recorded) for index in recorded]


def calculator(sweeps, step):
    """An objective for each feature that a recorded sweep has."""
    recorded, objectives = responses(sweeps, [one.voltage for one in sweeps], step), []
    for index, count in zip(recorded, spike_counts(sweeps, step), strict=True):
        for name, deviation in (_ANY | (_FIRING if count else _SILENT)).items():
            feature = _feature(index, name, step)
            mean = feature.calculate_feature(recorded)
            if mean is not None and np.isfinite(mean):
                feature.exp_mean, feature.exp_std = mean, max(deviation, _LEAST_SHARE * abs(mean))
                objectives.append(ephys.objectives.SingletonObjective(feature.name, feature))
    return ephys.objectivescalculators.ObjectivesCalculator(objectives)


class BySweep(ephys.objectivescalculators.ObjectivesCalculator):
    """The same scores, sooner: restarting eFEL for each feature costs more than simulating."""

    def calculate_scores(self, responses):
        features, found = [one.features[0] for one in self.objectives], {}
        efel.set_setting("Threshold", _THRESHOLD)
        for index, response in responses.items():
            own = [one for one in features if one.recording_names[""] == index]
            values = {}
            if response is not None:
                trace = {"T": response["time"].tolist(), "V": response["voltage"].tolist()}
                trace |= {"stim_start": [own[0].stim_start], "stim_end": [own[0].stim_end]}
                names = [one.efel_feature_name for one in own]
                (values,) = efel.get_feature_values([trace], names, raise_warnings=False)
            found |= {one.name: _distance(one, values.get(one.efel_feature_name)) for one in own}
        return found


def _distance(feature, values):
    if values is None or not len(values) or np.isnan(values).any():
        return MISSING
    return np.abs(values - feature.exp_mean).mean() / feature.exp_std


def scores(sweeps, voltages):
    step = step_of(sweeps)
    found = calculator(sweeps, step).calculate_scores(responses(sweeps, voltages, step))
    return np.array(list(found.values()))
