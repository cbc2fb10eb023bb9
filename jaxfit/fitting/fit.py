"""`fit`: from recordings and a model to a `Result`, by any method."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.errors import InputError
from jaxfit.fitting.conclude import conclude
from jaxfit.fitting.monitor import Monitor, Progress
from jaxfit.fitting.prepare import ModelSource, configured, load_model, started
from jaxfit.fitting.provenance import provenance
from jaxfit.fitting.registry import check_route, checked_options, find_method
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.problem import Recordings, as_tuple
from jaxfit.optimize.first_order import chosen_optimizer
from jaxfit.recordings import Recording
from jaxfit.results.result import Result
from jaxfit.simulation.rollout import chosen_stepper

_OWN_ROUTE = (
    "The model only approximates this cell, so auto took the phase-locked loss, which has its own "
    "solver and optimizer. Choose --method rpda, shooting or multiple-shooting to use yours."
)


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `result` holds the best fit so far."""

    def __init__(self, result: Result):
        super().__init__("The fit was interrupted; this exception's .result is the best so far.")
        self.result = result


def fit(
    recordings: Recordings,
    model: ModelSource = "soma",
    *,
    method: str = "auto",
    start: ModelSource = "mid",
    seed: int = 0,
    free: str | Iterable[str] | None = None,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    electrode: Recording | None = None,
    temperature: float | None = None,
    solver: Any = None,
    tolerance: float | None = None,
    optimizer: Any = None,
    on_progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Result:
    """Fit one set of parameters to every sweep of the recordings.

    `solver` and `optimizer` serve current clamp only: in `shooting`, `rpda` and `multiple-shooting`
    after the clamped search, and in the last stages of `auto`'s exact route. Its predictive route
    uses neither, and warns of that; the other methods refuse them. The result's `rmse`, scores and
    predictions always come from the default solver. An optax optimizer may take ten steps for each
    that Gauss-Newton may. In `multiple-shooting` it moves the segments' states with the parameters,
    and then joins the segments into one free run.

    Args:
        recordings: One recording of a cell, or a list of them.
        model: A `Neuron`, a built-in name, a TOML file, a `Result` or its folder.
        method: One of those in docs/reference/methods.md.
        start: "mid" or "random" within the bounds, "model" for the model's own values, or
            anything that `model` accepts, to take the values from that.
        seed: Of every random choice.
        free: Fit only the parameters that match these names or globs.
        fix: Hold these parameters at these values, each in its own unit.
        bounds: New (low, high) bounds; a parameter given bounds is free.
        electrode: A subthreshold recording from which to calibrate the electrode.
        temperature: That of the recordings, in degrees Celsius, in place of the model's own.
        solver: A diffrax solver or its name, in place of the exponential steps. It starts
            afresh at each sample, so no step straddles a jump in the stimulus.
        tolerance: The relative and absolute error to which that solver adapts its steps; 1e-7 if
            it can adapt. With 0 its steps are fixed.
        optimizer: Any optax optimizer, or "adam" or "lbfgs", in place of "gauss-newton".
        on_progress: Called with the `stage`, the steps `done` of its `total`, and the RMS
            `residual`.
        options: Those of the method.

    Returns:
        The fitted model with its standard errors, status and scores. A fit that does not converge
        is returned too.
    """
    began = time.perf_counter()
    recordings = as_tuple(recordings)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}; give a whole number, 0 or more.")
    estimator = find_method(method, recordings[0].clamp)
    options = checked_options(estimator, options)
    stepper = chosen_stepper(solver, tolerance)
    # By name, Gauss-Newton is the default, whose settings each stage chooses for itself.
    by_default = optimizer is None or str(optimizer).lower() == "gauss-newton"
    descent = None if by_default else chosen_optimizer(optimizer)
    check_route(method, recordings[0].clamp, solver=stepper, optimizer=descent)
    route = {"solver": solver, "tolerance": tolerance, "optimizer": optimizer}
    free = free if free is None or isinstance(free, str) else list(free)
    neuron = load_model(model, recordings, temperature=temperature)
    neuron = configured(neuron, free, fix, bounds, electrode)
    # The smoother can estimate hidden states alone.
    if method != "smoother" and not any(one.free for one in neuron.parameters.values()):
        raise InputError("No parameter is free. Give some bounds, or name them with --free.")
    random = np.random.default_rng(seed)
    neuron, informed = started(neuron, start, random)
    task = Task(neuron, recordings, informed, random, Monitor(on_progress), stepper, descent)

    def finish(estimate: Estimate, interrupted: bool) -> Result:
        settings = {
            "start": str(start) if isinstance(start, str | Path) else "given values",
            "free": free,
            "fix": fix,
            "bounds": bounds,
            "electrode": electrode and electrode.source,
            **{name: given for name, given in route.items() if given is not None},
            **options,
        }
        origin = provenance(recordings, seed, settings, time.perf_counter() - began)
        if (stepper or descent) and estimate.details.get("route") == "predictive":
            estimate = dataclasses.replace(estimate, warnings=(*estimate.warnings, _OWN_ROUTE))
        return conclude(task, estimate, method, origin, interrupted)

    estimate = None
    try:
        estimate = estimator(task, **options)
        return finish(estimate, False)
    except KeyboardInterrupt:
        task.monitor.stopped.set()
        partial = estimate or Estimate(task.monitor.best_model() or neuron, False)
        raise FitInterrupted(finish(partial, True)) from None
