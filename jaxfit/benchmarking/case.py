"""What a problem hands to an estimator, and what only the scoring may see."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxfit.fitting.prepare import ModelSource
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording
from jaxfit.results.result import Result

Scores = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Case:
    """One instance of a benchmark problem. A problem is a function from a seed to one of these.

    Args:
        recording: The data to fit.
        model: Its equations and bounds. Estimators never see its values.
        start: As for `fit`. The seed draws a random one, the same for every estimator.
        truth: The model that made the data, if there is one.
        test: A recording to predict, which estimators never see.
        correct: Judges a trial by its scores. The default asks that every free parameter be
            within 1% of the truth or, where there is no truth, that the estimator converged.
        measure: Further scores of the fit, by name.
    """

    recording: Recording
    model: ModelSource
    start: ModelSource = "random"
    truth: Neuron | None = None
    test: Recording | None = None
    correct: Callable[[Scores], bool] | None = None
    measure: Callable[[Result], Scores] | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """What an estimator is given. `model` holds the bounds, and the starting values."""

    recording: Recording
    model: Neuron
    seed: int
    # In seconds. An estimator that keeps to it can return its best answer so far.
    time_limit: float
    # The `start` to give to `fit`: "mid", "random", or "model" for values that the problem chose.
    start: str
    # An estimator that compiles outside JAX appends the seconds that this took.
    compilation: list[float] = field(default_factory=list)
