"""How far a given noise moves the parameters, to first order (Taylor et al. 2020)."""

from collections.abc import Iterable

import numpy as np

from jaxfit.analysis.at_fit import follows, loss_at_fit, require_current_clamp
from jaxfit.analysis.uncertainty import bounded_inverse
from jaxfit.errors import InputError
from jaxfit.losses.problem import Problem, Recordings
from jaxfit.results.result import Result


def noise_shift(result: Result, noisy: Iterable[Recordings]) -> np.ndarray:
    """δp = (JᵀJ)⁻¹Jᵀε, with a row for each noisy copy of the fitted recordings.

    ε is the copy less the original. Columns follow `result.free`, in their own units.

    Args:
        result: A least-squares fit.
        noisy: Copies of its recordings, each with noise added.

    Returns:
        An array of shifts, shaped (copies, free parameters).
    """
    require_current_clamp(result, "The noise-induced shift")
    original = Problem(result.model, result.recordings)
    if not follows(original.traces, result.rmse**2):
        raise InputError(
            "The noise-induced shift needs a fit whose free run follows the data spike for spike. "
            "Use an ensemble of noise draws instead."
        )
    loss, point = loss_at_fit(result)
    _, gradient, curvature = map(np.asarray, loss.linearize(point))
    space, shifts = loss.space, []
    slope = space.span * np.where(space.log, space.values[space.free], 1.0)
    for copy in noisy:
        problem = Problem(result.model, copy)
        if [t.observed.shape for t in problem.traces] != [
            t.observed.shape for t in original.traces
        ]:
            raise InputError("A noisy copy differs in its sweeps or samples from the fitted data.")
        # The first sample is kept, since the initial state is counted from it.
        segments = [
            new._replace(first_target=old.first_target)
            for new, old in zip(problem.whole(), loss.segments, strict=True)
        ]
        cost, pushed, _ = problem.loss(segments, setting=loss.setting).linearize(point)
        # The bounds hold back the directions that the data leave free.
        per_variance = loss.total_weight / (2 * max(float(cost), 1e-16))
        step = bounded_inverse(per_variance * curvature) @ (gradient - np.asarray(pushed))
        shifts.append(per_variance * slope * step[: len(slope)])
    return np.reshape(shifts, (-1, len(slope)))
