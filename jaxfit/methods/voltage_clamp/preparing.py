"""What every method does first: check the task, and add the leak and the series resistance."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxfit.errors import InputError, unknown_name
from jaxfit.fitting.task import Task
from jaxfit.models.channel import Channel
from jaxfit.models.compartment import Electrode
from jaxfit.models.library.shorthand import linear, log
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording
from jaxfit.simulation.protocol import holds, kept_samples, mask_transients

MAX_SAMPLES = 10_000_000
MAX_FREE = 60
# In mV: the leak is read at levels up to this, or else up to this far above the lowest.
_CLOSED_BELOW, _LEAK_SPAN = -70.0, 25.0


def prepared(task: Task, leak: str, blank: float, series_resistance: float | str = 0.0) -> Task:
    """The task with the options that all methods share applied to its model and its data."""
    _check(task)
    recordings = tuple(mask_transients(one, blank) for one in task.recordings)
    kept = _kept_current(recordings)
    model = _with_electrode(task.model, recordings[0].current_unit, series_resistance)
    model = without_inert(model, recordings[0].current_unit)
    free = sum(one.free for one in model.parameters.values())
    if not 0 < free <= MAX_FREE:
        raise InputError(
            f"{free} free parameters act on the current; a voltage-clamp fit takes 1 to "
            f"{MAX_FREE}. Choose them with --free."
        )
    if len(kept) < 2 * free + 10:
        raise InputError(
            f"Only {len(kept)} samples are left to fit; mask or blank less, or widen the window."
        )
    if not 1e-12 < np.ptp(kept) < 1e12:
        raise InputError(
            f"The current spans {np.ptp(kept):.3g} {recordings[0].current_unit}, which leaves "
            "nothing to fit. Check --response-channel and --current-unit."
        )
    return dataclasses.replace(
        task, model=_with_leak(model, recordings, leak), recordings=recordings
    )


def area_factor(model: Neuron, unit: str) -> float:
    """What turns the model's own currents into the recording's."""
    converts = unit != model.current_unit and model.area is not None
    return 1e-5 * float(model.values["area"]) if converts else 1.0


def linear_leak(recordings: Sequence[Recording]) -> tuple[float, float]:
    """The conductance and reversal of a line through the settled currents at low voltages."""
    points = []
    for step in (step for one in recordings for sweep in one.sweeps for step in holds(sweep)):
        late = slice((step.first + step.stop) // 2, step.stop)
        current = np.asarray(step.sweep.current)[late][kept_samples(step.sweep)[late]]
        if len(current):
            points.append((step.level, current.mean(), len(current) ** 0.5))
    levels, currents, weights = np.reshape(points, (-1, 3)).T
    low = levels <= max(_CLOSED_BELOW, levels.min(initial=math.inf) + _LEAK_SPAN)
    if not low.any() or np.ptp(levels[low]) < 4:
        raise InputError(
            "Subtracting the leak needs two levels at which the channel is closed, such as -100 "
            "and -80 mV. Record those, or use --option leak=fit with the method auto."
        )
    slope, offset = np.polyfit(levels[low], currents[low], 1, w=weights[low])
    # A leak cannot have a negative slope; a nearly level line then carries the holding current.
    level, current = (np.average(row[low], weights=weights[low] ** 2) for row in (levels, currents))
    slope = max(slope, abs(offset) / 1e4, 1e-300)
    return float(slope), float(level - current / slope)


def _kept_current(recordings: Sequence[Recording]) -> np.ndarray:
    sweeps = [sweep for one in recordings for sweep in one.sweeps]
    masks = [kept_samples(sweep) for sweep in sweeps]
    return np.concatenate([np.asarray(one.current) for one in sweeps])[np.concatenate(masks)]


def _check(task: Task) -> None:
    model, recordings = task.model, task.recordings
    if len({(one.clamp, one.current_unit) for one in recordings}) > 1:
        raise InputError("The recordings differ in clamp or in current unit; fit them apart.")
    if len(model.compartments) > 1:
        raise InputError(
            f"This is a voltage clamp, but model {model.name!r} is a whole cell with "
            f"{len(model.compartments)} compartments. Give --model a channel: nav, herg, csercsik "
            "or a TOML file. If the recording is a current clamp, add --clamp current."
        )
    count = sum(len(sweep) for one in recordings for sweep in one.sweeps)
    if count > MAX_SAMPLES:
        raise InputError(
            f"The recordings have {count:,} samples; the limit is {MAX_SAMPLES:,}. "
            "Choose fewer with --sweeps or --window."
        )


def _with_electrode(model: Neuron, unit: str, resistance: float | str) -> Neuron:
    is_number = isinstance(resistance, int | float) and not isinstance(resistance, bool)
    if resistance != "fit" and not (is_number and 0 <= float(resistance) <= 500):
        raise InputError(
            f"The series resistance is {resistance!r}; give what is left after compensation, "
            "from 0 to 500 MOhm, or 'fit'."
        )
    if not resistance:
        return model
    if unit != "nA":
        raise InputError("Series resistance needs the whole cell's current; give it in nA or pA.")
    given = log(None, 0.02, 50) if resistance == "fit" else resistance
    return dataclasses.replace(model, electrode=Electrode(given, log(None, 0.003, 3)))  # type: ignore[arg-type]


def without_inert(model: Neuron, unit: str) -> Neuron:
    """Hold what the clamp's current does not depend on."""
    inert = ["capacitance"] + ["area"] * (unit == model.current_unit)
    if unit != "nA":
        inert += ["electrode.resistance", "electrode.tau"]
    return model.with_fixed({name: None for name in inert if name in model.parameters})


def _with_leak(model: Neuron, recordings: Sequence[Recording], leak: str) -> Neuron:
    """Subtracting a leak is holding one in the model, which then predicts raw currents too."""
    if leak not in ("model", "subtract", "fit"):
        raise unknown_name("leak option", leak, ("model", "subtract", "fit"))
    own = [name for name, channel in model.channels.items() if not channel.gates]
    if leak == "model" or (leak == "fit" and own):
        return model
    if len(own) == len(model.channels):
        raise InputError("The model is only a leak, so none can be subtracted; drop that option.")
    factor = area_factor(model, recordings[0].current_unit)
    if leak == "subtract":
        g, reversal = linear_leak(recordings)
        channel = Channel("leak", g / factor, reversal)  # type: ignore[arg-type]
    else:
        most = np.abs(_kept_current(recordings)).max() / (20 * factor)
        channel = Channel(
            name="leak", g=log(None, 1e-6 * most, most), reversal=linear(None, -120, 60)
        )
    for name in own:
        model = model.without_channel(name)
    return model.with_channel(channel)
