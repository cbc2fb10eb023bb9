"""Descending a phase-locked loss past the places where its run is unstable.

A model at the brink of a spike, in a long pause or on a subthreshold hump, fires or not on the
least change. The loss has a cliff there, and a descent would end at its edge. Such a place says
nothing that would repeat, so once found it is nudged like a forced spike, and the descent goes on.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfit.losses.locked.loss import LockedLoss, SweepFit, total
from jaxfit.losses.locked.mesh import Mesh, distances, window_of
from jaxfit.optimize.gauss_newton import Daring, levenberg_marquardt
from jaxfit.optimize.loop import Descent, minimize
from jaxfit.optimize.objective import Linearization, Point

# A step this short, in the unit box, should change the run smoothly.
_SHORT_STEP, _PROBE = 0.01, 2e-4
# A jump is this many mV, or this much lateness, beyond several times the usual change.
_JUMP_MV, _JUMP_LATENESS, _TIMES_USUAL = 1.5, 0.1, 5.0
# In ms: how long before a jump the run is steadied.
_LEAD = 25.0
# A descent that resumes is already near its minimum.
_RESUMING_DAMPING = 10.0
# After so many attempts, all that jumps is steadied; and so many may follow the last step.
_CAREFUL_ATTEMPTS, _LAST_ATTEMPTS = 2, 3
# A failed step has more often met a ridge than the wall of a valley, so it is not corrected.
_WARY = Daring(corrections=0, easing=2.0)


class _Watched:
    """A loss that notes where a short step, which raised the cost, made the run jump."""

    def __init__(self, loss: LockedLoss, widely: bool):
        self.loss, self._widely = loss, widely
        self.jumps: list[np.ndarray] = []
        self._best: tuple[float, np.ndarray, list[SweepFit]] | None = None

    def linearize(self, point: Point) -> Linearization:
        sweeps = self.loss.sweeps(point)
        linear, point = total([one.share for one in sweeps]), np.asarray(point)
        if self._best is None or linear.cost < self._best[0]:
            self._best = float(linear.cost), point, sweeps
        elif np.linalg.norm(point - self._best[1]) < _SHORT_STEP:
            self._compare(self._best[2], sweeps)
        return linear

    def probe(self, point: np.ndarray, random: np.random.Generator) -> None:
        """Look on both sides of a point. Among many cliffs a descent cannot even take a step."""
        step = random.normal(size=len(point)) * _PROBE / len(point) ** 0.5
        self._compare(*(self.loss.sweeps(point + side * step) for side in (-1, 1)))

    def _compare(self, before: list[SweepFit], after: list[SweepFit]) -> None:
        jumps = [
            _jumps(*one, self._widely) for one in zip(self.loss.meshes, before, after, strict=True)
        ]
        if any((new & ~old).any() for new, old in zip(jumps, self.loss.marks, strict=True)):
            self.jumps = jumps


def _jumps(mesh: Mesh, before: SweepFit, after: SweepFit, widely: bool) -> np.ndarray:
    change, window = np.abs(after.miss - before.miss), window_of(mesh)
    far = change > _JUMP_MV + _TIMES_USUAL * np.median(change)
    if len(mesh.windows):
        shift = np.abs(after.lateness - before.lateness)
        far |= np.r_[shift > _JUMP_LATENESS + _TIMES_USUAL * np.median(shift), False][window]
    times = mesh.time[1:][far]
    if not widely:
        # Only where each jump begins, since what follows may be its effect.
        times = times[np.diff(times, prepend=-np.inf) > 4 * _LEAD]
    inside = np.isin(window, window[np.searchsorted(mesh.time[1:], times)]) & (window >= 0)
    return inside | ((window < 0) & (np.minimum(*distances(mesh.time[1:], times)) < _LEAD))


def descend(
    loss: LockedLoss,
    point: np.ndarray,
    barrier: float,
    steps: int,
    tolerance: float,
    on_step: Callable[[Descent], bool],
) -> tuple[LockedLoss, Descent]:
    """`minimize`, and the loss as it stood at the end. `barrier` is shared among the parameters."""
    done, damping, random = 0, 1.0, np.random.default_rng(0)
    for attempt in itertools.count():
        watched = _Watched(loss, widely=attempt >= _CAREFUL_ATTEMPTS)

        def stop(best: Descent, watched: _Watched = watched, done: int = done) -> bool:
            return on_step(best._replace(steps=done + best.steps)) or bool(watched.jumps)

        optimizer = levenberg_marquardt(damping, 0.2, 1.0, _WARY)
        limits: dict[str, Any] = {"steps": max(steps - done, 1), "tolerance": tolerance}
        weight = barrier / max(len(point), 30)
        best = minimize(watched, point, optimizer, barrier=weight, on_step=stop, **limits)  # type: ignore[arg-type]
        done, point = done + best.steps, best.point
        if not watched.jumps:
            watched.probe(point, random)
        if not watched.jumps or done >= steps + _LAST_ATTEMPTS:
            break
        loss, damping = loss.steadied(watched.jumps), _RESUMING_DAMPING
    return loss, best._replace(steps=done)
