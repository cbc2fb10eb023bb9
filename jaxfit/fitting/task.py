"""The interface of a method: it takes a `Task`, and options by keyword, and gives an `Estimate`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfit.analysis.findings import Evidence
from jaxfit.analysis.uncertainty import uncertainty
from jaxfit.fitting.holdout import Holdout, hold_out
from jaxfit.fitting.monitor import Monitor
from jaxfit.losses.base import ModelLoss
from jaxfit.losses.problem import Problem
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.gauss_newton import GaussNewton
from jaxfit.optimize.loop import Descent
from jaxfit.recordings import Recording, find_spikes
from jaxfit.recordings.features import USUAL_SPIKE, SpikeShape, spike_shape
from jaxfit.recordings.spikes import noise_level
from jaxfit.simulation.predict import NamedState, state_names

_FIRST_ORDER_STEPS = 10


@dataclass(frozen=True, eq=False)
class Task:
    # Its values are the starting point.
    model: Neuron
    recordings: tuple[Recording, ...]
    # True when the user chose the starting values, which a search should then respect.
    informed: bool
    random: np.random.Generator
    monitor: Monitor
    # The user's choices: steps of a diffrax solver, and an optax optimizer. None is the default.
    solver: Any = None
    optimizer: Any = None

    @property
    def accurate(self) -> Setting:
        """Fourth-order steps, or those of the user's solver."""
        return Setting(substeps=1, solver=self.solver)

    @property
    def first_order(self) -> bool:
        return not (self.optimizer is None or isinstance(self.optimizer, GaussNewton))

    def allowance(self, steps: int) -> int:
        """The steps that the user's optimizer may take for so many of Gauss-Newton."""
        return steps * _FIRST_ORDER_STEPS if self.first_order else steps

    def descend(
        self,
        name: str,
        loss: ModelLoss,
        point: np.ndarray,
        barrier: float,
        steps: int,
        tolerance: float,
        negligible: float = 0.0,
    ) -> Descent:
        """A stage of the fit, by the user's optimizer."""
        rule = {"optimizer": self.optimizer, "steps": self.allowance(steps), "tolerance": tolerance}
        return self.monitor.descend(name, loss, point, barrier, negligible, **rule)

    @functools.cached_property
    def problem(self) -> Problem:
        """The current-clamp view of the data."""
        return Problem(self.model, self.recordings)

    @property
    def start(self) -> np.ndarray:
        """The free parameters' starting point in the unit box."""
        space = self.problem.space
        return np.clip(space.locate(space.values), 1e-6, 1 - 1e-6)

    @functools.cached_property
    def noise(self) -> float:
        """The white noise in the recorded voltage, in mV."""
        return float(np.mean([noise_level(one.observed[:, 0]) for one in self.problem.traces]))

    @property
    def outlier_scale(self) -> float:
        """In mV: a miss beyond this is a misplaced spike or an artefact, and not noise."""
        return 2.0 + 3 * self.noise

    @functools.cached_property
    def spike(self) -> SpikeShape:
        """The recorded spike, or a usual one if there is none."""
        return spike_shape([(t.observed[:, 0], t.dt) for t in self.problem.traces]) or USUAL_SPIKE

    @functools.cached_property
    def spike_count(self) -> int:
        return sum(len(find_spikes(one.observed[:, 0], one.dt)) for one in self.problem.traces)

    @functools.cached_property
    def holdout(self) -> Holdout:
        return hold_out(self.problem.traces)


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a method found. The fields mean what they do in `Result`."""

    model: Neuron
    # Whether the method met its own stopping rule. `fit` also checks the free run.
    converged: bool
    # Needed when it did not.
    message: str = ""
    covariance: np.ndarray | None = None
    initial_states: tuple[NamedState | None, ...] = ()
    scores: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    # False for a model with intrinsic noise, whose noise-free run need not resemble the data.
    judge_free_run: bool = True
    # Given where the model only approximates the cell, and the covariance allows for that.
    evidence: Evidence | None = None


def estimate_at(loss: Loss, point: np.ndarray, converged: bool, message: str = "") -> Estimate:
    """The estimate at a point of a loss that has one segment for each sweep."""
    errors = uncertainty(loss, point)
    return Estimate(
        loss.model_at(point),
        converged,
        message,
        errors.covariance,
        initial_states(loss, point),
        details={"correlation_samples": errors.correlation_samples},
    )


def initial_states(loss: Loss, point: np.ndarray) -> tuple[NamedState, ...]:
    return tuple(state_names(loss.equations, state) for state in loss.initial_states(point))
