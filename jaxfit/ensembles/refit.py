"""Least-squares refits that begin at the base fit."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.analysis.at_fit import follows, point_with_states, state_in
from jaxfit.ensembles.member import Member
from jaxfit.ensembles.member_errors import standard_errors
from jaxfit.ensembles.stand_in import StandIn, mean_square, misses
from jaxfit.ensembles.variations import Variation
from jaxfit.fitting.registry import SHOOTING_METHODS
from jaxfit.fitting.settling import barrier_weights
from jaxfit.losses.grids.sampling import Trace, adaptive, every_sample
from jaxfit.losses.problem import LONGEST_STEP, Problem, trace_of
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.free_run import FINAL_BARRIER
from jaxfit.optimize.loop import Descent, minimize
from jaxfit.optimize.space import decode
from jaxfit.results.result import Result

# In mV. Above this error a coarse mesh has nearly the same minimum, at a sixth of the cost.
_COARSE_SUFFICES = 0.05
_COARSE_STEPS, _STEPS = 150, 100
# A step that gains less than this in χ² is not worth taking.
_CHI_SQUARE = 0.2
# In ms: the steps of the mesh that stands in for the fine one, in spikes and between them.
_STAND_IN_STEPS = (0.05, 0.2)
# Its answer is taken if the fine mesh's cost is within this many tolerances of what it forecast.
_AGREEMENT = 5


def can_refit(base: Result, variation: Variation) -> bool:
    if variation.kind == "starts" or not shoots(base):
        return False
    return follows(Problem(base.model, base.recordings).traces, base.rmse**2)


def shoots(base: Result) -> bool:
    """Whether the fit's method descends shooting losses, which a batch can stack."""
    return base.method in SHOOTING_METHODS and base.recordings[0].clamp == "current"


class _Found(NamedTuple):
    # The loss that was descended, and the fine mesh's residuals where that ended.
    loss: Loss
    point: np.ndarray
    misses: list[np.ndarray]
    converged: bool


class Refitter:
    def __init__(self, base: Result, variation: Variation):
        self.base, self.variation = base, variation
        self.problem = Problem(base.model, base.recordings)
        self.runs = [sweep for run in base.fitted() for sweep in run.sweeps]
        self.sweeps = [sweep for recording in base.recordings for sweep in recording.sweeps]
        spans = [variation.length or trace.duration for trace in self.problem.traces]
        traces = [
            trace.cut(0, round(span / trace.dt) + 1)
            for trace, span in zip(self.problem.traces, spans, strict=True)
        ]
        self.typical = self._loss(traces, coarse=False)
        # Model error leaves a correlated residual, which is worth fewer independent samples.
        error_share = base.rmse**2 / (base.rmse**2 + variation.noise**2 + 1e-300)
        correlation = 1 + error_share * ((base.details.get("correlation_samples") or 1.0) - 1)
        self.tolerance = min(2e-3, _CHI_SQUARE * correlation / self.typical.total_weight)
        self.stand_in = None
        if variation.kind == "noise":
            segments = [adaptive(trace, *_STAND_IN_STEPS) for trace in traces]
            coarse = self.problem.loss(segments, setting=self.typical.setting)
            self.stand_in = StandIn(coarse, self.typical, self._start(0, self.typical))

    def member(self, index: int, check: Callable[[], None]) -> Member:
        """`check` is called at every step, and may raise."""
        traces = self._traces(index)
        fine = self._loss(traces, coarse=False)
        if self.stand_in is not None:
            fine, point = self.stand_in.fine_loss(fine.segments), self.stand_in.point
            coarse, seen, unseen = self.stand_in.coarse_loss(fine)
            best = self._descend(coarse, point, check, _STEPS, 1 + unseen / seen)
            found = _Found(coarse, best.point, misses(fine, best.point), best.converged)
            cost = mean_square(fine, found.misses)
            if (
                best.converged
                and abs(cost - best.cost - unseen) < _AGREEMENT * self.tolerance * cost
            ):
                return self._member(index, traces, fine, found)
            point = best.point if cost < seen + unseen else point
        elif self.base.rmse > _COARSE_SUFFICES:
            coarse = self._loss(traces, coarse=True)
            point = self._descend(coarse, self._start(index, coarse), check, _COARSE_STEPS).point
        else:
            point = self._start(index, fine)
        best = self._descend(fine, point, check, _STEPS)
        found = _Found(fine, best.point, misses(fine, best.point), best.converged)
        return self._member(index, traces, fine, found)

    def _descend(
        self,
        loss: Loss,
        point: np.ndarray,
        check: Callable[[], None],
        steps: int,
        scale: float = 1.0,
    ) -> Descent:
        """`scale` is the ratio of the whole cost to that part of it which `loss` sees."""
        return minimize(
            loss,
            point,
            steps=steps,
            tolerance=scale * self.tolerance,
            barrier=scale * barrier_weights(loss, FINAL_BARRIER),
            on_step=lambda _: check(),
        )

    def _traces(self, index: int) -> list[Trace]:
        return [
            trace_of(self.problem.equations, self.problem.signals, recording, sweep)
            for recording in self.variation.data_of(index, self.base.recordings)
            for sweep in recording.sweeps
        ]

    def _loss(self, traces: Sequence[Trace], coarse: bool) -> Loss:
        if coarse:
            return self.problem.loss([adaptive(trace, LONGEST_STEP, 0.2) for trace in traces])
        segments = [every_sample(trace, LONGEST_STEP) for trace in traces]
        return self.problem.loss(segments, setting=Setting(substeps=1))

    def _start(self, index: int, loss: Loss) -> np.ndarray:
        states = [
            state_in(loss.equations, run, self.variation.first_sample(index, sweep))
            for run, sweep in zip(self.runs, self.sweeps, strict=True)
        ]
        return point_with_states(loss, states)

    def _member(self, index: int, traces: Sequence[Trace], fine: Loss, found: _Found) -> Member:
        curved, point, residuals, converged = found
        if not math.isfinite(cost := mean_square(fine, residuals)):
            return Member(index, "failed", "The model cannot be simulated from the base fit.")
        message = "" if converged else "The optimizer ran out of steps."
        if not follows(traces, cost):
            message = "The free run does not follow the data."
        values = np.asarray(decode(fine.space, point)[0]).tolist()
        at_samples = [
            rows[np.abs(one.position[1:] - np.rint(one.position[1:])) < 1e-6, 0]
            for one, rows in zip(fine.segments, residuals, strict=True)
        ]
        errors = standard_errors(curved, point, cost, at_samples).tolist()
        return Member(
            index,
            "not_converged" if message else "converged",
            message,
            math.sqrt(cost),
            dict(zip(fine.equations.names, values, strict=True)),
            dict(zip(fine.names, errors, strict=True)),
        )
