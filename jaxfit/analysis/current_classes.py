"""Sorting current into classes by what it does, whichever channel carries it.

Channels trade places between equally good fits. These classes are what the voltage can tell apart.
"""

from typing import NamedTuple

import numpy as np

from jaxfit.analysis.membrane import membrane_at
from jaxfit.analysis.waveform import Waveform
from jaxfit.models.equations import Equations
from jaxfit.simulation.steady import state_at

CLASSES = ("sodium", "repolarizing", "slow_outward", "subthreshold_inward", "sag", "passive")
# In mV: where each channel's steady conductance is read.
_VOLTAGES = (-95.0, -75.0, -55.0, -35.0, 0.0)
# A conductance that varies by less than this factor over them is independent of voltage.
_FLAT = 1.2
# A spike's current begins this many ms and a width before its peak, and lasts for so many widths
# after it, or so many ms if that is longer.
_ONSET, _WIDTHS, _BRIEFEST = 1.0, 3.0, 2.0


class Roles(NamedTuple):
    """For each channel. One that is neither changes its class with the phase of the spike."""

    passive: np.ndarray
    sag: np.ndarray


def channel_roles(equations: Equations, values: np.ndarray) -> Roles:
    none = np.zeros(len(equations.sites))
    states = (state_at(equations, values, np.float64(level), none) for level in _VOLTAGES)
    curves = np.array([membrane_at(equations, values, state).conductances for state in states])
    # With its pool at rest, a channel gated by calcium looks flat, but it opens after a spike.
    by_voltage = ~np.array(equations.feels_calcium)
    passive = by_voltage & (curves.max(axis=0) <= _FLAT * curves.min(axis=0))
    return Roles(passive, by_voltage & ~passive & (curves[0] >= curves.max(axis=0) / _FLAT))


def spike_phase(waveform: Waveform) -> np.ndarray:
    """Whether each step lies in a spike or in its fast trough."""
    time, voltage, peaks = waveform.time, waveform.voltage, waveform.peaks
    if not len(peaks):
        return np.zeros(len(time), bool)
    foot = np.interp(time[peaks] - 3.0, time, voltage)
    high = voltage > np.median(voltage[peaks] + foot) / 2
    width = waveform.dt[high & waveform.in_spike].sum() / len(peaks)
    edges = -_ONSET - width, max(_WIDTHS * width, _BRIEFEST)
    opened, closed = (np.searchsorted(time[peaks] + edge, time) for edge in edges)
    return opened > closed


def class_charges(
    currents: np.ndarray, dt: np.ndarray, in_spike: np.ndarray, roles: Roles
) -> np.ndarray:
    """From currents by step, channel and set: their charge by class, channel and set."""
    phases = np.stack([dt * in_spike, dt * ~in_spike])
    outward = np.tensordot(phases, np.maximum(currents, 0), 1)
    inward = outward - np.tensordot(phases, currents, 1)
    whole, active = (outward + inward).sum(axis=0), ~(roles.passive | roles.sag)
    charges = np.stack([inward[0], outward[0], outward[1], inward[1], whole, whole])
    return charges * np.stack([*[active] * 4, roles.sag, roles.passive])[..., None]
