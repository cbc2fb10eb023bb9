"""Following a fit: its history, its progress, and the best model so far."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jaxfit.fitting.settling import settle
from jaxfit.losses.base import ModelLoss
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loop import Descent

# Progress is slow when this many steps leave over this share of the cost.
_IDLE_STEPS, _IDLE_SHARE = 4, 0.7
# In mV: no larger residual ends a descent that still gains quickly.
_SPOTLESS = 1e-5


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

    def settle(self, loss: ModelLoss, point: np.ndarray, barrier: float, **options: Any) -> Descent:
        """`settle` within a stage, from any thread."""
        return settle(loss, point, barrier, on_step=lambda _: self.stopped.is_set(), **options)

    def descend(
        self,
        name: str,
        loss: ModelLoss,
        point: np.ndarray,
        barrier: float,
        negligible: float = 0.0,
        **options: Any,
    ) -> Descent:
        """`settle` as a stage of its own.

        Below an RMS residual of `negligible`, it has converged as soon as its progress is slow,
        or it is far below that.
        """
        costs: list[float] = []

        def idling() -> bool:
            slow = len(costs) > _IDLE_STEPS and costs[-1] > _IDLE_SHARE * costs[-1 - _IDLE_STEPS]
            enough = negligible if slow else min(negligible / 10, _SPOTLESS)
            return bool(costs) and costs[-1] < enough**2

        def on_step(best: Descent) -> bool:
            costs.append(best.cost)
            self.keep(lambda: loss.model_at(best.point))
            self.report(best.steps, best.cost**0.5)
            return self.stopped.is_set() or idling()

        with self.stage(name, options.get("steps", 100)) as entry:
            best = settle(loss, point, barrier, on_step=on_step, **options)
            best = best._replace(converged=best.converged or idling())
            entry.update(residual=best.cost**0.5, steps=best.steps, converged=best.converged)
        return best
