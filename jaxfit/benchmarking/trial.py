"""One estimator on one case: running it, and scoring its answer as every other's is scored."""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit.analysis.scores import score
from jaxfit.benchmarking.case import Case, Scores, Trial
from jaxfit.benchmarking.meters import compilation_spans, covered, process_costs
from jaxfit.benchmarking.suite import Estimator, Problem
from jaxfit.errors import InputError
from jaxfit.fitting.fit import fit
from jaxfit.fitting.prepare import load_model, started
from jaxfit.models.neuron import Neuron
from jaxfit.results.result import Result

# In percent.
_CORRECT_WITHIN = 1.0


def run_trial(
    problem: Problem, estimator: Estimator, seed: int, time_limit: float, launched: float | None
) -> dict[str, Any]:
    """`launched` is the time at which this process began, if it serves this trial alone."""
    case = problem(seed)
    if not isinstance(case, Case):
        raise InputError(f"The problem returned a {type(case).__name__}; return a jaxfit.Case.")
    model = load_model(case.model, case.recording)
    model, chosen = started(model, case.start, np.random.default_rng(seed))
    trial = Trial(case.recording, model, seed, time_limit, "model" if chosen else str(case.start))
    with compilation_spans() as spans:
        began = time.perf_counter()
        answer = estimator(trial) if callable(estimator) else _fit(trial, estimator)
        seconds = time.perf_counter() - began
    costs = {"seconds": seconds, "compile_seconds": covered(spans) + sum(trial.compilation)}
    costs |= process_costs(launched)
    result = _as_result(answer, trial)
    scores = {"status": result.status if result is answer else "returned", **_scores(case, result)}
    correct = (case.correct or _correct)(scores)
    values = {name: float(result.model.values[name]) for name in result.free}
    return {"correct": bool(correct), **scores, **costs, "values": values}


def _fit(trial: Trial, options: Mapping[str, Any]) -> Result:
    given = {"start": trial.start, "seed": trial.seed, **options}
    return fit(trial.recording, trial.model, **given)


def _as_result(answer: Any, trial: Trial) -> Result:
    """Values or a model are run from rest, since they come with no initial state."""
    if isinstance(answer, Result):
        return answer
    if not isinstance(answer, Neuron | Mapping):
        raise InputError(
            f"The estimator returned a {type(answer).__name__}; "
            "return a Result, a Neuron or a dict of parameter values."
        )
    model = answer if isinstance(answer, Neuron) else trial.model.with_values(answer)
    result = Result(model, "", "not_converged", "", math.nan, (trial.recording,))
    rmse = score(result.fitted()[0])["rmse"]
    return dataclasses.replace(result, rmse=math.nan if rmse is None else rmse)


def _scores(case: Case, result: Result) -> dict[str, Any]:
    scores: dict[str, Any] = {"rmse": result.rmse}
    if case.truth is not None:
        true, found = case.truth.values, result.model.values
        errors = [
            100 * abs(float(found[name] / true[name]) - 1)
            for name in result.free
            if true.get(name, 0) != 0
        ]
        if errors:
            scores |= {"worst_error": np.max(errors), "median_error": np.median(errors)}
    if case.test is not None:
        predicted = score(result.predict(case.test))
        scores |= {"test_rmse": predicted["rmse"], "test_gamma": predicted.get("gamma")}
    return scores | dict(case.measure(result) if case.measure else {})


def _correct(scores: Scores) -> bool:
    if "worst_error" in scores:
        return bool(scores["worst_error"] <= _CORRECT_WITHIN)
    return scores["status"] != "not_converged" and math.isfinite(scores["rmse"])
