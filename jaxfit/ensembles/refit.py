"""Least-squares refits that begin at the base fit, many at a time."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxfit.analysis.at_fit import follows, point_with_states, state_in
from jaxfit.analysis.uncertainty import uncertainty
from jaxfit.ensembles.member import Member
from jaxfit.ensembles.variations import Variation
from jaxfit.errors import InputError
from jaxfit.fitting.settling import barrier_weights
from jaxfit.losses.grids.sampling import Trace, adaptive, every_sample
from jaxfit.losses.problem import LONGEST_STEP, Problem, trace_of
from jaxfit.losses.shooting import batched
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.published.shooting import FINAL_BARRIER
from jaxfit.optimize.loop import Descent
from jaxfit.optimize.space import decode
from jaxfit.results.result import Result

# The methods that end in least squares on the free run.
_LEAST_SQUARES = ("auto", "rpda", "shooting", "multiple-shooting")
# In mV. Above this error a coarse mesh has nearly the same minimum, at a sixth of the cost.
_COARSE_SUFFICES = 0.05
_COARSE_STEPS, _STEPS = 150, 100
# A step that gains less than this in χ² is not worth taking.
_CHI_SQUARE = 0.2


def can_refit(base: Result, variation: Variation) -> bool:
    if variation.kind == "starts" or base.method not in _LEAST_SQUARES:
        return False
    current_clamp = base.recordings[0].clamp == "current"
    return current_clamp and follows(Problem(base.model, base.recordings).traces, base.rmse**2)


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
        self.pages = batched.page_count(max(len(one.dt) for one in self.typical.segments))
        # Model error leaves a correlated residual, which is worth fewer independent samples.
        error_share = base.rmse**2 / (base.rmse**2 + variation.noise**2 + 1e-300)
        correlation = 1 + error_share * ((base.details.get("correlation_samples") or 1.0) - 1)
        self.tolerance = min(2e-3, _CHI_SQUARE * correlation / self.typical.total_weight)

    def batch_size(self) -> int:
        return batched.suggested_batch_size(self.problem.equations, self._goal(self.typical, 1))

    def run(self, indices: Sequence[int], size: int, on_step: Callable[[], None]) -> list[Member]:
        failed, traces = [], {}
        for index in indices:
            try:
                traces[index] = self._traces(index)
            except InputError as error:
                failed.append(Member.failed(index, error))
        if not traces:
            return failed
        roams = self.variation.kind == "windows" and self.base.rmse > _COARSE_SUFFICES
        points: list[np.ndarray] = []
        for coarse in (True, False) if roams else (False,):
            # Work on single members stays on the host, where a lone trajectory is quickest.
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                losses = [self._loss(own, coarse) for own in traces.values()]
                points = points or list(map(self._start, traces, losses))
                goals = [self._goal(loss, _COARSE_STEPS if coarse else _STEPS) for loss in losses]
            system = self.problem.equations, self.problem.signals
            found = batched.minimize_all(*system, goals, points, size, on_step)
            points = [descent.point for descent in found]
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            return failed + list(map(self._member, traces, traces.values(), losses, found))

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

    def _goal(self, loss: Loss, steps: int) -> batched.Goal:
        barrier = barrier_weights(loss, FINAL_BARRIER)
        return batched.goal_of(loss, barrier, self.tolerance, steps, self.pages)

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
        errors = np.sqrt(np.diag(uncertainty(loss, best.point).covariance)).tolist()
        return Member(
            index,
            "not_converged" if message else "converged",
            message,
            math.sqrt(best.cost),
            dict(zip(loss.equations.names, values, strict=True)),
            dict(zip(loss.names, errors, strict=True)),
        )
