"""A whole cell, and the edits that give a changed copy of it."""

import dataclasses
import fnmatch
import functools
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.adjustment import with_free_shift_and_scale
from jaxfit.models.channel import AbstractChannel, GHKChannel, check_celsius, check_names
from jaxfit.models.compartment import Compartment, Electrode
from jaxfit.models.naming import named_slots, with_parameters
from jaxfit.models.parameter import Parameter, check_domain, parameter_field

Part = TypeVar("Part")
MAX_PARAMETERS = 400
_WHOLE_CELL_UNITS = {"mS/cm2": "uS", "uF/cm2": "nF", "uM*cm2/nC": "uM/pC"}


def _unit_in(system: str, per_area: str) -> str:
    # Not a method, since Equinox walks the whole model each time that it binds one.
    return per_area if system == "per-area" else _WHOLE_CELL_UNITS.get(per_area, per_area)


def _remembered(build: Callable[[Any], dict[str, Part]]) -> Callable[[Any], dict[str, Part]]:
    """Build a model's dict once, and hand out copies. A frozen module has no room to keep it."""
    built: dict[int, dict[str, Part]] = {}

    @functools.wraps(build)
    def recall(model: Any) -> dict[str, Part]:
        if id(model) not in built:
            built[id(model)] = build(model)
            weakref.finalize(model, built.pop, id(model), None)
        return dict(built[id(model)])

    return recall


class Neuron(eqx.Module):
    """Compartments, and how injected current reaches them.

    `units` is "per-area" (mS/cm2, uF/cm2, uA/cm2; `area`, the first compartment's, converts nA)
    or "whole-cell" (uS, nF, nA). Simulations start at rest, or, for a cell that has no stable
    rest, at `initial_voltage` (mV). `temperature` is in degrees Celsius. A neuron never changes:
    each edit returns a new one.
    """

    name: str = eqx.field(static=True)
    compartments: tuple[Compartment, ...] = eqx.field(converter=tuple)
    area: Parameter | None = parameter_field("um2", "positive", optional=True)
    electrode: Electrode | None = None
    units: Literal["per-area", "whole-cell"] = eqx.field(static=True, default="per-area")
    initial_voltage: float | None = eqx.field(static=True, default=None)
    temperature: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_celsius(self.temperature)
        self._check_units()
        self._check_tree()
        slots = named_slots(self)
        # One that follows another costs far less, as in a channel on many compartments.
        if sum(0.2 if slot.parameter.same_as else 1 for slot in slots) > MAX_PARAMETERS:
            raise InputError(
                f"The model has {len(slots)} parameters; the limit is {MAX_PARAMETERS}. "
                "Remove some channels."
            )
        names = [slot.name for slot in slots]
        own = self.parameters
        for name, parameter, unit, domain in slots:
            if names.count(name) > 1:
                raise InputError(f"Two parameters are named {name!r}; rename a channel.")
            if parameter.same_as is not None and parameter.same_as not in own:
                raise unknown_name(f"parameter for {name} to follow,", parameter.same_as, own)
            source = own[parameter.same_as or name]
            given = source.unit if parameter.same_as else parameter.unit
            wanted = _unit_in(self.units, unit)
            if given and given != wanted:
                raise InputError(
                    f"{name} is in {wanted or 'no unit'}, but is given in {given}. "
                    "Convert its value and bounds."
                )
            check_domain(name, source, domain)

    @property
    @_remembered
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by name. One that follows another is not listed again."""
        slots = (slot for slot in named_slots(self) if slot.parameter.same_as is None)
        units = ((name, one, _unit_in(self.units, unit)) for name, one, unit, _ in slots)
        return {
            name: one if one.unit == unit else one.replace(unit=unit) for name, one, unit in units
        }

    @property
    def values(self) -> dict[str, Any]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    @_remembered
    def channels(self) -> dict[str, AbstractChannel]:
        """Every channel by name, with shared parameters filled in."""
        return {
            f"{compartment.name}.{channel.name}" if index else channel.name: channel
            for index, compartment in enumerate(self.with_values({}).compartments)
            for channel in compartment.channels
        }

    @property
    def current_unit(self) -> Literal["nA", "uA/cm2"]:
        return "uA/cm2" if self.units == "per-area" else "nA"

    def matching(self, patterns: str | Iterable[str]) -> list[str]:
        """The names of the parameters that match any of these names or globs."""
        names = list(self.parameters)
        follows = {slot.name: slot.parameter.same_as for slot in named_slots(self)}
        matched = set()
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            found = [name for name in names if fnmatch.fnmatchcase(name.lower(), pattern.lower())]
            if not found and follows.get(pattern):
                raise InputError(f"{pattern} follows {follows[pattern]}; name that one instead.")
            if not found:
                raise unknown_name("parameter", pattern, names)
            matched.update(found)
        return [name for name in names if name in matched]

    def with_values(self, values: Mapping[str, Any]) -> "Neuron":
        """Set values, which may be traced by `jax.grad` or `jax.vmap`."""
        return self._edit(values, lambda old, value: old.replace(value=value))

    def with_bounds(self, bounds: Mapping[str, tuple[float, float]]) -> "Neuron":
        """Give parameters new bounds, and free them. Bounds that reach 0 make a scale linear."""

        def rebound(old: Parameter, pair: tuple[float, float]) -> Parameter:
            new = old.replace(bounds=pair, scale="linear", free=True)
            return new.replace(scale=old.scale) if pair[0] > 0 else new

        return self._edit(bounds, rebound)

    def with_fixed(self, values: Mapping[str, float | None]) -> "Neuron":
        """Hold parameters at the given values; None keeps the present value."""
        return self._edit(
            values,
            lambda old, value: old.replace(value=old.value if value is None else value, free=False),
        )

    def with_free(self, patterns: str | Iterable[str]) -> "Neuron":
        """Free only the matching parameters, and hold the rest at their present values."""
        free = self.matching(patterns)
        flags = {name: name in free for name in self.parameters}
        return self._edit(flags, lambda old, flag: old.replace(free=flag))

    def with_channel(self, channel: AbstractChannel, compartment: str | None = None) -> "Neuron":
        """Add a channel, in place of any that has its name."""
        index = self.site_index(compartment)
        channels = {old.name: old for old in self.compartments[index].channels}
        return self._with_channels(index, (channels | {channel.name: channel}).values())

    def without_channel(self, name: str) -> "Neuron":
        """Remove a channel. A parameter that others follow moves to the first of them."""
        index, channel = self._locate(name)
        removed = {key: p for key, p in self.parameters.items() if key.startswith(f"{name}.")}
        heirs: dict[str, str] = {}
        parameters = []
        for slot in named_slots(self):
            source = slot.parameter.same_as or ""
            if source in removed and not slot.name.startswith(f"{name}."):
                heir = heirs.setdefault(source, slot.name)
                parameters.append(removed[source] if heir == slot.name else Parameter(same_as=heir))
            else:
                parameters.append(slot.parameter)
        model = with_parameters(self, parameters)
        kept = [old for old in model.compartments[index].channels if old.name != channel.name]
        return model._with_channels(index, kept)

    def with_power(self, gate: str, power: int) -> "Neuron":
        """Change the exponent of a gate, named like "nat.m"."""
        gates = [f"{name}.{g.name}" for name, one in self.channels.items() for g in one.gates]
        if gate not in gates:
            raise unknown_name("gate", gate, gates)
        channel_name, _, gate_name = gate.rpartition(".")
        index, channel = self._locate(channel_name)
        changed = [
            dataclasses.replace(old, power=power) if old.name == gate_name else old
            for old in channel.gates
        ]
        edited = dataclasses.replace(channel, gates=tuple(changed))
        return self.with_channel(edited, self.compartments[index].name)

    def with_temperature(self, celsius: float) -> "Neuron":
        """The same cell at another temperature, which Q10s and Nernst potentials follow."""
        return dataclasses.replace(self, temperature=celsius)

    def with_free_gates(self) -> "Neuron":
        """Give each gate a free `v_shift` (±15 mV) and `time_scale` (1/4 to 4).

        A channel that has the same name and gates in several compartments shares them.
        """
        model, owners = self, dict[Any, str]()
        for index, compartment in enumerate(self.compartments):
            channels = []
            for channel in compartment.channels:
                gates = []
                for old in channel.gates:
                    name = ".".join([*[compartment.name] * (index > 0), channel.name, old.name])
                    key = (channel.name, old.name, jax.tree.structure(old.kinetics))
                    owner = owners.setdefault(key, name)
                    gates.append(with_free_shift_and_scale(old, None if owner == name else owner))
                channels.append(dataclasses.replace(channel, gates=tuple(gates)))
            model = model._with_channels(index, channels)
        return model

    def site_index(self, compartment: str | None) -> int:
        names = [one.name for one in self.compartments]
        if compartment is not None and compartment not in names:
            raise unknown_name("compartment", compartment, names)
        return 0 if compartment is None else names.index(compartment)

    def _locate(self, name: str) -> tuple[int, AbstractChannel]:
        if name not in self.channels:
            raise unknown_name("channel", name, self.channels)
        compartment, _, own_name = name.rpartition(".")
        index = self.site_index(compartment or None)
        return index, next(c for c in self.compartments[index].channels if c.name == own_name)

    def _with_channels(self, index: int, channels: Iterable[AbstractChannel]) -> "Neuron":
        compartments, kept = list(self.compartments), tuple(channels)
        pool = compartments[index].calcium
        if pool is not None:
            sources = tuple(one.name for one in kept if one.name in pool.sources)
            pool = dataclasses.replace(pool, sources=sources)
        compartments[index] = dataclasses.replace(compartments[index], channels=kept, calcium=pool)
        return dataclasses.replace(self, compartments=tuple(compartments))

    def _edit(
        self, changes: Mapping[str, Any], change: Callable[[Parameter, Any], Parameter]
    ) -> "Neuron":
        own = self.parameters
        for pattern, argument in changes.items():
            for name in [pattern] if pattern in own else self.matching(pattern):
                try:
                    own[name] = change(own[name], argument)
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
        parameters = [
            own[name] if old.same_as is None else old.replace(value=own[old.same_as].value)
            for name, old, _, _ in named_slots(self)
        ]
        # Rebuilding runs the checks, which unflattening skips.
        return dataclasses.replace(with_parameters(self, parameters))

    def _check_units(self) -> None:
        if self.units not in ("per-area", "whole-cell"):
            raise unknown_name("system of units", self.units, ("per-area", "whole-cell"))
        start = self.initial_voltage
        if start is not None and not (isinstance(start, int | float) and abs(start) <= 200):
            raise InputError(f"The initial voltage is {start!r}; give it in mV, such as -65.")
        needs_area = self.area is not None or any(
            one.size is not None or any(isinstance(c, GHKChannel) for c in one.channels)
            for one in self.compartments
        )
        if self.units == "whole-cell" and needs_area:
            raise InputError(
                "A whole-cell model has no area, compartment sizes or GHK channels; "
                'remove them, or use units = "per-area".'
            )

    def _check_tree(self) -> None:
        if not self.compartments:
            raise InputError("A neuron needs a compartment; add one.")
        check_names("compartment", self.compartments)
        first, *others = self.compartments
        if any(part is not None for part in (first.coupling, first.size, first.parent)):
            raise InputError(
                f"The first compartment, {first.name!r}, has no coupling, size or parent; "
                "give these on the others."
            )
        earlier = [first.name]
        for compartment in others:
            if compartment.coupling is None:
                raise InputError(f"Compartment {compartment.name!r} needs a coupling; add one.")
            if compartment.parent is not None and compartment.parent not in earlier:
                raise unknown_name("earlier compartment", compartment.parent, earlier)
            earlier.append(compartment.name)
