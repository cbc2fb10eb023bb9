"""Robust nudged losses for real cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.optimize.loss import Loss
from jaxfit.optimize.losses import gain_pull
from jaxfit.optimize.problem import Problem
from jaxfit.optimize.sampling import Trace, adaptive
from jaxfit.optimize.trajectory import Setting
from jaxfit.recordings import find_spikes
from jaxfit.recordings.features import near_spikes

_PLENTY_MS = 10_000.0
# The largest steady current, in mV/ms, by which one sweep may differ from the others. Sweeps stay
# whole, since drift within one would stand in for the cell's slow adaptation.
_DRIFT = 0.3
# No model gets the exact shape of a spike, and its large errors there would drown the rest.
_SPIKE_WEIGHT = 0.3


class Nudge(NamedTuple):
    """Gains are per ms, and the scale of the Cauchy loss is in mV."""

    gain: float
    # Within recorded spikes. A strong one forces them, and biases the model towards silence.
    spike_gain: float
    outlier_scale: float

    def __str__(self) -> str:
        forced = f", {self.spike_gain:g} in spikes" if self.spike_gain > self.gain else ""
        return f"gain {self.gain:g}{forced}, scale {self.outlier_scale:g}"


class NudgedData:
    """Traces on an adaptive mesh, with their spikes marked."""

    def __init__(self, problem: Problem, traces: Sequence[Trace], spike_width: float, noise: float):
        duration = sum(trace.duration for trace in traces)
        self._problem, self._noise, self._segments, self._spiking = problem, noise, [], []
        # Long steps delay the fast gates a little; plenty of data is worth that.
        coarse = 0.25 if duration < _PLENTY_MS else 0.5
        for trace in traces:
            segment = adaptive(trace, min(0.05, spike_width / 20), coarse)
            peaks, width = find_spikes(trace.observed[:, 0], trace.dt), spike_width / trace.dt
            near = near_spikes(len(trace.observed), peaks, 0.5 * width, 2 * width)
            spiking = near[segment.position[1:].astype(int)]
            weight = segment.weight * np.where(spiking, _SPIKE_WEIGHT, 1.0)[:, None]
            self._segments.append(segment._replace(weight=weight))
            self._spiking.append(spiking)

    @property
    def steps(self) -> int:
        return sum(len(segment.dt) for segment in self._segments)

    def loss(self, nudge: Nudge) -> Loss:
        pulls = [
            gain_pull(segment, np.maximum(nudge.gain, nudge.spike_gain * spiking))
            for segment, spiking in zip(self._segments, self._spiking, strict=True)
        ]
        setting = Setting(outlier_scale=nudge.outlier_scale + self._noise)
        return self._problem.loss(self._segments, pulls, setting, _DRIFT * (len(pulls) > 1))
