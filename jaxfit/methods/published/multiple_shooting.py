"""Multiple shooting (Bock and Plitt 1984)."""

from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.all_states.segments import Segments
from jaxfit.losses.problem import LONGEST_STEP
from jaxfit.methods.published.adaptive_sampling import Sampling
from jaxfit.methods.published.noise_regularization import NoiseRegularization
from jaxfit.methods.published.path_fit import FIRM, LOOSE, TIGHT, PathFit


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
    fit = PathFit(task, Segments(segment), Sampling(threshold, stride, time_step), search, steps)
    fit.begin(LOOSE, noise)
    fit.tighten(FIRM)
    fit.tighten(TIGHT, last=True)
    fit.enforce()
    return fit.estimate()
