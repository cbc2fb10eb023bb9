"""A gate's shift, time scale and Q10, folded into its kinetics at a model's temperature."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from jaxfit.errors import InputError
from jaxfit.models.channel import AbstractChannel, Gate, NernstChannel
from jaxfit.models.kinetics import KINETICS, Kinetics
from jaxfit.models.parameter import Parameter, parameter_field
from jaxfit.models.resolvent import Flows

Tree = TypeVar("Tree")


class Adjusted(Kinetics):
    """`kinetics` moved by `v_shift`, slowed by `time_scale` and hastened by `speed`."""

    kinetics: Any
    v_shift: Parameter | None = parameter_field("mV", optional=True)
    time_scale: Parameter | None = parameter_field("", "positive", optional=True)
    speed: float = eqx.field(static=True, default=1.0)

    @property
    def instantaneous(self) -> bool:
        return bool(self.kinetics.instantaneous)

    @property
    def uses_calcium(self) -> bool:  # type: ignore[override]
        return bool(self.kinetics.uses_calcium)

    @property
    def inputs(self) -> frozenset[str]:
        return frozenset(self.kinetics.inputs)

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return self.kinetics.steady_state(_felt(self, v), calcium)

    def time_constant(self, v: Array, calcium: Array) -> Array:
        return self.kinetics.time_constant(_felt(self, v), calcium) * _slowing(self)

    def rates(self, v: Array, calcium: Array) -> Flows:
        """Of a Markov scheme."""
        rates, pace = self.kinetics.rates(_felt(self, v), calcium), 1 / _slowing(self)
        return {pair: pace * rate for pair, rate in rates.items()}


del KINETICS[Adjusted.kind]


def _felt(one: Adjusted, v: Array) -> Array:
    return v if one.v_shift is None else v - one.v_shift.value


def _slowing(one: Adjusted) -> Any:
    return (1.0 if one.time_scale is None else one.time_scale.value) / one.speed


def unadjusted(kinetics: Kinetics) -> Any:
    return kinetics.kinetics if isinstance(kinetics, Adjusted) else kinetics


def follows_temperature(gate: Gate) -> bool:
    return gate.q10 is not None or "celsius" in gate.kinetics.inputs


def _needs_temperature(channel: AbstractChannel) -> bool:
    in_gates = any(map(follows_temperature, channel.gates))
    return in_gates or (isinstance(channel, NernstChannel) and channel.kelvin is None)


def in_effect(tree: Tree, celsius: float | None) -> Tree:
    """The channels of `tree` as they act at that temperature. Parameters keep their names."""

    def is_channel(node: Any) -> bool:
        return isinstance(node, AbstractChannel)

    def resolve(node: Any) -> Any:
        return _channel(node, celsius) if is_channel(node) else node

    return jax.tree.map(resolve, tree, is_leaf=is_channel)


def _channel(channel: Any, celsius: float | None) -> AbstractChannel:
    if celsius is None and _needs_temperature(channel):
        raise InputError(
            f"Channel {channel.name!r} depends on temperature, but the model has none. "
            "Give it with --temperature CELSIUS, or as temperature in the model."
        )
    if isinstance(channel, NernstChannel) and channel.kelvin is None and celsius is not None:
        channel = dataclasses.replace(channel, kelvin=celsius + 273.15)
    gates = tuple(_gate(gate, celsius) for gate in channel.gates)
    unchanged = all(new is old for new, old in zip(gates, channel.gates, strict=True))
    return channel if unchanged else dataclasses.replace(channel, gates=gates)


def _gate(gate: Gate, celsius: float | None) -> Gate:
    kinetics, speed = gate.kinetics, 1.0
    if celsius is not None:
        kinetics = kinetics.at_temperature(celsius)
        if gate.q10 is not None and gate.q10_celsius is not None:
            speed = gate.q10 ** ((celsius - gate.q10_celsius) / 10)
    if gate.q10 is not None or gate.v_shift is not None or gate.time_scale is not None:
        kinetics = Adjusted(kinetics, gate.v_shift, gate.time_scale, speed)
    return gate if kinetics is gate.kinetics else Gate(gate.name, kinetics, gate.power)


def with_free_shift_and_scale(gate: Gate, leader: str | None) -> Gate:
    """They follow those of the gate named `leader`, if there is one."""
    changes = {}
    if gate.v_shift is None and "v" in gate.kinetics.inputs:
        changes["v_shift"] = Parameter(0.0, (-15.0, 15.0))
    if gate.time_scale is None and not gate.kinetics.instantaneous:
        changes["time_scale"] = Parameter(1.0, (0.25, 4.0), "log")
    if leader is not None:
        changes = {key: Parameter(same_as=f"{leader}.{key}") for key in changes}
    return dataclasses.replace(gate, **changes)  # type: ignore[arg-type]
