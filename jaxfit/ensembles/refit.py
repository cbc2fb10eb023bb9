"""Least-squares refits that begin at the base fit."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxfit.analysis.at_fit import follows, point_with_states, state_in
from jaxfit.ensembles.member import Member
from jaxfit.ensembles.member_errors import standard_errors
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


def can_refit(base: Result, variation: Variation) -> bool:
    if variation.kind == "starts" or not shoots(base):
        return False
    return follows(Problem(base.model, base.recordings).traces, base.rmse**2)


def shoots(base: Result) -> bool:
    """Whether the fit's method descends shooting losses, which a batch can stack."""
    return base.method in SHOOTING_METHODS and base.recordings[0].clamp == "current"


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

    def member(self, index: int, check: Callable[[], None]) -> Member:
        """`check` is called at every step, and may raise."""
        traces, point = self._traces(index), None
        roams = self.variation.kind == "windows" and self.base.rmse > _COARSE_SUFFICES
        for coarse in (True, False) if roams else (False,):
            loss = self._loss(traces, coarse)
            best = minimize(
                loss,
                self._start(index, loss) if point is None else point,
                steps=_COARSE_STEPS if coarse else _STEPS,
                tolerance=self.tolerance,
                barrier=barrier_weights(loss, FINAL_BARRIER),
                on_step=lambda _: check(),
            )
            point = best.point
        return self._member(index, traces, loss, best)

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

    def _member(self, index: int, traces: Sequence[Trace], loss: Loss, best: Descent) -> Member:
        if not math.isfinite(best.cost):
            return Member(index, "failed", "The model cannot be simulated from the base fit.")
        message = "" if best.converged else "The optimizer ran out of steps."
        if not follows(traces, best.cost):
            message = "The free run does not follow the data."
        values = np.asarray(decode(loss.space, best.point)[0]).tolist()
        errors = standard_errors(loss, best.point).tolist()
        return Member(
            index,
            "not_converged" if message else "converged",
            message,
            math.sqrt(best.cost),
            dict(zip(loss.equations.names, values, strict=True)),
            dict(zip(loss.names, errors, strict=True)),
        )
