"""Choosing the integration steps through a sweep."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxfit.losses.grids.segment import Segment

# Voltage may change by about this much, in mV, within one adaptive step.
_VOLTAGE_PER_STEP = 0.6


class Trace(NamedTuple):
    """A sweep, as a model sees it."""

    dt: float
    injected: np.ndarray  # (samples, sites)
    observed: np.ndarray  # (samples, signals); the first is a voltage
    weight: np.ndarray  # (samples, signals); 0 where masked
    holding: np.ndarray  # (sites,)

    def cut(self, first: int, last: int) -> "Trace":
        holding = self.injected[first - 1] if first else self.holding
        injected, observed, weight = (field[first:last] for field in self[1:4])
        return Trace(self.dt, injected, observed, weight, holding)

    @property
    def duration(self) -> float:
        return self.dt * len(self.observed)


def every_sample(trace: Trace, longest: float) -> Segment:
    """Steps of at most `longest` ms that land on every sample. Only samples carry weight."""
    parts = _parts(trace.dt, longest)
    position = np.arange((len(trace.observed) - 1) * parts + 1) / parts
    weight = np.zeros((len(position) - 1, trace.weight.shape[1]))
    weight[parts - 1 :: parts] = trace.weight[1:]
    return Segment(
        dt=np.full(len(weight), trace.dt / parts),
        injected=np.repeat(trace.injected[:-1], parts, axis=0),
        target=np.repeat(trace.observed[1:], parts, axis=0),
        weight=weight,
        first_target=trace.observed[0],
        holding=trace.holding,
        position=position,
    )


def adaptive(trace: Trace, fine: float, coarse: float) -> Segment:
    """Steps of about `fine` ms where the voltage moves fast, and up to `coarse` ms elsewhere.

    Each target is the mean of the samples that it stands for, and weighs as much as they do.
    """
    parts = _parts(trace.dt, 1.25 * fine)
    dt = trace.dt / parts
    observed = _upsample(trace.observed, parts)
    slope = ndimage.gaussian_filter1d(observed[:, 0], max(0.15 / dt, 1), order=1) / dt
    # Noise has a slope too, but needs no fine steps.
    speed = np.maximum(np.abs(slope) - 3 * np.median(np.abs(slope)), 1e-9)
    speed = ndimage.maximum_filter1d(speed, 2 * round(0.6 / dt) + 1)
    stride = np.maximum(1, np.round(np.clip(_VOLTAGE_PER_STEP / speed, fine, coarse) / dt))
    progress = np.floor(np.cumsum(1 / stride) + 1e-6)
    injected = np.repeat(trace.injected, parts, axis=0)[: len(observed)]
    nodes = np.unique(np.r_[0, np.flatnonzero(np.diff(progress)) + 1, len(observed) - 1])
    lengths = np.diff(nodes)
    # Average only over a span that is centred on the node and where the voltage is slow.
    reach = np.minimum(np.r_[0, lengths], np.r_[lengths, 0]) // 2 * (stride[nodes] * dt > 2 * fine)
    target = _means(observed, nodes - reach, nodes + reach + 1)
    weight = np.repeat(trace.weight, parts, axis=0)
    kept = _means(weight > 0, nodes - reach, nodes + reach + 1) > 1 - 1e-9
    return Segment(
        dt=lengths * dt,
        injected=_means(injected, nodes[:-1], nodes[1:]),
        target=target[1:],
        weight=(weight[nodes] * kept)[1:] * lengths[:, None] / parts,
        first_target=target[0],
        holding=trace.holding,
        position=nodes / parts,
    )


def _parts(dt: float, longest: float) -> int:
    return max(1, int(np.ceil(dt / longest - 1e-6)))


def _upsample(samples: np.ndarray, parts: int) -> np.ndarray:
    if parts == 1:
        return samples
    position = [np.arange((len(samples) - 1) * parts + 1) / parts]
    return np.stack([ndimage.map_coordinates(c, position, mode="nearest") for c in samples.T], 1)


def _means(samples: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    sums = np.concatenate([np.zeros((1, samples.shape[1])), np.cumsum(samples, axis=0)])
    return (sums[last] - sums[first]) / (last - first)[:, None]
