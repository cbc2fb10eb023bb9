"""The samplers on spiking models: diagnostics, and how often the intervals cover the truth."""

import dataclasses
import time

import numpy as np
from support import DATA, rvlm_twin, table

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
    result = jaxfit.fit(recording, name, **options)
    listed = {key: result.details.get(key) for key in ("r_hat", "ess", "divergences")}
    yield {"Status": result.status, **listed, "Message": result.message}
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

    yield from table(("Parameter", "True", "Mean", "SD", "R-hat", "ESS"), map(row, result.free))


def hh():
    return show(noisy_hh(0), "hh", method="nuts", free=FREE)


def hh_smc():
    return show(noisy_hh(0, 100), "hh", method="smc", free=FREE)


def rvlm():
    """All 40 parameters, beside the scatter of least-squares fits to 1,000 draws of such noise."""
    recording, began = jaxfit.read(DATA / "twin" / "rvlm_noisy.csv"), time.perf_counter()
    result = jaxfit.fit(recording, "rvlm", method="valley")
    seconds, truth = time.perf_counter() - began, jaxfit.load_model("rvlm").values
    draws = jaxfit.ensemble(rvlm_twin(), "rvlm", noise=0.25, draws=1000)
    samples = np.array([result.arrays[f"samples/{name}"].ravel() for name in draws.names])
    ratios = samples.std(axis=1) / draws.sd
    off = (samples.mean(axis=1) - [truth[name] for name in draws.names]) / samples.std(axis=1)
    yield {
        "Status": result.status,
        "Seconds": seconds,
        "Draws": samples.shape[1],
        **{key: result.details[key] for key in ("r_hat", "ess", "acceptance", "share_lost")},
        "Median ratio": np.median(ratios),
        "Within 25%": int(np.sum(np.abs(ratios - 1) < 0.25)),
    }
    headings = "Parameter", "SD over that of the noise draws", "Mean less the truth, in SD"
    yield from table(headings, zip(draws.names, ratios, off, strict=True))


def coverage():
    """20 noise draws on the first 100 ms, with one short chain for each."""
    truth, covered = jaxfit.load_model("hh").values, {}
    options = {"chains": 1, "warmup": 30, "draws": 150}
    for seed in range(1, 21):
        result = jaxfit.fit(
            noisy_hh(seed, 100), "hh", method="nuts", free=FREE, seed=seed, **options
        )
        for name in result.free:
            low, high = np.percentile(result.arrays[f"samples/{name}"], [5, 95])
            covered.setdefault(name, []).append(low <= truth[name] <= high)
    covered["all"] = np.concatenate(list(covered.values()))
    rows = ((name, f"{sum(hits)} of {len(hits)}") for name, hits in covered.items())
    yield from table(("Parameter", "90% intervals that cover the truth"), rows)


STUDIES = {one.__name__: one for one in (hh, hh_smc, coverage, rvlm)}
