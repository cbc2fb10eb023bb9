"""The built-in problems: twin experiments, whose data a known model makes."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxfit.benchmarking.case import Case
from jaxfit.models.library import built_in
from jaxfit.recordings import Recording, Sweep, stimuli
from jaxfit.simulation.predict import predict


def twin(name: str, stimulus: Callable[[int], Recording], noise: float, seed: int) -> Case:
    """Fit the response to one stimulus, and predict that to another. The seed draws the noise."""
    truth = built_in(name, ())
    fitted, test = (predict(truth, stimulus(draw)) for draw in (1, 2))
    # With noise no estimator finds every parameter, but a correct one fits down to the noise.
    correct = (lambda scores: scores["rmse"] <= 1.05 * noise) if noise else None
    recording = fitted.to_recording(noise, seed)
    return Case(recording, name, truth=truth, test=test.to_recording(), correct=correct)


def _rvlm_steps(draw: int) -> Recording:
    return stimuli.random_steps(400, amplitudes=(-5, 5), lengths=(5, 40), seed=draw)


def _hh_steps(draw: int) -> Recording:
    return stimuli.random_steps(300, amplitudes=(-8, 12), dt=0.025, unit="uA/cm2", seed=draw)


def _voltage_steps(draw: int) -> Recording:
    levels = np.r_[-80, np.random.default_rng(draw).uniform(-120, 40, 24)]
    return Recording((Sweep(1.0, voltage=np.repeat(levels, 300)),), clamp="voltage")


def _conductances_of_hh(seed: int) -> Case:
    case = twin("hh", _hh_steps, 0.0, seed)
    assert case.truth is not None
    return dataclasses.replace(case, model=case.truth.with_free("*.g"))


PROBLEMS: dict[str, Callable[[int], Case]] = {
    "hh": _conductances_of_hh,
    "rvlm": functools.partial(twin, "rvlm", _rvlm_steps, 0.0),
    "rvlm-noisy": functools.partial(twin, "rvlm", _rvlm_steps, 0.25),
    "herg": functools.partial(twin, "herg", _voltage_steps, 0.0),
}
