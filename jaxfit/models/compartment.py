"""A patch of membrane at one voltage, its calcium pool, and the electrode that records it."""

import equinox as eqx

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.channel import AbstractChannel, NernstChannel, check_names
from jaxfit.models.parameter import Parameter, parameter_field


class CalciumPool(eqx.Module):
    """dCa/dt = -influx × (current of the `sources` channels) + (rest - Ca) / tau.

    A run from an initial voltage starts it at `initial` (uM), or else at `rest`.
    """

    sources: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    influx: Parameter = parameter_field("uM*cm2/nC", "non-negative")
    tau: Parameter = parameter_field("ms", "positive")
    rest: Parameter = parameter_field("uM", "non-negative")
    initial: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        start = self.initial
        if start is not None and not (isinstance(start, int | float) and 0 <= start < 1e9):
            raise InputError(f"The initial calcium is {start!r}; give it in uM, such as 0.05.")


class Electrode(eqx.Module):
    """Series resistance left in the recording: tau dE/dt = resistance × I - E; V + E is seen.

    An unbalanced bridge adds such a fast, filtered copy of the current to the voltage. Predictions
    include it, so that they compare with recordings.
    """

    resistance: Parameter = parameter_field("MOhm")
    tau: Parameter = parameter_field("ms", "positive")


class Compartment(eqx.Module):
    """Channels on one membrane.

    Every compartment but a neuron's first has a `coupling` conductance to its `parent` (by default
    the first). In a per-area model `size` is its area over the first's, and `coupling` is per area
    of the first.
    """

    name: str = eqx.field(static=True)
    channels: tuple[AbstractChannel, ...] = eqx.field(converter=tuple)
    capacitance: Parameter = parameter_field("uF/cm2", "positive")
    calcium: CalciumPool | None = None
    coupling: Parameter | None = parameter_field("mS/cm2", "non-negative", optional=True)
    size: Parameter | None = parameter_field("", "positive", optional=True)
    parent: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not self.channels:
            raise InputError(f"Compartment {self.name!r} has no channels; add at least a leak.")
        check_names("channel", self.channels)
        names = [channel.name for channel in self.channels]
        for source in self.calcium.sources if self.calcium else ():
            if source not in names:
                raise unknown_name("calcium source", source, names)
        for channel in self.channels:
            if self.calcium is None and isinstance(channel, NernstChannel):
                raise InputError(
                    f"The reversal of channel {channel.name!r} follows calcium, but compartment "
                    f"{self.name!r} has no calcium pool; add one, or give a fixed reversal."
                )
            if self.calcium is None and channel.uses_calcium:
                raise InputError(
                    f"Channel {channel.name!r} is gated by calcium, but compartment "
                    f"{self.name!r} has no calcium pool; add one."
                )
