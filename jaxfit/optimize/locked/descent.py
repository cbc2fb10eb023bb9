"""Descending a phase-locked loss past the places where its run is unstable.

A model at the brink of a spike, in a long pause or on a subthreshold hump, fires or not on the
least change. The loss has a cliff there, and a descent would end at its edge. Such a place says
nothing that would repeat, so once found it is nudged like a forced spike, and the descent goes on.
"""

from collections.abc import Callable

import numpy as np

from jaxfit.optimize.gauss_newton import gauss_newton
from jaxfit.optimize.locked.loss import LockedLoss, SweepFit, total
from jaxfit.optimize.locked.mesh import Mesh, distances, window_of
from jaxfit.optimize.loop import Descent, minimize
from jaxfit.optimize.loss import Linearization, Point

# A step this short, in the unit box, should change the run smoothly.
_SHORT_STEP = 0.01
# A jump is this many mV, or this much lateness, beyond several times the usual change.
_JUMP_MV, _JUMP_LATENESS, _TIMES_USUAL = 1.5, 0.1, 5.0
# In ms: how long before a jump the run is steadied.
_LEAD = 25.0
# A descent that resumes is already near its minimum.
_RESUMING_DAMPING, _FEWEST_STEPS = 10.0, 3


class _Watched:
    """A loss that notes where a short step, which raised the cost, made the run jump."""

    def __init__(self, loss: LockedLoss):
        self.loss = loss
        self.jumps: list[np.ndarray] = []
        self._best: tuple[float, np.ndarray, list[SweepFit]] | None = None

    def linearize(self, point: Point) -> Linearization:
        sweeps = self.loss.sweeps(point)
        linear, point = total(sweeps), np.asarray(point)
        if self._best is None or linear.cost < self._best[0]:
            self._best = float(linear.cost), point, sweeps
        elif np.linalg.norm(point - self._best[1]) < _SHORT_STEP:
            jumps = list(map(_jumps, self.loss.meshes, self._best[2], sweeps))
            if any((new & ~old).any() for new, old in zip(jumps, self.loss.marks, strict=True)):
                self.jumps = jumps
        return linear


def _jumps(mesh: Mesh, before: SweepFit, after: SweepFit) -> np.ndarray:
    change, window = np.abs(after.miss - before.miss), window_of(mesh)
    far = change > _JUMP_MV + _TIMES_USUAL * np.quantile(change, 0.75)
    if len(mesh.windows):
        shift = np.abs(after.lateness - before.lateness)
        far |= np.r_[shift > _JUMP_LATENESS + _TIMES_USUAL * np.median(shift), False][window]
    # Only where each jump begins; what follows it is its effect.
    times = mesh.time[1:][far]
    starts = times[np.diff(times, prepend=-np.inf) > 4 * _LEAD]
    since, until = distances(mesh.time[1:], starts)
    inside = np.isin(window, window[np.searchsorted(mesh.time[1:], starts)]) & (window >= 0)
    return inside | ((window < 0) & (np.minimum(since, until) < _LEAD))


def descend(
    loss: LockedLoss,
    point: np.ndarray,
    barrier: float,
    steps: int,
    tolerance: float,
    on_step: Callable[[Descent], bool],
) -> tuple[LockedLoss, Descent]:
    """`minimize`, and the loss as it stood at the end. `barrier` is shared among the parameters."""
    done, optimizer = 0, gauss_newton()
    while True:
        watched = _Watched(loss)

        def stop(best: Descent, watched: _Watched = watched, done: int = done) -> bool:
            return on_step(best._replace(steps=done + best.steps)) or bool(watched.jumps)

        limits = {"steps": max(steps - done, _FEWEST_STEPS), "tolerance": tolerance}
        weight = barrier / max(len(point), 30)
        best = minimize(watched, point, optimizer, barrier=weight, on_step=stop, **limits)  # type: ignore[arg-type]
        done, point = done + best.steps, best.point
        if not watched.jumps or done >= steps + 3 * _FEWEST_STEPS:
            return loss, best._replace(steps=done)
        loss, optimizer = loss.steadied(watched.jumps), gauss_newton(_RESUMING_DAMPING)
