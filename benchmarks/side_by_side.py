"""jaxfit and its peers, on the same data, bounds and starts. It needs the `peers` extra."""

import dataclasses
import functools
import importlib

import numpy as np
from peers.common import Box
from peers.milestones import finishing, reached
from support import rvlm_case
from voltage_clamp import HERG_RMSE, herg_case

import jaxfit

# In mV. A fit this close could not be told from the truth under a real recording's noise.
RVLM_RMSE = 0.25
# In percent, of the true parameters or of hERG's published ones.
RIGHT = 1.0


def near(truth, seed):
    """Each parameter within 1% of its range from the truth."""
    box = Box(truth)
    moved = box.start + np.random.default_rng(seed).uniform(-0.01, 0.01, len(box.start))
    return truth.with_values(box.values(moved))


def rvlm(start, seed):
    start = near(jaxfit.load_model("rvlm"), seed) if start == "near" else start
    return timed(rvlm_case(start=start), RVLM_RMSE)


def herg(start, seed):
    start = near(jaxfit.load_model("herg"), seed) if start == "near" else start
    return timed(herg_case(seed, start), HERG_RMSE)


def timed(case, good_rmse):
    measure = functools.partial(reached, case.truth, good_rmse, RIGHT)
    return dataclasses.replace(case, measure=measure, correct=lambda got: got["rmse"] <= good_rmse)


def default_fit(trial):
    return jaxfit.fit(trial.recording, trial.model, start=trial.start, seed=trial.seed)


def peer(module, function, trial, when_near=None):
    """Each process imports only its own peer. From a near start, users would take small steps."""
    options = dict(when_near or {}) if trial.start == "model" else {}
    if module == "black_box":
        # A margin for the difference between the peer's integrator and the scoring's.
        options["enough"] = (
            0.999 * HERG_RMSE if trial.recording.clamp == "voltage" else 0.9 * RVLM_RMSE
        )
    return getattr(importlib.import_module(f"peers.{module}"), function)(trial, **options)


PROBLEMS = {
    f"{problem.__name__}-{start}": functools.partial(problem, start)
    for problem in (rvlm, herg)
    for start in ("near", "mid")
}
ESTIMATORS = {
    "unfitted": lambda trial: trial.model,
    "jaxfit": default_fit,
    "ipopt": functools.partial(peer, "collocation", "ipopt"),
    "jaxley": functools.partial(peer, "gradient_descent", "adam", when_near={"rate": 0.01}),
    "pints": functools.partial(peer, "black_box", "cma_es", when_near={"spread": 0.005}),
    "scipy": functools.partial(peer, "black_box", "least_squares"),
}
ESTIMATORS = {name: finishing(one) for name, one in ESTIMATORS.items()}
SEEDS = 3
TIME_LIMIT = 130


def applies(problem, estimator):
    if estimator == "unfitted":
        return problem.endswith("near")
    return problem.startswith("rvlm") or estimator not in ("ipopt", "jaxley")
