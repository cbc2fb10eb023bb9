"""The published methods on the RVLM twin: accuracy, success rates, noise and adaptive sampling."""

import argparse
import functools
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from support import DATA, JAXFIT, print_table, run_process

import jaxfit
from jaxfit.estimators.adaptive_sampling import without_skipped_samples
from jaxfit.estimators.monitor import Monitor
from jaxfit.estimators.prepare import started
from jaxfit.estimators.search import clamped_search
from jaxfit.estimators.task import Task
from jaxfit.optimize.path_parts import model_at
from jaxfit.optimize.problem import LONGEST_STEP, Problem
from jaxfit.optimize.strided import threshold_mesh

TWIN = DATA / "twin" / "rvlm_clean.csv"
TRUTH = jaxfit.load_model("rvlm")
TOLERANCE = 1e-3
METHODS = {
    "rpda": ("rpda", {}),
    "multiple-shooting": ("multiple-shooting", {}),
    "variational": ("variational", {}),
    "variational, boole-hermite": ("variational", {"rule": "boole-hermite"}),
    "annealing": ("annealing", {}),
}
# The runs from random starts sample adaptively, which halves their cost.
ADAPTIVE = {"threshold": -50}
# A run that has found the right minimum needs far fewer steps in its last stage than this.
BRIEF = ADAPTIVE | {"steps": 10}
RATED = {
    "shooting": ("shooting", {"steps": 50}),
    "rpda": ("rpda", ADAPTIVE),
    "rpda, no restarts": ("rpda", ADAPTIVE | {"restarts": 0}),
    "rpda, no restarts, noise": ("rpda", ADAPTIVE | {"restarts": 0, "noise_amplitude": 0.5}),
    "multiple-shooting": ("multiple-shooting", BRIEF),
    "variational": ("variational", BRIEF),
    "annealing": ("annealing", BRIEF | {"growth": 100}),
}
SLOW = ("hcn.z.tau_min", "hcn.z.tau_amp", "cat.r.tau_min", "cat.r.tau_amp")


@functools.cache
def twin() -> jaxfit.Recording:
    return jaxfit.read(TWIN).window(0, 200)


def worst_error(result: jaxfit.Result) -> float:
    found, true = result.model.values, TRUTH.values
    return max(abs(float(found[name] / true[name]) - 1) for name in result.free)


def from_the_middle(arguments: argparse.Namespace) -> None:
    def rows():
        for label, (method, options) in METHODS.items():
            result = jaxfit.fit(twin(), "rvlm", method=method, **options)
            yield label, result.status, result.rmse, 100 * worst_error(result)

    print_table(("Method", "Status", "RMSE (mV)", "Worst parameter (%)"), rows())


def times() -> None:
    def rows():
        for label, (method, options) in METHODS.items():
            flags = [f"--option={name}={value}" for name, value in options.items()]
            with tempfile.TemporaryDirectory() as folder:
                out = Path(folder, "fit")
                fit = ("fit", TWIN, "--window", "0:200", "--model", "rvlm", "--out", out)
                run = run_process(*JAXFIT, *fit, "--method", method, *flags)
                yield label, run.seconds, run.gigabytes, 100 * worst_error(jaxfit.load(out))

    print_table(("Method", "Seconds", "GB", "Worst parameter (%)"), rows())


@functools.cache
def searched(seed: int) -> jaxfit.Neuron:
    """Where the clamped search ends from this seed's random start; the same for every method."""
    random = np.random.default_rng(seed)
    task = Task(started(TRUTH, "random", random)[0], (twin(),), False, random, Monitor())
    return model_at(task.problem, clamped_search(task))


def from_random_starts(arguments: argparse.Namespace) -> None:
    lines = arguments.log.read_text().splitlines() if arguments.log.exists() else []
    errors = {tuple(key): error for key, error, _ in map(json.loads, lines)}
    runs = [
        (label, search, seed)
        for seed in range(arguments.runs)
        for label in arguments.methods
        for search in (True, False)
        if not (search and "no restarts" in label)
    ]
    for label, search, seed in (run for run in runs if run not in errors):
        method, options = RATED[label]
        start, began = searched(seed) if search else "random", time.process_time()
        result = jaxfit.fit(
            twin(), "rvlm", method=method, start=start, seed=seed, search=False, **options
        )
        error = errors[label, search, seed] = worst_error(result)
        with arguments.log.open("a") as log:
            print(json.dumps([(label, search, seed), error, time.process_time() - began]), file=log)

    def rate(label: str, search: bool) -> str:
        found = [errors[run] for run in runs if run[:2] == (label, search)]
        return f"{sum(error < TOLERANCE for error in found)} of {len(found)}" if found else ""

    rows = ((label, rate(label, True), rate(label, False)) for label in arguments.methods)
    print_table(("Method", "With the search", "Without"), rows)


def escapes(arguments: argparse.Namespace) -> None:
    """From the local minimum of the first random start that ends in one."""
    options = {"method": arguments.method, "search": False, **ADAPTIVE}
    options |= {"restarts": 0} if arguments.method == "rpda" else {}
    fits = (jaxfit.fit(twin(), "rvlm", start="random", seed=seed, **options) for seed in range(50))
    trapped = next(one for one in fits if one.converged and worst_error(one) > TOLERANCE)
    # Long blocks from the outset, so that nothing but the noise can move the solution.
    options |= {"block": 2048} if arguments.method == "rpda" else {}
    again = jaxfit.fit(twin(), "rvlm", start=trapped, **options)
    for name in trapped.free:
        if abs(trapped.model.values[name] / TRUTH.values[name] - 1) > 0.2:
            print(f"{name}: {trapped.model.values[name]:.3g}, truly {TRUTH.values[name]:g}")

    def rows():
        yield "local minimum", trapped.rmse, 100 * worst_error(trapped), ""
        yield "refitted without noise", again.rmse, 100 * worst_error(again), ""
        for seed in range(arguments.runs):
            noise = {"noise_amplitude": 0.5, "seed": seed}
            result = jaxfit.fit(twin(), "rvlm", start=trapped, **noise, **options)
            sweeps = result.details["noise_sweeps"]
            jumps = [f"{one['jump_amplitude']:.3g}" for one in sweeps if one["kept"]]
            yield f"draw {seed}", result.rmse, 100 * worst_error(result), ", ".join(jumps)

    print_table(("Run", "RMSE (mV)", "Worst parameter (%)", "Useful jumps at (mV)"), rows())


def standard_errors(arguments: argparse.Namespace) -> None:
    """σ² (JᵀJ)⁻¹ at the true values, for equal numbers of samples with 0.25 mV of noise."""
    problem = Problem(TRUTH, jaxfit.read(TWIN))
    trace, samples = problem.traces[0], 10_000

    def errors(threshold: float | None, stride: int) -> tuple[float, np.ndarray]:
        end = round(threshold_mesh(trace, LONGEST_STEP, threshold, stride).position[samples])
        segment = threshold_mesh(trace.cut(0, end + 1), LONGEST_STEP, threshold, stride)
        loss = problem.loss([without_skipped_samples(segment)]).with_setting(substeps=1)
        information = np.asarray(loss.linearize(loss.start(TRUTH)).curvature) * samples / 2
        # The last unknown is the drift current, which is held at zero.
        in_box = 0.25 * np.sqrt(np.diag(np.linalg.inv(information[:-1, :-1])))
        return end * trace.dt, in_box[: len(loss.names)]

    names = [problem.equations.names[index] for index in problem.space.free]
    _, uniform = errors(None, 1)

    def rows():
        for threshold, stride in ((-65, 2), (-65, 4), (-63, 4), (-50, 4), (-50, 8)):
            window, adaptive = errors(threshold, stride)
            factors = dict(zip(names, (uniform / adaptive).tolist(), strict=True))
            spread = float(np.median(uniform / adaptive)), min(factors.values())
            yield threshold, stride, window, *(factors[name] for name in SLOW), *spread

    print("Standard error with every sample of 200 ms, over that with adaptive sampling:")
    print_table(("Threshold", "Stride", "Window (ms)", *SLOW, "Median", "Least"), rows())


TOPICS = {
    "middle": from_the_middle,
    "starts": from_random_starts,
    "escape": escapes,
    "sampling": standard_errors,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument(
        "--methods", nargs="+", choices=RATED, default=list(RATED), help="of starts"
    )
    parser.add_argument("--method", default="rpda", help="of escape")
    parser.add_argument("--log", type=Path, help="of starts: keep runs here, and resume from it")
    parser.add_argument("--times", action="store_true", help="only time and memory")
    arguments = parser.parse_args()
    if not set(arguments.topics) <= set(TOPICS):
        parser.error(f"choose topics from {', '.join(TOPICS)}")
    if arguments.times:
        return times()
    with tempfile.TemporaryDirectory() as folder:
        arguments.log = arguments.log or Path(folder, "runs.jsonl")
        for topic in arguments.topics or TOPICS:
            TOPICS[topic](arguments)


if __name__ == "__main__":
    main()
