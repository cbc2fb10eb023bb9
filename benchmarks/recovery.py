"""Recovering the 40 parameters of the RVLM neuron from 200 ms of its voltage."""

import dataclasses
import functools

import numpy as np
from support import rvlm_case, rvlm_twin, within

import jaxfit
from jaxfit import stimuli

RVLM = jaxfit.load_model("rvlm")
CORRECT = within(0.01)


def starts(seed):
    return rvlm_case(correct=CORRECT)


def windows(seed):
    """Each seed's window begins 40 ms after the last one's."""
    return rvlm_case(recording=rvlm_twin(40 * seed, 40 * seed + 200), correct=CORRECT)


def other_neuron(seed):
    """RVLM with values moved by up to 25% or 3 mV, and a protocol of its own that makes it fire."""
    random = np.random.default_rng(seed)
    while True:
        values = {}
        for name, one in RVLM.parameters.items():
            if one.free:
                shift = random.uniform(-1, 1)
                is_potential = name.endswith(("v_half", "reversal"))
                value = one.value + 3 * shift if is_potential else one.value * (1 + shift / 4)
                values[name] = np.clip(value, one.at(0.01), one.at(0.99))
        truth, draw = RVLM.with_values(values), int(random.integers(1000))
        stimulus = (
            stimuli.random_steps(200, amplitudes=(-5, 5), lengths=(3, 25), seed=draw),
            stimuli.lorenz(200, amplitudes=(-6, 6), seed=draw),
            stimuli.ornstein_uhlenbeck(200, mean=0.3, sd=3, tau=8, seed=draw),
        )[seed % 3]
        recording = jaxfit.simulate(truth, stimulus, step=0.005).to_recording()
        if len(jaxfit.find_spikes(recording.sweeps[0].voltage, 0.02)) >= 5:
            return jaxfit.Case(recording, "rvlm", truth=truth, correct=CORRECT)


def noisy(size, seed):
    """Correct if the fit is as close to the data as the true parameters are."""
    clean = rvlm_twin()
    added = size * np.random.default_rng(seed).standard_normal(len(clean.sweeps[0]))
    sweep = dataclasses.replace(clean.sweeps[0], voltage=clean.sweeps[0].voltage + added)
    return rvlm_case(
        recording=dataclasses.replace(clean, sweeps=(sweep,)),
        correct=lambda scores: scores["rmse"] <= np.sqrt(np.mean(added**2)),
    )


PROBLEMS = {
    "starts": starts,
    "windows": windows,
    "neurons": other_neuron,
    "noise-0.25": functools.partial(noisy, 0.25),
    "noise-1": functools.partial(noisy, 1.0),
}
SEEDS = 20
