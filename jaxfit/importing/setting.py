"""What a channel's file is told of the model that it joins, and what it gives back."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxfit.models.channel import AbstractChannel
from jaxfit.models.parameter import Parameter


class Setting(NamedTuple):
    name: str
    # What the names of its compartment's parameters begin with.
    prefix: str = ""
    has_pool: bool = False
    # Whether the model gives these itself.
    has_g: bool = False
    has_reversal: bool = False
    # Values in place of the file's own.
    parameters: Mapping[str, Parameter] = {}


class Imported(NamedTuple):
    """One current. Channels after the first follow its conductance."""

    channels: list[AbstractChannel]
    carries_calcium: bool
