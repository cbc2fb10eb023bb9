"""A soma's channels on a passive load, which stands for the rest of a cell and is left to a fit.

A cell of over 20 compartments, or any under `--passive-load`, keeps only its soma's channels and
pool. The size, coupling and leak of the compartment `load`, the soma's area, the pool and an
electrode are all free. Conductances range over a factor of 30 either way, or of 1,000 where calcium
gates them. Until it is fitted, the load is that of no particular cell.
"""

import dataclasses
from typing import Any

from jaxfit.importing.probes import rounded
from jaxfit.models.channel import AbstractChannel, Channel
from jaxfit.models.compartment import Compartment, Electrode
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter

# Channels must now make up for those of the axon and dendrites, so they range more widely.
_SPREAD = 30.0
# How far calcium opens a channel depends on the pool, which is free: from hardly at all to fully.
_CALCIUM_SPREAD = 1000.0


def _log(low: float, high: float) -> Parameter:
    return Parameter(bounds=(low, high), scale="log")


def on_passive_load(name: str, soma: Compartment, area: float) -> Neuron:
    leak = Channel("leak", g=_log(0.003, 0.5), reversal=Parameter(bounds=(-100, -50)), gates=())
    load = Compartment("load", (leak,), Parameter(1.0), None, _log(0.1, 300), _log(0.5, 200))
    electrode = Electrode(Parameter(bounds=(-20, 80)), _log(0.05, 1.5))
    model = Neuron(name, (soma, load), Parameter(area, (area / 4, area * 4), "log"), electrode)
    if soma.calcium is not None and soma.calcium.influx.value > 0:
        influx, tau = soma.calcium.influx.value, soma.calcium.tau.value
        pool = dataclasses.replace(
            soma.calcium, influx=_about(influx, 300), tau=_about(tau, 10), initial=None
        )
        soma = dataclasses.replace(soma, calcium=pool)
    soma = dataclasses.replace(soma, channels=tuple(map(_widened, soma.channels)))
    return dataclasses.replace(model, compartments=(soma, load))


def _widened(channel: Any) -> AbstractChannel:
    if not channel.g.free:
        return channel
    spread = _CALCIUM_SPREAD if channel.uses_calcium else _SPREAD
    return dataclasses.replace(channel, g=_about(channel.g.value, spread))


def _about(value: float, spread: float) -> Parameter:
    return Parameter(value, (rounded(value / spread), rounded(value * spread)), "log")
