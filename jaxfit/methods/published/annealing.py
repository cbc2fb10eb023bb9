"""Variational annealing of the weak-constraint cost (Ye et al. 2015; Nogaret 2022, Eq. 3)."""

import math

from jaxfit.errors import InputError
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.all_states.collocation import Collocation
from jaxfit.losses.problem import LONGEST_STEP
from jaxfit.methods.published.adaptive_sampling import Sampling
from jaxfit.methods.published.noise_regularization import NoiseRegularization
from jaxfit.methods.published.path_fit import PathFit

# Beyond the upper one, rounding error in the model's term swamps the data's.
_WEIGHTS = (1e-6, 1e5)
_MOST_STAGES = 200


def annealing(
    task: Task,
    *,
    search: bool = True,
    first_weight: float = 1.0,
    last_weight: float = 1e4,
    growth: float = 10.0,
    rule: str = "hermite-simpson",
    steps: int = 60,
    time_step: float = LONGEST_STEP,
    threshold: float | None = None,
    stride: int = 4,
    noise_amplitude: float = 0.0,
    noise_draws: int = 2,
) -> Estimate:
    """Minimize data error + weight × model error, as the weight (ms²) grows stage by stage."""
    first, *later = _schedule(first_weight, last_weight, growth)
    noise = NoiseRegularization(noise_amplitude, noise_draws)
    form = Collocation(rule, controlled=False)
    fit = PathFit(task, form, Sampling(threshold, stride, time_step), search, steps)
    fit.begin(first, noise)
    for weight in later:
        fit.tighten(weight, last=weight == last_weight)
    return fit.estimate()


def _schedule(first: float, last: float, growth: float) -> list[float]:
    low, high = _WEIGHTS
    if not low <= first <= last <= high:
        raise InputError(
            f"The weights run from {first:g} to {last:g}; let them rise within {low:g} to {high:g}."
        )
    if not growth > max(1, (last / first) ** (1 / _MOST_STAGES)):
        raise InputError(
            f"A growth of {growth:g} does not reach the last weight in {_MOST_STAGES} stages; "
            "give a larger one, such as 10."
        )
    count = math.ceil(math.log(last / first, growth) - 1e-9)
    return [*(first * growth**stage for stage in range(count)), last]
