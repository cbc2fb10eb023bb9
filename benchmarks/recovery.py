"""Recovering the 40 parameters of the RVLM neuron from its voltage.

    python benchmarks/recovery.py starts | windows | neurons | noise

`starts` times whole processes, compilation included. The others fit within one process.
"""

import argparse
import dataclasses
import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
from support import DATA, JAXFIT, print_table, run_process

import jaxfit
from jaxfit import stimuli

CLEAN = DATA / "twin" / "rvlm_clean.csv"
RVLM = jaxfit.load_model("rvlm")


def worst_error(values, truth=RVLM):
    """The largest relative error, in percent, and the parameter that has it."""
    return max((100 * abs(values[name] / true - 1), name) for name, true in truth.values.items())


def starts(count=28):
    def fit(seed):
        with tempfile.TemporaryDirectory() as out:
            options = f"--window 0:200 --model rvlm --start random --seed {seed}".split()
            run = run_process(*JAXFIT, "fit", CLEAN, *options, "--out", out)
            result = json.loads((Path(out) / "result.json").read_text())
        values = {name: one["value"] for name, one in result["parameters"].items()}
        return seed, result["status"], worst_error(values)[0], run.seconds, run.gigabytes

    rows = [fit(seed) for seed in range(count)]
    print_table(("Seed", "Status", "Worst error (%)", "Seconds", "GB"), rows)
    print(f"\n{sum(row[2] < 0.01 for row in rows)} of {count} within 0.01%;", end=" ")
    print(f"median {statistics.median(row[3] for row in rows):.1f} s")


def windows(count=11):
    recording = jaxfit.read(CLEAN)

    def fit(start):
        result = jaxfit.fit(
            recording.window(start, start + 200), "rvlm", start="random", seed=start
        )
        spikes = result.scores["fitted"]["spikes_recorded"]
        return start, spikes, result.status, *worst_error(result.model.values)

    headings = ("Start (ms)", "Spikes", "Status", "Worst error (%)", "In")
    print_table(headings, map(fit, range(0, 40 * count, 40)))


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
            return truth, recording, stimulus.source


def neurons(count=10):
    def fit(seed):
        truth, recording, protocol = other_neuron(seed)
        result = jaxfit.fit(recording, "rvlm", start="random", seed=seed)
        return seed, protocol, result.status, *worst_error(result.model.values, truth)

    print_table(("Neuron", "Protocol", "Status", "Worst error (%)", "In"), map(fit, range(count)))


def noise(count=20):
    clean = jaxfit.read(CLEAN).window(0, 200)
    (sweep,) = clean.sweeps

    def excess(size, seed):
        """The fit's RMSE over that of the true parameters, for one noise draw and start."""
        added = size * np.random.default_rng(seed).standard_normal(len(sweep))
        noisy = (dataclasses.replace(sweep, voltage=sweep.voltage + added),)
        result = jaxfit.fit(
            dataclasses.replace(clean, sweeps=noisy), "rvlm", start="random", seed=seed
        )
        return result.rmse / np.sqrt(np.mean(added**2))

    def row(size):
        ratios = [excess(size, seed) for seed in range(count)]
        return size, f"{sum(ratio <= 1 for ratio in ratios)} of {count}", f"{max(ratios):.5f}"

    print_table(("Noise (mV)", "No worse than the truth", "Largest ratio"), map(row, (0.25, 1.0)))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (starts, windows, neurons, noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--count", type=int)
    arguments = parser.parse_args()
    studies[arguments.study](*[arguments.count] if arguments.count else [])
