"""Variational data assimilation by collocation, with a control term (Taylor et al. 2020)."""

import dataclasses

import numpy as np

from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.all_states.collocation import LARGEST_CONTROL, Collocation
from jaxfit.losses.problem import LONGEST_STEP
from jaxfit.methods.published.adaptive_sampling import Sampling
from jaxfit.methods.published.noise_regularization import NoiseRegularization
from jaxfit.methods.published.path_fit import FIRM, LOOSE, TIGHT, PathFit

_FINAL_PRICE = 1e6


def variational(
    task: Task,
    *,
    search: bool = True,
    rule: str = "hermite-simpson",
    steps: int = 60,
    time_step: float = LONGEST_STEP,
    threshold: float | None = None,
    stride: int = 4,
    noise_amplitude: float = 0.0,
    noise_draws: int = 2,
) -> Estimate:
    """Minimize (data - V)² + u² over all states, subject to the model plus u(t) (data - V)."""
    noise = NoiseRegularization(noise_amplitude, noise_draws)
    form = Collocation(rule, controlled=True)
    fit = PathFit(task, form, Sampling(threshold, stride, time_step), search, steps)
    fit.begin(LOOSE, noise)
    fit.tighten(FIRM)
    time, held = _control(fit)
    # On noisy data a cheap control never quite vanishes, and it would hide errors in spike times.
    fit.loss.form = dataclasses.replace(form, price=_FINAL_PRICE)
    fit.tighten(TIGHT, last=True)
    fit.enforce()
    _, left = _control(fit)
    fit.details |= {"control_rms": _rms(held), "final_control_rms": _rms(left)}
    return dataclasses.replace(fit.estimate(), arrays={"control_time": time, "control": held})


def _control(fit: PathFit) -> tuple[np.ndarray, np.ndarray]:
    time, unknowns = fit.loss.path()
    return time, unknowns[:, -1].clip(0, LARGEST_CONTROL)


def _rms(control: np.ndarray) -> float:
    return float(np.sqrt(np.mean(control**2)))
