"""CMA-ES by PINTS, and SciPy's trust-region least squares, both on CVODES and on every core.

Each runs to its own convergence. It begins again if the RMSE is then still more than `enough`.
"""

import gc
import multiprocessing
import os
import time

import numpy as np
import pints
from scipy import optimize

from peers.cvodes import Misses
from peers.milestones import note

# In the response's unit: the miss at each sample of a simulation that failed.
_FAILED = 1e3
# Forked workers find the compiled simulation here.
_misses = None


def _finite_misses(point):
    return np.nan_to_num(_misses(point), nan=_FAILED)


class _RootMeanSquare(pints.ErrorMeasure):
    def __call__(self, point):
        return float(np.nan_to_num(np.sqrt(np.mean(_misses(point) ** 2)), nan=np.inf))

    def n_parameters(self):
        return len(_misses.box.names)


def cma_es(trial, enough, spread=1 / 6, population=None):
    """A run that stalls is begun again with twice the population, while there is time."""
    global _misses
    deadline, _misses = time.perf_counter() + trial.time_limit, Misses(trial)
    start, best = _misses.box.start, (np.inf, _misses.box.start)
    box = pints.RectangularBoundaries(np.zeros_like(start), np.ones_like(start))
    # PINTS collects garbage after each evaluation, and should not pay for the harness's objects.
    gc.freeze()
    np.random.seed(trial.seed)  # noqa: NPY002 (PINTS draws its seed from here.)

    def watch(_, optimiser):
        note(optimiser.f_best(), _misses.box.values(optimiser.x_best()))
        # PINTS has no limit on time, but checks its threshold after each generation.
        if time.perf_counter() > deadline:
            run.set_threshold(np.inf)

    while best[0] > enough and time.perf_counter() < deadline:
        run = pints.OptimisationController(
            _RootMeanSquare(), start, spread, box, method=pints.CMAES
        )
        # Each core gets an equal share of a generation.
        population = population or run.optimiser().suggested_population_size(os.cpu_count())
        run.optimiser().set_population_size(population)
        run.set_parallel(True)
        run.set_max_iterations(None)
        run.set_function_tolerance(100, enough * 1e-4)
        run.set_callback(watch)
        point, error = run.run()
        best = min(best, (error, point), key=lambda pair: pair[0])
        population *= 2
    return _misses.box.values(best[1])


def least_squares(trial, enough):
    """After a local minimum it begins again from a random point, while there is time."""
    global _misses
    deadline, _misses = time.perf_counter() + trial.time_limit, Misses(trial, tolerance=1e-9)
    start, random = _misses.box.start, np.random.default_rng(trial.seed)
    best = (np.inf, start)

    def rmse(result):
        return np.sqrt(np.mean(result.fun**2))

    def stop(intermediate_result):
        note(rmse(intermediate_result), _misses.box.values(intermediate_result.x))
        if time.perf_counter() > deadline:
            raise StopIteration

    with multiprocessing.get_context("fork").Pool() as pool:
        while best[0] > enough and time.perf_counter() < deadline:
            options = {"diff_step": 1e-5, "callback": stop, "workers": pool.map, "ftol": 1e-5}
            found = optimize.least_squares(_finite_misses, start, bounds=(0, 1), **options)
            best = min(best, (rmse(found), found.x), key=lambda pair: pair[0])
            start = random.uniform(0.01, 0.99, len(start))
    return _misses.box.values(best[1])
