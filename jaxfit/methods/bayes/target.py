"""What NUTS and SMC both start from: the NumPyro model, and a frame at its optimum."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxfit.analysis.scores import paired
from jaxfit.analysis.uncertainty import autocorrelation_time
from jaxfit.errors import InputError
from jaxfit.fitting.registry import find_method
from jaxfit.fitting.task import Estimate, Task, estimate_at
from jaxfit.losses.named import gain_pull
from jaxfit.methods.bayes.checkpoint import Arrays
from jaxfit.methods.bayes.density import constrained, position_of
from jaxfit.methods.bayes.frame import Frame, find_mode, frame_at
from jaxfit.methods.bayes.model import NOISE, initial_name, numpyro_model
from jaxfit.methods.bayes.moments import neuron_at
from jaxfit.methods.bayes.summary import initial_states
from jaxfit.simulation.predict import predict

# Settled initial gates are given up when a likelihood-ratio test rejects them at this level.
_SIGNIFICANCE = 1e-4


class TargetDensity:
    def __init__(
        self, task: Task, priors: Mapping[str, Any] | None, noise: str, gates: str, step: float
    ):
        self.task, self._gates = task, gates
        self._build = functools.partial(
            numpyro_model, task.recordings, task.model, priors=priors, noise=noise, step=step
        )
        self.model = self._build(initial_gates="settled" if gates == "auto" else gates)
        described = [(type(one).__name__, jax.tree.leaves(one)) for one in self.model.priors]
        # What a checkpoint must share with this run.
        self.settings = (self.model.names, described, gates, step)

    def at_optimum(self) -> Frame:
        """Fit by `auto`, and go on to the posterior's own peak."""
        fits = [find_method("auto", "current")(self.task)]
        if fits[0].details.get("route") != "exact":
            fits.append(_released(self.task, fits[0]))
        best = min(fits, key=lambda one: _square_sum(self._residuals(one)))
        residuals = self._residuals(best)
        mode = self._mode_near(best, residuals)
        gates = len(self.model.equations.distinct_gates) * len(residuals)
        if self._gates == "auto" and gates:
            settled = _square_sum(self._residuals(self._estimate_at(mode)))
            independent = sum(map(len, residuals)) / autocorrelation_time(residuals)
            ratio = independent * math.log(settled / _square_sum(residuals))
            if not ratio < stats.chi2.isf(_SIGNIFICANCE, gates):
                self.model = self._build(initial_gates="free")
                mode = self._mode_near(best, residuals)
        neuron = self._estimate_at(mode).model
        self.task.monitor.keep(lambda: neuron)
        return frame_at(self.model, mode)

    def pack(self, frame: Frame) -> Arrays:
        return {**frame._asdict(), "sites": np.array(len(self.model.names))}

    def unpack(self, saved: Arrays) -> Frame:
        if saved["sites"] != len(self.model.names):
            self.model = self._build(initial_gates="free")
        return Frame(*(saved[name] for name in Frame._fields))

    def _mode_near(self, best: Estimate, residuals: list[np.ndarray]) -> np.ndarray:
        values = self.model.values | best.model.values
        values[NOISE] = math.sqrt(_square_sum(residuals) / sum(map(len, residuals)))
        for sweep, state in enumerate(best.initial_states):
            values |= {initial_name(sweep, name): value for name, value in (state or {}).items()}
        start = position_of(self.model, values)
        if not np.isfinite(start).all():
            raise InputError("The priors or the model rule out the best fit; widen the priors.")
        return find_mode(self.model, start, self.task.monitor)

    def _estimate_at(self, position: np.ndarray) -> Estimate:
        model = self.model
        values = np.asarray(constrained(model, position[None]))
        neuron = neuron_at(self.task, dict(zip(model.names, values[0], strict=True)))
        return Estimate(neuron, False, initial_states=initial_states(model, values))

    def _residuals(self, estimate: Estimate) -> list[np.ndarray]:
        starts = iter(estimate.initial_states)
        runs = [
            predict(estimate.model, one, [next(starts, None) for _ in one.sweeps])
            for one in self.task.recordings
        ]
        return [
            np.asarray(voltage - sweep.voltage)[slice(None) if sweep.mask is None else ~sweep.mask]
            for run in runs
            for sweep, voltage in paired(run)
        ]


def _released(task: Task, nudged: Estimate) -> Estimate:
    """The likelihood is that of a free run, so let go of the data by stages."""
    segments = task.problem.whole()
    point = task.problem.loss(segments).start(nudged.model)
    for gain in (0.1, 0.02, 0.0):
        loss = task.problem.loss(segments, [gain_pull(one, gain) for one in segments])
        options: dict[str, Any] = {"steps": 20, "tolerance": 1e-3}
        point = task.monitor.descend(
            f"release to gain {gain:g}", loss, point, 1e-3, **options
        ).point
    return estimate_at(loss, point, True)


def _square_sum(rows: list[np.ndarray]) -> float:
    return max(float(sum(row @ row for row in rows)), 1e-300)
