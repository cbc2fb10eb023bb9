"""NUTS and SMC on spiking models: diagnostics, and how often the intervals cover the truth."""

import argparse
import dataclasses
import sys
import time

import numpy as np
from support import DATA, print_table, run_process

import jaxfit

FREE = ["*.g", "*.reversal"]


def noisy_hh(seed, duration=300.0):
    """The reference trace of `hh`, which another integrator made, with 1 mV of white noise."""
    clean = jaxfit.read(DATA / "twin" / "hh.csv").window(0, duration)
    voltage = np.random.default_rng(seed).normal(clean.sweeps[0].voltage, 1.0)
    return dataclasses.replace(
        clean, sweeps=[dataclasses.replace(clean.sweeps[0], voltage=voltage)]
    )


def show(recording, name, **options):
    began = time.process_time()
    result = jaxfit.fit(recording, name, **options)
    print(f"{result.status}, {time.process_time() - began:.0f} CPU s. {result.message}")
    print({key: value for key, value in result.details.items() if key != "diagnostics"})
    truth, diagnostics = jaxfit.load_model(name).values, result.details["diagnostics"]

    def row(key):
        estimate, (r_hat, ess) = result.parameters[key], diagnostics[key].values()
        return (
            key,
            float(truth[key]),
            f"{estimate.value:.5g}",
            estimate.stderr,
            f"{r_hat:.3f}",
            round(ess),
        )

    print_table(("Parameter", "True", "Mean", "SD", "R-hat", "ESS"), map(row, result.free))


def hh(options):
    show(noisy_hh(0), "hh", method="nuts", free=FREE, **options)


def hh_smc(options):
    show(noisy_hh(0), "hh", method="smc", free=FREE, **options)


def rvlm(options):
    show(jaxfit.read(DATA / "twin" / "rvlm_noisy.csv"), "rvlm", method="nuts", **options)


def coverage(options):
    """20 noise draws on the first 100 ms, with one short chain for each."""
    truth, covered = jaxfit.load_model("hh").values, {}
    options = {"chains": 1, "warmup": 30, "draws": 150} | options
    for seed in range(1, 21):
        result = jaxfit.fit(
            noisy_hh(seed, 100), "hh", method="nuts", free=FREE, seed=seed, **options
        )
        for name in result.free:
            low, high = np.percentile(result.arrays[f"samples/{name}"], [5, 95])
            covered.setdefault(name, []).append(low <= truth[name] <= high)
    covered["all"] = np.concatenate(list(covered.values()))
    rows = ((name, f"{sum(hits)} of {len(hits)}") for name, hits in covered.items())
    print_table(("Parameter", "90% intervals that cover the truth"), rows)


def main():
    known = {one.__name__: one for one in (hh, hh_smc, coverage, rvlm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", nargs="?", default="hh", choices=known)
    for name in ("chains", "warmup", "draws", "max_depth"):
        parser.add_argument(f"--{name}", type=int, help="An option of nuts.")
    parser.add_argument("--times", action="store_true", help="Time it as a whole process.")
    options = {key: value for key, value in vars(parser.parse_args()).items() if value}
    experiment = options.pop("experiment")
    if options.pop("times", False):
        flags = (f"--{key}={value}" for key, value in options.items())
        run = run_process(sys.executable, __file__, experiment, *flags)
        print(f"{run.stdout}\n{run.seconds:.0f} s, {run.gigabytes:.2f} GB")
    else:
        known[experiment](options)


if __name__ == "__main__":
    main()
