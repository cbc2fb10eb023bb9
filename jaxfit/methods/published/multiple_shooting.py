"""Multiple shooting (Bock and Plitt 1984)."""

import dataclasses

from jaxfit.errors import InputError
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.all_states.multiple_shooting_loss import MultipleShootingLoss
from jaxfit.losses.all_states.segments import Segments
from jaxfit.losses.problem import LONGEST_STEP
from jaxfit.methods.free_run import SLIGHT, free_run_fit, least_squares_estimate
from jaxfit.methods.published.adaptive_sampling import (
    Sampling,
    samples_used,
    without_skipped_samples,
)
from jaxfit.methods.published.noise_regularization import NoiseRegularization
from jaxfit.methods.published.path_fit import FIRM, LOOSE, TIGHT, PathFit, free_run_point
from jaxfit.methods.search import clamped_search

# In ms². Heavier ones are too stiff for an optimizer that knows no curvature.
_GAP_WEIGHTS = (0.01, 1.0)
_STEPS_PER_WEIGHT = 10


def multiple_shooting(
    task: Task,
    *,
    search: bool = True,
    segment: int = 16,
    steps: int = 60,
    time_step: float = LONGEST_STEP,
    threshold: float | None = None,
    stride: int = 4,
    noise_amplitude: float = 0.0,
    noise_draws: int = 2,
) -> Estimate:
    """Segments of `segment` steps start from free states, and the gaps between them are closed."""
    noise = NoiseRegularization(noise_amplitude, noise_draws)
    form, sampling = Segments(segment, task.solver), Sampling(threshold, stride, time_step)
    if task.first_order:
        if noise.amplitude:
            raise InputError(
                "Multiple shooting adds noise only under Gauss-Newton. "
                "Drop noise_amplitude or --optimizer, or use --method rpda."
            )
        return _with_states_as_unknowns(task, form, sampling, search, steps)
    fit = PathFit(task, form, sampling, search, steps)
    fit.begin(LOOSE, noise)
    fit.tighten(FIRM)
    fit.tighten(TIGHT, last=True)
    fit.enforce()
    return fit.estimate()


def _with_states_as_unknowns(
    task: Task, form: Segments, sampling: Sampling, search: bool, steps: int
) -> Estimate:
    """Gauss-Newton solves for the states; any other optimizer moves them with the parameters.

    It could never close the gaps by their weight, so the last stage joins the segments outright.
    """
    segments = sampling.segments(task)
    start = task.problem.loss(segments).model_at(clamped_search(task) if search else task.start)
    losses = [MultipleShootingLoss(task.problem, segments, form, one) for one in _GAP_WEIGHTS]
    point = losses[0].start(start)
    for weight, loss in zip(_GAP_WEIGHTS, losses, strict=True):
        name = f"model weight {weight:g}"
        point = task.descend(name, loss, point, 0.0, _STEPS_PER_WEIGHT, 2e-3, SLIGHT).point
    joined = [without_skipped_samples(one) for one in segments]
    places, nodes = point[: len(loss.names)], loss.initial_states(point)
    point = free_run_point(task.problem.loss(joined), places, nodes)
    estimate = least_squares_estimate(task, *free_run_fit(task, point, steps, joined))
    details = {**estimate.details, "samples": samples_used(segments)}
    return dataclasses.replace(estimate, details=details)
