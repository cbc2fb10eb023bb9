"""From samples to an `Estimate`: means, covariance, diagnostics and predictive bands."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit._parallel import parallel_map
from jaxfit.analysis.posterior import diagnose
from jaxfit.analysis.uncertainty import autocorrelation_time
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.bayes.model import NOISE, NOISE_TAU, NumPyroModel
from jaxfit.methods.bayes.moments import covariance_of, neuron_at, predictive_band
from jaxfit.simulation.free_run import free_run
from jaxfit.simulation.predict import NamedState, state_from_names

MAX_R_HAT, MIN_ESS = 1.01, 400
_PREDICTIVE_DRAWS = 40
_STEP = 0.025
# White noise is in doubt when this many residuals are worth only one independent sample.
_CORRELATED = 2.0


def by_name(model: NumPyroModel, values: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(model.names, np.moveaxis(values, -1, 0), strict=True))


def shortfalls(diagnostics: Mapping[str, Mapping[str, float]]) -> list[str]:
    """What is wrong with the worst R-hat and the worst effective sample size, if anything."""
    found = []
    name = max(diagnostics, key=lambda name: diagnostics[name]["r_hat"])
    if (r_hat := diagnostics[name]["r_hat"]) >= MAX_R_HAT:
        found.append(f"R-hat is {r_hat:.3f} for {name}, and should be under {MAX_R_HAT}")
    name = min(diagnostics, key=lambda name: diagnostics[name]["ess"])
    if (ess := diagnostics[name]["ess"]) < MIN_ESS:
        found.append(f"{name} has {ess:.0f} effective samples, and should have {MIN_ESS}")
    return found


def summarize(
    task: Task,
    model: NumPyroModel,
    values: np.ndarray,
    faults: Sequence[str],
    remedy: str,
    details: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> Estimate:
    """`values` is shaped (chains, draws, sites). `faults` are those that the sampler found."""
    samples, flat = by_name(model, values), values.reshape(-1, len(model.names))
    diagnostics = diagnose(samples)
    faults = [*faults, *shortfalls(diagnostics)]
    bands = _predictive(task, model, flat, float(samples[NOISE].mean()))
    return Estimate(
        neuron_at(task, samples),
        not faults,
        f"The samples cannot be trusted: {'; '.join(faults)}. {remedy}" if faults else "",
        covariance_of(task, samples),
        initial_states(model, flat),
        warnings=() if NOISE_TAU in samples else _doubt_whiteness(task, bands),
        details={
            "r_hat": max(one["r_hat"] for one in diagnostics.values()),
            "ess": min(one["ess"] for one in diagnostics.values()),
            **details,
            "diagnostics": diagnostics,
        },
        arrays={
            **{f"samples/{name}": draws for name, draws in samples.items()},
            **{f"predictive/{sweep}": band for sweep, band in enumerate(bands)},
            **arrays,
        },
    )


def initial_states(model: NumPyroModel, values: np.ndarray) -> tuple[NamedState, ...]:
    """Each sweep's mean initial state, over `values` shaped (draws, sites)."""
    return tuple(_named(model, one) for one in np.mean(_inputs(model, values)[1], axis=0))


def _named(model: NumPyroModel, start: Any) -> NamedState:
    names = (*model.equations.core_names, *dict.fromkeys(model.equations.gate_names))
    return dict(zip(names, np.asarray(start).tolist(), strict=True))


@compiled()
def _inputs(model: NumPyroModel, values: Array) -> tuple[Array, Array]:
    drawn = dict(zip(model.names, values.T, strict=True))
    return jax.vmap(model.parameter_values)(drawn), jax.vmap(model.starts)(drawn)


def _predictive(task: Task, model: NumPyroModel, flat: np.ndarray, noise: float) -> list:
    equations = model.equations
    values, starts = map(np.asarray, _inputs(model, flat))
    seen = equations.observation(model.signals[:1])[0]

    def run(draw: int) -> list[np.ndarray]:
        states = (state_from_names(equations, _named(model, one)) for one in starts[draw])
        return [
            free_run(equations, values[draw], state, trace.injected, trace.dt, _STEP).core @ seen
            for trace, state in zip(task.problem.traces, states, strict=True)
        ]

    runs = parallel_map(run, np.linspace(0, len(flat) - 1, _PREDICTIVE_DRAWS).astype(int))
    return [predictive_band(voltages, noise) for voltages in zip(*runs, strict=True)]


def _doubt_whiteness(task: Task, bands: Sequence[np.ndarray]) -> tuple[str, ...]:
    pairs = zip(task.problem.traces, bands, strict=True)
    span = autocorrelation_time([(t.observed[:, 0] - b[1]) * t.weight[:, 0] for t, b in pairs])
    if not span > _CORRELATED:
        return ()
    return (
        f"The residuals stay correlated over about {span:.0f} samples, so white noise makes the "
        "intervals too narrow. Use the option noise=autoregressive, or the method smoother.",
    )
