"""The self-organizing fixed-lag particle smoother of Vavoulis et al. (2012)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit._files import PathLike
from jaxfit.analysis.uncertainty import bounded_inverse, deviations
from jaxfit.errors import InputError, unknown_name
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.bayes.checkpoint import Arrays, checkpointed
from jaxfit.methods.bayes.kalman import likelihood_peak
from jaxfit.methods.bayes.moments import neuron_at
from jaxfit.methods.bayes.noisy_state import mesh, noise_levels, with_noise
from jaxfit.methods.bayes.options import check_range, number_or_pair
from jaxfit.methods.bayes.particles import Tuning
from jaxfit.methods.bayes.smoothed import smoothed_estimate
from jaxfit.methods.bayes.sweeping import SmootherSetup, run_particles

_PER_DIMENSION = 100
_ORIGINS, _SCALES = ("auto", "prior", "optimum"), (0.15, 10.0)
# Particles find the peak of at most this many parameters by themselves. With more, the cloud stays
# so wide that its own moves pass for the voltage noise, and its mean is a poor model.
_MANY = 10
# In mV: the observation noise up to which the Kalman filter can find the peak for them.
_KALMAN_NOISE = 5.0
# The lineage is held in 16 bits.
MAX_PARTICLES = 65_000
# Numbers held in the ring of past states, and numbers recorded over the whole run.
_MOST_HELD, _MOST_RECORDED = 5e7, 3e7


def smoother(
    task: Task,
    *,
    particles: int = 0,
    lag: int = 100,
    voltage_noise: float | Sequence[float] = (0.01, 10.0),
    observation_noise: float | Sequence[float] = (0.01, 100.0),
    mean_rate: float = 0.01,
    covariance_rate: float = 0.01,
    scale_rate: float = 0.01,
    scale: float | Sequence[float] | None = None,
    resample_below: float = 0.5,
    origin: str = "auto",
    step: float = 0.025,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Follow the hidden states, parameters and noise levels. Options: docs/reference/methods.md."""
    rates = {"mean_rate": mean_rate, "covariance_rate": covariance_rate, "scale_rate": scale_rate}
    for name, rate in (rates | {"resample_below": resample_below}).items():
        check_range(name, rate, 0, 1)
    check_range("particles", particles or 10, 10, MAX_PARTICLES)
    check_range("lag", lag, 0, 10_000)
    if origin not in _ORIGINS:
        raise unknown_name("origin", origin, _ORIGINS)
    scales = number_or_pair("scale", _SCALES if scale is None else scale, 0, 100)
    problem, seed = task.problem, int(task.random.integers(2**31))
    equations = problem.equations
    levels = noise_levels(equations, voltage_noise, observation_noise)
    (space, names), (segments, substeps) = with_noise(problem, levels), mesh(problem.traces, step)
    states = (len(equations.core_names) + len(equations.distinct_gates)) * len(segments)
    start = np.full(len(names), np.nan)
    if task.informed:
        start[: len(task.start)] = task.start
    setup = SmootherSetup(
        equations,
        problem.signals,
        space,
        Tuning(*map(float, (*rates.values(), *scales, resample_below))),
        particles or min(_PER_DIMENSION * (1 + len(names) + states), MAX_PARTICLES),
        lag * max(round(1 / one.position[1]) for one in segments),
        substeps,
        start,
        seed,
    )
    length = 1 + max(len(one.dt) for one in segments)
    _check_size(setup, states, length)
    settings = (levels, setup.tuning, setup.particles, setup.lag, setup.substeps, seed)
    settings += (origin,) * (origin != "auto")  # type: ignore[assignment]
    with checkpointed(checkpoint, task, "smoother", *settings) as saved:
        peak = {name: saved.state[name] for name in ("peak", "peak_spread") if name in saved.state}
        if not saved.state and _starts_at_peak(task, origin):
            loss, best = likelihood_peak(task, levels, step)
            spread = deviations(bounded_inverse(loss.totals(best.point).information))
            peak = {"peak": best.point, "peak_spread": spread}
        if peak:
            setup = setup._replace(start=peak["peak"], spread=peak["peak_spread"])
        if peak and scale is None:
            # At this scale the moves widen the cloud just as much as the pull narrows it.
            steady = math.sqrt(1 - (1 - mean_rate) ** 2)
            tuning = setup.tuning._replace(lowest_scale=steady, highest_scale=steady)
            setup = setup._replace(tuning=tuning)

        def on_block(done: int, state: Arrays) -> None:
            saved.keep(state | peak)
            means: dict[str, Any] = dict(
                zip(names, state["record/unknowns"][done - 1, 0, :-1], strict=True)
            )
            task.monitor.keep(lambda: neuron_at(task, means))
            task.monitor.report(done)

        with task.monitor.stage("smoothing", length) as entry:
            outcome = run_particles(setup, segments, saved.state, on_block)
            entry.update(steps=length)
        return smoothed_estimate(task, setup, segments, names, levels, outcome)


def _starts_at_peak(task: Task, origin: str) -> bool:
    many = len(task.start) > _MANY and task.noise < _KALMAN_NOISE
    return origin == "optimum" or (origin == "auto" and many and not task.informed)


def _check_size(setup: SmootherSetup, states: int, length: int) -> None:
    if (held := (setup.lag + 1) * states * setup.particles) > _MOST_HELD:
        raise InputError(
            f"{setup.particles:,} particles would hold {held:,} past states, and the limit is "
            f"{_MOST_HELD:,.0f}. Use fewer particles, a shorter lag or fewer --sweeps."
        )
    most = math.floor(_MOST_RECORDED / (states + len(setup.start) + 2))
    if length > most:
        raise InputError(
            f"With this model the smoother records up to {most:,} steps, and the data need "
            f"{length:,}. Choose a --window or --sweeps."
        )
