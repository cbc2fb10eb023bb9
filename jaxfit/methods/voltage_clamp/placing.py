"""Moving a channel that was fitted under voltage clamp into a neuron."""

import dataclasses
import math
from typing import Literal

from jaxfit.errors import InputError, unknown_name
from jaxfit.fitting.prepare import ModelSource, load_model
from jaxfit.models.adjustment import follows_temperature
from jaxfit.models.channel import Gate
from jaxfit.models.naming import named_slots, with_parameters
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter

# 1 uS/um2 in mS/cm2.
_PER_AREA = 1e5


def place_channel(
    neuron: ModelSource,
    source: ModelSource,
    channel: str | None = None,
    *,
    name: str | None = None,
    compartment: str | None = None,
    hold: Literal["all", "kinetics", "none"] = "kinetics",
    area: float | None = None,
    q10: float | None = None,
) -> Neuron:
    """`neuron` with a channel of `source`, in place of any that has its name.

    Args:
        neuron: A `Neuron`, a built-in name, a model file, a `Result` or its folder.
        source: The result of a fit, or any model.
        channel: Which of its channels; by default its only gated one.
        name: A new name for the channel.
        compartment: The name of the one that takes the channel.
        hold: What stays fixed in later fits: everything, the gates' parameters, or nothing.
        area: In um2, to convert between whole-cell and per-area conductance. By default it is
            the area of whichever of the two models is per-area.
        q10: Takes gates that have none of their own from the temperature of `source` to that of
            `neuron`. It is needed if those differ.

    Returns:
        A new `Neuron`.
    """
    neuron, source = load_model(neuron), load_model(source)
    if hold not in ("all", "kinetics", "none"):
        raise unknown_name("choice of what to hold,", hold, ("all", "kinetics", "none"))
    if channel is None:
        gated = [key for key, one in source.channels.items() if one.gates]
        if len(gated) != 1:
            raise InputError(f"Name the channel to place; one of: {', '.join(source.channels)}.")
        channel = gated[0]
    if channel not in source.channels:
        raise unknown_name("channel", channel, source.channels)
    original, factor = source.channels[channel], _factor(neuron, source, area)
    name = name or original.name
    prefix = f"{compartment}.{name}" if neuron.site_index(compartment) else name
    parameters = []
    for slot in named_slots(original):
        followed = slot.parameter.same_as
        if followed and followed.startswith(f"{channel}."):
            parameters.append(Parameter(same_as=prefix + followed.removeprefix(channel)))
            continue
        one = source.parameters[followed] if followed else slot.parameter
        scale = factor if slot.name == "g" else 1.0
        is_held = hold == "all" or (hold == "kinetics" and "." in slot.name)
        bounds = one.bounds and (one.bounds[0] * scale, one.bounds[1] * scale)
        unit = "" if slot.name == "g" else one.unit
        free = bounds is not None and not is_held
        parameters.append(Parameter(one.value * scale, bounds, one.scale, free=free, unit=unit))
    placed = dataclasses.replace(with_parameters(original, parameters), name=name)
    gates = tuple(
        _warmed(gate, source.temperature, neuron.temperature, q10) for gate in placed.gates
    )
    return neuron.with_channel(dataclasses.replace(placed, gates=gates), compartment)


def _warmed(gate: Gate, measured: float | None, wanted: float | None, q10: float | None) -> Gate:
    if follows_temperature(gate) or gate.kinetics.instantaneous:
        return gate
    if q10 is None and measured is not None and wanted not in (None, measured):
        raise InputError(
            f"Gate {gate.name!r} was measured at {measured:g} °C and the neuron is at "
            f"{wanted:g} °C. Give its q10, such as 3, or 1 to leave it as it is."
        )
    if q10 is not None and (measured is None or wanted is None):
        raise InputError("A q10 needs both models' temperatures; set them with with_temperature.")
    return gate if q10 is None else dataclasses.replace(gate, q10=q10, q10_celsius=measured)


def _factor(neuron: Neuron, source: Neuron, area: float | None) -> float:
    """What turns a conductance of `source` into one of `neuron`."""
    if neuron.units == source.units:
        return 1.0
    if area is None:
        per_area = neuron if neuron.units == "per-area" else source
        if per_area.area is None:
            raise InputError(
                "One model is whole-cell and the other per-area, without an area to convert by. "
                "Give the clamped membrane's area in um2; 1 pF is about 100 um2."
            )
        area = float(per_area.values["area"])
    if not 0 < area < math.inf:
        raise InputError(f"The area is {area}; give a positive one, in um2.")
    return _PER_AREA / area if neuron.units == "per-area" else area / _PER_AREA
