"""Turning a run of the particle smoother into an `Estimate`, and judging it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.grids.segment import Segment
from jaxfit.methods.bayes.moments import covariance_of, neuron_at, predictive_band
from jaxfit.methods.bayes.noisy_runs import misfit, noise_doubts, noisy_runs
from jaxfit.methods.bayes.noisy_state import NOISE, Levels
from jaxfit.methods.bayes.sweeping import Outcome, SmootherSetup

# Particles have collapsed if fewer than this many count, at over this share of the later samples.
_FEW_PARTICLES, _COLLAPSED_SHARE = 3.0, 0.002
# A parameter has not settled if it moves by more than this many of its own deviations, and by more
# than this share of its bounds, from the third quarter of the record to the fourth.
_DRIFT, _DRIFT_SHARE = 4.0, 0.03


def smoothed_estimate(
    task: Task,
    setup: SmootherSetup,
    segments: Sequence[Segment],
    names: Sequence[str],
    levels: Levels,
    outcome: Outcome,
) -> Estimate:
    record, equations = outcome.record, setup.equations
    samples = dict(zip(names, outcome.samples.T[:, None], strict=True))
    model = neuron_at(task, samples)
    noise = {name: float(np.mean(samples.get(name, low))) for name, (low, _) in levels.items()}
    if setup.spread is not None:
        samples = dict(zip(names, _widened(setup, outcome.samples).T[:, None], strict=True))
    variables = (*equations.core_names, *dict.fromkeys(equations.gate_names))
    # For each sweep: (mean and deviation, variables, samples).
    states = [
        record.states[np.flatnonzero(one.position % 1 == 0), ..., sweep].transpose(1, 2, 0)
        for sweep, one in enumerate(segments)
    ]
    seen = equations.observation(setup.signals[:1])[0]
    runs = noisy_runs(task, model, noise, setup.seed)
    faults = [
        *_collapse(segments, np.asarray(record.effective)),
        *_drift(setup, names, np.asarray(record.unknowns)),
        *misfit(task, [np.dot(seen, one[0, : len(seen)]) for one in states], runs, 0.0),
    ]
    longest = max(segments, key=lambda one: len(one.dt))
    arrays: dict[str, Any] = {
        **{f"samples/{name}": draws for name, draws in samples.items()},
        **{f"paths/{n}": record.unknowns[..., at].T for at, n in enumerate([*names, "scale"])},
        "path_time": np.r_[0.0, np.cumsum(longest.dt)],
        "effective_particles": record.effective,
    }
    for sweep, (moments, voltages) in enumerate(zip(states, runs, strict=True)):
        arrays |= {f"states/{sweep}/{name}": moments[:, at] for at, name in enumerate(variables)}
        arrays[f"predictive/{sweep}"] = predictive_band(voltages, noise[NOISE])
    passed = (
        f"The particles follow the data with {noise['voltage_noise']:.3g} mV/√ms of voltage noise "
        f"and {noise[NOISE]:.3g} mV of observation noise."
    )
    return Estimate(
        model,
        not faults,
        " ".join(faults) or passed,
        covariance_of(task, samples),
        tuple(dict(zip(variables, one[0, :, 0].tolist(), strict=True)) for one in states),
        warnings=_doubts(setup, levels, noise),
        details={
            "log_evidence": float(record.log_evidence.sum()),
            "particles": setup.particles,
            "fewest_effective_particles": float(_later(record.effective).min()),
            "noise": noise,
        },
        arrays=arrays,
        judge_free_run=False,
    )


def _widened(setup: SmootherSetup, samples: np.ndarray) -> np.ndarray:
    """Particles thin out among many unknowns, so their own spread is far too small.

    Theirs is added to the peak's, and to their distance from the peak.
    """
    space, random = setup.space, np.random.default_rng([setup.seed, 2])
    points = (np.where(space.log, np.log(np.abs(samples)), samples) - space.low) / space.span
    rows = np.vstack([setup.spread, points.mean(axis=0) - setup.start])  # type: ignore[list-item]
    points += random.standard_normal((len(points), len(rows))) @ rows
    scaled = space.low + space.span * (1 - np.abs(1 - points % 2))
    return np.where(space.log, np.exp(np.where(space.log, scaled, 0.0)), scaled)


def _later(path: Any) -> Any:
    return path[len(path) // 2 :]


def _collapse(segments: Sequence[Segment], effective: np.ndarray) -> list[str]:
    observed = np.unique(np.concatenate([np.flatnonzero(one.weight[:, 0]) for one in segments]))
    few = _later(effective[observed + 1]) < _FEW_PARTICLES
    if few.mean() <= _COLLAPSED_SHARE:
        return []
    return [
        f"The particles collapsed: fewer than {_FEW_PARTICLES:g} counted at {few.sum()} samples in "
        "the second half of the data. Use more particles, wider noise ranges or a better model."
    ]


def _drift(setup: SmootherSetup, names: Sequence[str], paths: np.ndarray) -> list[str]:
    third, fourth = (part[..., :-1].mean(axis=0) for part in np.array_split(_later(paths), 2))
    moved, mean = np.abs(fourth[0] - third[0]), (fourth[0] + third[0]) / 2
    span = setup.space.span * np.where(setup.space.log, mean, 1.0)
    adrift = (moved > _DRIFT * (third[1] + fourth[1]) / 2) & (moved > _DRIFT_SHARE * span)
    if not adrift.any():
        return []
    return [
        f"Still moving in the second half of the data: {', '.join(np.array(names)[adrift])}. "
        "Use a longer recording, or run again with this result as the --start."
    ]


def _doubts(setup: SmootherSetup, levels: Levels, noise: Mapping[str, float]) -> tuple[str, ...]:
    doubts = noise_doubts(levels, noise)
    tuning = setup.tuning
    # Below this scale, the pull to the mean narrows the cloud faster than the moves widen it.
    if len(setup.start) and tuning.lowest_scale**2 < 0.9 * (1 - (1 - tuning.mean_rate) ** 2):
        doubts.append(
            "With so low a bound on the scale, the particles can collapse to one point; "
            "their spread then understates the error."
        )
    return tuple(doubts)
