"""Whether a step protocol meets the three criteria of Csercsik et al. (2012), section 5."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.errors import InputError
from jaxfit.losses.problem import Recordings, as_tuple
from jaxfit.models.equations import Equations, value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.recordings.spikes import noise_level
from jaxfit.simulation.clamp import gate_curves
from jaxfit.simulation.protocol import Step, distinct, family_steps, kept_samples

# A step settles in this many time constants, to within 1%.
_TIME_CONSTANTS = 5
# A current has settled if its last two fifths differ by less than this share of the largest one.
_DRIFT = 0.01
_LEVELS = 10
# In mV: how far apart a low and a high holding potential are, and the two that the paper used.
_HOLDING_SPAN, _LOW, _HIGH = 30.0, -92.0, -20.0


class Criterion(NamedTuple):
    name: str
    met: bool
    finding: str
    # What to change; empty where the criterion is met.
    advice: str = ""


def check_protocol(recordings: Recordings, model: Neuron | None = None) -> list[Criterion]:
    """Judge the steps of one or more recordings or commands, taken together.

    Whether steps settle is told from the model's time constants, and from any recorded current.

    The criteria are those of Csercsik et al. (2012):

    - `settling`: each step lasts 5 of the model's slowest time constants, and no recorded current
      still drifts by 1% of the largest.
    - `levels`: the steps reach at least 10 levels.
    - `holding`: they start from holding potentials at least 30 mV apart.

    Args:
        recordings: Voltage-clamp recordings, or only their commands.
        model: The channels that they are meant to measure.

    Returns:
        For each criterion: its `name`, whether it is `met`, the `finding`, and any `advice`.
    """
    recordings = as_tuple(recordings)
    if any(one.clamp != "voltage" for one in recordings):
        raise InputError(
            "The protocol check is for voltage commands. Add --clamp voltage if this is one."
        )
    steps = family_steps(recordings)
    if not steps:
        advice = (
            "The methods auto and evolution fit any waveform. For the others, record steps to at "
            f"least {_LEVELS} levels, from a low and from a high holding potential."
        )
        return [Criterion("levels", False, "The command has no steps.", advice)]
    return [_settling(steps, model), _levels(steps), _holding(steps)]


def _settling(steps: Sequence[Step], model: Neuron | None) -> Criterion:
    recorded = [step for step in steps if step.sweep.current is not None]
    if model is None and not recorded:
        raise InputError("A command alone cannot show whether its steps settle; give a model too.")
    needed = _TIME_CONSTANTS * _slowest(steps, model)
    short = [step for step, time in zip(steps, needed, strict=True) if step.duration < time]
    drifting = _drifting(recorded)
    if not short and not drifting:
        shortest = min(step.duration for step in steps)
        return Criterion("settling", True, f"The steps, of {shortest:.4g} ms or more, settle.")
    findings = []
    if short:
        findings.append(
            f"The steps to {_listed([s.level for s in short])} mV last under {_TIME_CONSTANTS} "
            "of the model's slowest time constants."
        )
    if drifting:
        levels = _listed([step.level for step in drifting])
        findings.append(f"The current is still changing at the end of the steps to {levels} mV.")
    wanted = max([needed.max(), *(2 * step.duration for step in drifting)])
    unit = 10 ** (math.floor(math.log10(wanted)) - 1)
    advice = f"Lengthen the steps to {math.ceil(wanted / unit) * unit:g} ms or more."
    return Criterion("settling", False, " ".join(findings), advice)


def _slowest(steps: Sequence[Step], model: Neuron | None) -> np.ndarray:
    levels = np.array([step.level for step in steps])
    if model is None:
        return np.zeros(len(steps))
    tau = gate_curves(Equations(model, model.current_unit), value_vector(model), levels)[1]
    return np.asarray(tau).max(axis=0, initial=0.0)


def _drifting(steps: Sequence[Step]) -> list[Step]:
    parts = [step.sweep.slice(step.first, step.stop) for step in steps]
    traces = [np.asarray(part.current)[kept_samples(part)] for part in parts]
    # The first tenth may hold a capacitive transient.
    largest = max((np.abs(row[len(row) // 10 :]).max(initial=0.0) for row in traces), default=0.0)
    found = []
    for step, trace in zip(steps, traces, strict=True):
        if len(trace) >= 10:
            before, last = np.array_split(trace, 5)[-2:]
            if abs(last.mean() - before.mean()) > max(_DRIFT * largest, noise_level(trace)):
                found.append(step)
    return found


def _levels(steps: Sequence[Step]) -> Criterion:
    levels = distinct([step.level for step in steps])
    finding = f"The steps reach {len(levels)} level{'s' * (len(levels) > 1)}: {_listed(levels)} mV."
    if len(levels) >= _LEVELS:
        return Criterion("levels", True, finding)
    advice = (
        f"Add {_LEVELS - len(levels)} more, so that at least {_LEVELS} lie evenly over the range "
        "in which the channel activates and inactivates."
    )
    return Criterion("levels", False, finding, advice)


def _holding(steps: Sequence[Step]) -> Criterion:
    levels = distinct([step.holding for step in steps])
    finding = f"The steps start from {_listed(levels)} mV."
    if levels[-1] - levels[0] >= _HOLDING_SPAN:
        return Criterion("holding", True, finding)
    if levels[0] < (_LOW + _HIGH) / 2:
        side, level, purpose = "higher", _HIGH, "low"
    else:
        side, level, purpose = "lower", _LOW, "high"
    advice = (
        f"Repeat them from a {side} holding potential, such as {level:g} mV, so that the gates "
        f"also move, and show their time constants, at {purpose} voltages."
    )
    return Criterion("holding", False, finding, advice)


def _listed(levels: Sequence[float]) -> str:
    words = [f"{level:.4g}" for level in distinct(levels)]
    return ", ".join(words) if len(words) <= 4 else f"{words[0]} to {words[-1]}"
