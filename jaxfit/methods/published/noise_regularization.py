"""Noise regularization (Taylor et al. 2020): added noise can dissolve a local minimum.

One draw of noise is added to the data with a growing amplitude, of either sign, until the solution
jumps. The amplitude is then ramped back to zero, and the new minimum is kept if it is lower.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfit.errors import InputError
from jaxfit.fitting.task import Task
from jaxfit.losses.grids.segment import Segment
from jaxfit.optimize.loop import Descent

# Fits these data, from this point.
Refit = Callable[[Sequence[Segment], np.ndarray], Descent]

# As shares of the largest amplitude, and of the one at which the solution jumped.
_SWEEP = (1 / 64, 1 / 16, 1 / 4, 1.0)
_RAMP = (1 / 4, 1 / 16, 0.0)
# A parameter that leaves its trend by this share of its range has jumped.
_JUMP = 0.1
# The cost must fall to this share, or the new minimum is taken for the old one.
_LOWER = 0.998
# In mV: a fit this close has no lower minimum to escape to.
_EXACT = 1e-5


@dataclass(frozen=True)
class NoiseRegularization:
    """Up to `draws` draws of noise, each swept to ±`amplitude` mV; 0 turns it off."""

    amplitude: float = 0.0
    draws: int = 2

    def __post_init__(self) -> None:
        if not 0 <= self.amplitude <= 20:
            raise InputError(f"The noise amplitude is {self.amplitude} mV; give 0 to 20, like 0.5.")
        if not 1 <= self.draws <= 100:
            raise InputError(f"There are {self.draws} noise draws; give 1 to 100.")

    def escape(
        self, task: Task, segments: Sequence[Segment], point: np.ndarray, refit: Refit
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The lowest minimum found from `point`, and a record of each sweep for the details."""
        if not self.amplitude:
            return point, {}
        sweeps: list[dict[str, Any]] = []
        with task.monitor.stage("noise regularization", 2 * self.draws) as entry:
            best = refit(segments, point)
            for draw in range(self.draws):
                noise = [task.random.standard_normal(len(one.dt)) for one in segments]
                for sign in (1, -1):
                    if best.cost < _EXACT**2:
                        break
                    jump, found = _sweep(task, segments, noise, sign * self.amplitude, best, refit)
                    kept = found.cost < _LOWER * best.cost
                    sweeps.append(
                        {
                            "draw": draw,
                            "jump_amplitude": jump,
                            "residual_before": best.cost**0.5,
                            "residual_after": found.cost**0.5,
                            "kept": kept,
                        }
                    )
                    best = found if kept else best
                    task.monitor.report(len(sweeps), best.cost**0.5)
            entry.update(residual=best.cost**0.5, steps=len(sweeps))
        return best.point, {"noise_sweeps": sweeps}


def _sweep(
    task: Task,
    segments: Sequence[Segment],
    noise: list[np.ndarray],
    largest: float,
    start: Descent,
    refit: Refit,
) -> tuple[float | None, Descent]:
    """The amplitude of the last jump, if any, and the minimum back at zero.

    Loose parameters can jump and then return to the same minimum; the sweep then carries on.
    """

    def at(amplitude: float, point: np.ndarray) -> Descent:
        noisy = [
            one._replace(target=one.target + amplitude * np.outer(draw, _voltages(task)))
            for one, draw in zip(segments, noise, strict=True)
        ]
        return refit(noisy, point)

    size = len(task.problem.space.free)
    outcome: tuple[float | None, Descent] = None, start
    last, last_amplitude, trend = start, 0.0, np.zeros(size)
    for amplitude in largest * np.array(_SWEEP):
        found = at(amplitude, last.point)
        change, growth = (found.point - last.point)[:size], amplitude - last_amplitude
        if np.abs(change - trend * growth).max() > _JUMP:
            landed = found
            for share in _RAMP:
                landed = at(share * amplitude, landed.point)
            outcome = float(amplitude), landed
            if landed.cost < _LOWER * start.cost:
                break
        last, last_amplitude, trend = found, amplitude, change / growth
    return outcome


def _voltages(task: Task) -> np.ndarray:
    return np.array([name.endswith("_voltage") for name in task.problem.signals])
