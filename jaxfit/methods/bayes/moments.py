"""Summaries of samples that every sampler reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.errors import InputError
from jaxfit.fitting.task import Task
from jaxfit.models.neuron import Neuron

_NORMAL_95TH = 1.6449


def neuron_at(task: Task, samples: Mapping[str, Any]) -> Neuron:
    """The model at the samples' means."""
    model = task.problem.model
    free = {name: one for name, one in model.parameters.items() if one.free}
    means = {name: float(np.mean(samples[name])) for name in free}
    try:
        return model.with_values(means)
    except InputError:
        # A user's prior can allow values, such as a negative conductance, that a model refuses.
        return model.with_values({n: np.clip(means[n], p.at(0), p.at(1)) for n, p in free.items()})


def covariance_of(task: Task, samples: Mapping[str, np.ndarray]) -> np.ndarray | None:
    free = [name for name, one in task.problem.model.parameters.items() if one.free]
    return np.atleast_2d(np.cov([samples[name].ravel() for name in free])) if free else None


def predictive_band(voltages: Sequence[np.ndarray], noise: float) -> np.ndarray:
    """The 5th, 50th and 95th percentiles of runs, widened in quadrature by observation noise."""
    low, middle, high = np.percentile(voltages, [5, 50, 95], axis=0)
    below, above = (np.hypot(edge - middle, _NORMAL_95TH * noise) for edge in (low, high))
    return np.stack([middle - below, middle, middle + above])
