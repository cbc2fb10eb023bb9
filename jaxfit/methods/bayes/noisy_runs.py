"""Judging a model with voltage noise by runs that see only the stimulus.

A filter can follow any data, given enough noise. The model must also do so unaided.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import ndimage, signal

from jaxfit._parallel import parallel_map
from jaxfit.fitting.task import Task
from jaxfit.methods.bayes.noisy_state import Levels, noise_names
from jaxfit.models.neuron import Neuron
from jaxfit.simulation.stochastic import simulate_noisy

_RUNS, _STEP = 10, 0.025
# In mV, and as a share: how far the runs may be from the cell's voltage and its count of spikes.
_VOLTAGE_MISS, _SPIKE_MISS = 1.0, 0.35
# A spike peaks above the first of these, and stands out by the second, in mV.
_PEAK, _PROMINENCE = -30.0, 30.0


def noisy_runs(task: Task, model: Neuron, noise: Mapping[str, float], seed: int) -> list:
    """For each sweep, the voltages of some random runs."""
    equations = task.problem.equations
    sizes = dict(
        zip(equations.sites, (noise[name] for name in noise_names(equations)), strict=True)
    )

    def run(index: int) -> list[np.ndarray]:
        options: dict[str, Any] = {"voltage_noise": sizes, "seed": seed + index, "step": _STEP}
        runs = (simulate_noisy(model, one, **options) for one in task.recordings)
        return [sweep.voltage for one in runs for sweep in one.sweeps]

    return list(zip(*parallel_map(run, range(_RUNS)), strict=True))


def misfit(task: Task, cell: Sequence[np.ndarray], runs: Sequence, noise: float) -> list[str]:
    """Why the runs do not pass for the cell's voltages, which hold `noise` mV of white noise."""
    counts, misses = np.zeros(1 + _RUNS), []
    for trace, voltage, (first, *others) in zip(task.problem.traces, cell, runs, strict=True):
        kept, middle = trace.weight[:, 0] > 0, np.median(others, axis=0)
        counts += [kept[_spikes(one, trace.dt)].sum() for one in (voltage, first, *others)]
        misses.append(
            np.stack([voltage - middle, first - middle, voltage - voltage.mean()])[:, kept]
        )
    seen, (fewest, typical, most) = counts[0], np.percentile(counts[1:], [0, 50, 100])
    miss, scatter, spread = np.sqrt(np.mean(np.concatenate(misses, axis=1) ** 2, axis=1))
    scatter = np.hypot(scatter, noise)
    remedy = "Try narrower bounds, another --seed or a more general model."
    if abs(typical - seen) > max(1, _SPIKE_MISS * seen) and not fewest <= seen <= most:
        return [
            f"Running freely with its noise, the model fires about {typical:.0f} spikes where the "
            f"cell fired {seen:.0f}. {remedy}"
        ]
    if not miss <= max(2 * scatter, 0.7 * spread, _VOLTAGE_MISS):
        return [
            f"Running freely, the model misses the cell's voltage by {miss:.3g} mV RMS, where its "
            f"noise accounts for {scatter:.3g} mV. {remedy}"
        ]
    return []


def noise_doubts(levels: Levels, noise: Mapping[str, float]) -> list[str]:
    return [
        f"{name} is near the top of its range, so it may be making up for a poor model."
        for name, (low, high) in levels.items()
        if low < high and noise[name] > 0.7 * high
    ]


def _spikes(voltage: np.ndarray, dt: float) -> np.ndarray:
    """Unlike `find_spikes`, this keeps one standard whatever the noise, so that counts compare."""
    smooth, span = ndimage.gaussian_filter1d(voltage, 0.15 / dt), max(3.0, 20 / dt)
    peaks = signal.find_peaks(
        smooth, _PEAK, distance=max(1, 2 / dt), prominence=_PROMINENCE, wlen=span
    )
    return peaks[0]
