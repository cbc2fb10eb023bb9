"""Following a fit: its history, its progress, and the best model so far."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loop import Descent, minimize
from jaxfit.optimize.loss import Loss

# The barrier weight of all initial states together. It holds them near the settled state unless
# the data object, and like every barrier it fades as the fit becomes exact.
_STATE_BARRIER = 10.0


class Progress(NamedTuple):
    """Steps `done` of at most `total` in a stage, and its RMS residual if there is one yet."""

    stage: str
    done: int
    total: int
    residual: float | None


class Monitor:
    def __init__(self, on_progress: Callable[[Progress], None] | None = None):
        self.history: list[dict[str, Any]] = []
        # Set on Ctrl-C, so that work in other threads ends too.
        self.stopped = threading.Event()
        self._on_progress = on_progress
        self._best: Callable[[], Neuron] | None = None
        self._total = 0

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[dict[str, Any]]:
        """Time a stage of up to `total` steps. What is put in the dict goes into the history."""
        entry: dict[str, Any] = {"stage": name}
        self.history.append(entry)
        self._total, began = total, time.perf_counter()
        self.report(0)
        try:
            yield entry
        finally:
            entry["seconds"] = round(time.perf_counter() - began, 3)

    def report(self, done: int, residual: float | None = None) -> None:
        if self._on_progress is not None and not self.stopped.is_set():
            self._on_progress(Progress(self.history[-1]["stage"], done, self._total, residual))

    def keep(self, build: Callable[[], Neuron]) -> None:
        """Say how to build the best model so far, in case the fit is interrupted."""
        self._best = build

    def best_model(self) -> Neuron | None:
        return None if self._best is None else self._best()

    def descend(
        self, name: str, loss: Loss, point: np.ndarray, barrier: float, **options: Any
    ) -> Descent:
        """`minimize` as a stage of its own."""

        def on_step(best: Descent) -> bool:
            self.keep(lambda: loss.model_at(best.point))
            self.report(best.steps, best.cost**0.5)
            return self.stopped.is_set()

        with self.stage(name, options.get("steps", 100)) as entry:
            weights = barrier_weights(loss, barrier)
            best = minimize(
                loss, point_for(loss, point), barrier=weights, on_step=on_step, **options
            )
            entry.update(residual=best.cost**0.5, steps=best.steps, converged=best.converged)
        return best


def point_for(loss: Loss, point: ArrayLike) -> np.ndarray:
    """`point`, with settled initial states if it has none that fit this loss."""
    point, fresh = np.asarray(point), loss.start()
    if len(point) == len(fresh):
        return point
    fresh[: len(loss.names)] = point[: len(loss.names)]
    return fresh


def barrier_weights(loss: Loss, total: float) -> np.ndarray:
    """Share a barrier of weight `total` among the free parameters."""
    weights = np.full(len(loss.start()), min(0.3, _STATE_BARRIER * total) / len(loss.segments))
    weights[: len(loss.names)] = total / max(len(loss.names), 30)
    return weights
