"""What multiple shooting, collocation and annealing share: stages of rising weight on the model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.at_fit import follows
from jaxfit.errors import InputError
from jaxfit.fitting.settling import point_for
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.all_states.links import Transcription
from jaxfit.losses.all_states.path_loss import PathLoss
from jaxfit.losses.all_states.path_parts import check_size
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.grids.strided import rough_mesh
from jaxfit.losses.shooting.loss import Loss
from jaxfit.methods.free_run import FINAL_BARRIER, least_squares_estimate
from jaxfit.methods.published.adaptive_sampling import (
    Sampling,
    samples_used,
    without_skipped_samples,
)
from jaxfit.methods.published.noise_regularization import NoiseRegularization
from jaxfit.methods.search import clamped_search
from jaxfit.optimize.loop import Descent, minimize

# Weights of model error, in ms²: the model is trusted for about their square root.
LOOSE, FIRM, TIGHT = 1.0, 1e3, 1e4
# From a blind start, a heavy barrier draws the parameters past most local minima.
_OPENING_BARRIERS = (4.0, 0.12)
_BARRIER = 1e-3
_ROUGH_WEIGHT = 0.01
_MULTIPLIER_UPDATES = 2
# In mV/ms: model error below this counts as none.
_FEASIBLE = 1e-7


def free_run_point(free: Loss, places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The point of a shooting loss with these parameters, whose sweeps start at these nodes."""
    point = point_for(free, places)
    distinct, reach = list(free.equations.distinct_gates), free.space.reach[:-1]
    settled = [np.r_[path.core[0], path.gates[0, distinct]] for path in free.paths(point)]
    offsets = nodes[:, : len(reach)] - np.array(settled)
    local = 0.5 + np.divide(offsets, 2 * reach, out=0 * offsets, where=reach > 0)
    point[len(places) :].reshape(len(nodes), -1)[:, :-1] = local.clip(0, 1)
    return point


class PathFit:
    """A fit in progress over the parameters and the states at every node."""

    def __init__(
        self, task: Task, form: Transcription, sampling: Sampling, search: bool, steps: int
    ):
        if steps < 1:
            raise InputError(f"The last stage may take {steps} steps; allow 1 or more.")
        self.task, self._step, self._steps = task, sampling.step, steps
        self._segments = sampling.segments(task, form.nodes)
        check_size(task.problem, self._segments, form)
        self._form, self._blind = form, not (search or task.informed)
        self._start = clamped_search(task) if search else task.start
        self.details: dict[str, Any] = {"samples": samples_used(self._segments), "stages": []}
        self._best = Descent(self._start, 1.0, np.inf, 0, False)
        self.loss: PathLoss

    def begin(self, weight: float, noise: NoiseRegularization) -> None:
        """Find the minimum at a small weight, where the path can follow the data for any model."""
        problem, point = self.task.problem, self._start
        if self._blind:
            rough = [rough_mesh(one, self._step, self._form.nodes) for one in problem.traces]
            self.loss = PathLoss(problem, rough, self._form, point)
            self._stage("rough mesh", min(weight, _ROUGH_WEIGHT), _OPENING_BARRIERS[0], steps=40)
            point = self.loss.point
        self.loss = PathLoss(problem, self._segments, self._form, point)
        for barrier in (*_OPENING_BARRIERS * self._blind, _BARRIER):
            self._stage(f"barrier {barrier:g}", weight, barrier, steps=20)
        if noise.amplitude and self.on_data:
            point, record = noise.escape(self.task, self._segments, self.loss.point, self._refit)
            self.details |= record
            self._best = self._refit(self._segments, point)

    def tighten(self, weight: float, last: bool = False, name: str = "") -> None:
        """Refit at a larger weight. If the path then leaves the data, the fit ends before that."""
        if self.on_data:
            before = self.loss.point, self.loss.states
            barrier, steps = (FINAL_BARRIER, self._steps) if last else (_BARRIER, 10)
            self._stage(name or f"model weight {weight:g}", weight, barrier, steps)
            if not self.on_data:
                self.loss.point, self.loss.states = before

    def enforce(self) -> None:
        """Remove the remaining model error by the method of multipliers."""
        for _ in range(_MULTIPLIER_UPDATES):
            if self.on_data and self._best.converged and self.loss.errors().model > _FEASIBLE:
                self.loss.update_multipliers()
                self.tighten(self.loss.weight, last=True, name="multipliers")

    @property
    def on_data(self) -> bool:
        return np.isfinite(self._best.cost) and follows(
            self.task.problem.traces, self.loss.errors().data ** 2
        )

    def estimate(self) -> Estimate:
        """The parameters and initial states found, judged by their free run."""
        segments = [without_skipped_samples(one) for one in self._segments]
        free = self.task.problem.loss(segments, setting=self.task.accurate)
        point = free_run_point(free, self.loss.point, self.loss.states[self.loss.first_nodes])
        cost, converged = float(free.linearize(point).cost), self._best.converged and self.on_data
        best = self._best._replace(point=point, cost=cost, converged=converged)
        estimate = least_squares_estimate(self.task, free, best)
        return dataclasses.replace(estimate, details={**estimate.details, **self.details})

    def _stage(self, name: str, weight: float, barrier: float, steps: int) -> None:
        tolerance = 1e-4 if barrier == FINAL_BARRIER else 2e-3
        with self.task.monitor.stage(name, steps) as entry:
            jump = weight >= FIRM and weight > self.loss.weight
            self.loss.restart(weight)
            if jump:
                self.loss.anticipate()
            self._best = self._descend(self.loss.point, barrier, steps, tolerance, report=True)
            entry.update(steps=self._best.steps, converged=self._best.converged)
            if np.isfinite(self._best.cost):
                data, model = self.loss.errors()
                errors = {"weight": weight, "data_error": data, "model_error": model}
                entry.update(residual=data, **errors)
                self.details["stages"].append({"stage": name, **errors})

    def _refit(self, segments: Sequence[Segment], point: np.ndarray) -> Descent:
        self.loss.retarget(segments)
        return self._descend(point, _BARRIER, 15, 1e-4, report=False)

    def _descend(
        self, point: np.ndarray, barrier: float, steps: int, tolerance: float, report: bool
    ) -> Descent:
        loss, monitor = self.loss, self.task.monitor
        # Like the barrier, the pull on the initial gates fades as the fit becomes exact.
        share = min(0.3, 10 * barrier)
        loss.prior = share * min(self._best.cost, 1e3)
        loss.tolerance = tolerance / 10

        def on_step(best: Descent) -> bool:
            loss.keep(best.point)
            loss.prior = min(loss.prior, share * best.cost)
            if report:
                monitor.keep(lambda: loss.model_at(best.point))
                monitor.report(best.steps, best.cost**0.5)
            return monitor.stopped.is_set()

        each = barrier / max(len(point), 30)
        return minimize(
            loss, point, steps=steps, tolerance=tolerance, barrier=each, on_step=on_step
        )
