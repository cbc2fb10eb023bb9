"""Getting back from a saved result to a loss, and to the fit's own point on it."""

from collections.abc import Sequence

import numpy as np

from jaxfit.errors import InputError
from jaxfit.losses.grids.sampling import Trace, adaptive
from jaxfit.losses.named import gain_pull
from jaxfit.losses.problem import Problem
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.models.equations import Equations, State
from jaxfit.recordings.spikes import noise_level
from jaxfit.results.result import Result
from jaxfit.simulation.output import SimulatedSweep

# Per ms. It keeps an approximate model in step with its cell.
_NUDGING_GAIN = 0.3


def require_current_clamp(result: Result, purpose: str) -> None:
    if not result.recordings or result.recordings[0].clamp != "current":
        raise InputError(f"{purpose} needs a fit to current-clamp recordings; give one of those.")


def follows(traces: Sequence[Trace], mean_square: float) -> bool:
    """Whether a free run's error is small enough to rule out a misplaced spike."""
    voltages = [trace.observed[:, 0] for trace in traces]
    noise = np.mean([noise_level(row) for row in voltages])
    return bool(mean_square <= 1.5 * noise**2 + 0.02 * np.concatenate(voltages).var())


def loss_at_fit(result: Result) -> tuple[Loss, np.ndarray]:
    """Least squares on the free run; or, where that strays from the data, a nudged robust loss."""
    problem = Problem(result.model, result.recordings)
    if follows(problem.traces, result.rmse**2):
        loss = problem.loss(problem.whole(), setting=Setting(substeps=1))
    else:
        segments = [adaptive(trace, 0.05, 0.5) for trace in problem.traces]
        pulls = [gain_pull(segment, _NUDGING_GAIN) for segment in segments]
        loss = problem.loss(segments, pulls, Setting(outlier_scale=2.0))
    sweeps = [sweep for run in result.fitted() for sweep in run.sweeps]
    return loss, point_with_states(loss, [state_in(loss.equations, sweep, 0) for sweep in sweeps])


def state_in(equations: Equations, sweep: SimulatedSweep, sample: int) -> State:
    core = [sweep.signals[name][sample] for name in equations.core_names]
    gates = [sweep.gates[name][sample] for name in equations.gate_names]
    return State(np.array(core), np.array(gates))  # type: ignore[arg-type]


def point_with_states(loss: Loss, states: Sequence[State]) -> np.ndarray:
    """The point with the loss's own model values, at which its segments start in `states`."""
    point = loss.space.centre(len(states))
    point[: len(loss.space.free)] = loss.space.locate(loss.space.values).clip(0, 1)
    settled = loss.initial_states(point)
    distinct = list(loss.equations.distinct_gates)
    offsets = np.array(
        [
            np.r_[state.core - own.core, (state.gates - own.gates)[distinct], 0.0]
            for state, own in zip(states, settled, strict=True)
        ]
    )
    reach = np.where(loss.space.reach > 0, loss.space.reach, np.inf)
    point[len(loss.space.free) :] = (0.5 + offsets / reach / 2).ravel().clip(1e-3, 1 - 1e-3)
    return point
