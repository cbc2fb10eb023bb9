"""Which channels a cell needs: remove each in turn, refit the rest, and see what is lost."""

import dataclasses
import math
from typing import Any, Protocol

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.analysis.uncertainty import information, locked_information
from jaxfit.fitting.task import Task
from jaxfit.losses.grids.sampling import adaptive
from jaxfit.losses.locked.mesh import locked_mesh
from jaxfit.losses.named import gain_pull
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.auto.predictive import stage_loss
from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.models.equations import value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loop import Descent, minimize
from jaxfit.optimize.space import Space


class _Refits(Protocol):
    """Short nudged fits, by whichever loss the route has already compiled."""

    space: Space

    def refit(self, space: Space, point: np.ndarray) -> Descent: ...

    def independent_samples(self, point: np.ndarray) -> float: ...


class _Locked:
    def __init__(self, task: Task):
        excerpts = informative_excerpts(task.problem.traces, SETTINGS.ablation_ms)
        meshes = [locked_mesh(excerpt, task.spike) for excerpt in excerpts]
        self._loss, self._task = stage_loss(task, SETTINGS.shape, meshes), task
        self.space = self._loss.space

    def refit(self, space: Space, point: np.ndarray) -> Descent:
        return minimize(
            self._loss.within(space),  # type: ignore[arg-type]
            point,
            barrier=SETTINGS.ablation_barrier / max(len(point), 30),
            steps=SETTINGS.ablation_steps,
            tolerance=SETTINGS.tolerance,
            on_step=lambda _: self._task.monitor.stopped.is_set(),
        )

    def independent_samples(self, point: np.ndarray) -> float:
        return locked_information(self._loss, point).independent_samples


class _Nudged:
    def __init__(self, task: Task):
        excerpts = informative_excerpts(task.problem.traces, SETTINGS.ablation_ms)
        segments = [adaptive(one, min(0.05, task.spike.width / 20), 0.25) for one in excerpts]
        pulls = [gain_pull(one, SETTINGS.shape.locking.gain) for one in segments]
        self._loss = task.problem.loss(segments, pulls, Setting(outlier_scale=1.5 + task.noise))
        self._task, self.space = task, self._loss.space

    def refit(self, space: Space, point: np.ndarray) -> Descent:
        limits = {"steps": SETTINGS.ablation_steps, "tolerance": SETTINGS.tolerance}
        loss = dataclasses.replace(self._loss, space=space)
        return self._task.monitor.settle(loss, point, SETTINGS.ablation_barrier, **limits)

    def independent_samples(self, point: np.ndarray) -> float:
        return information(self._loss, point).independent_samples


def channel_needs(task: Task, model: Neuron, exact: bool) -> dict[str, dict[str, Any]]:
    """For each gated channel with a free strength: whether it is needed, by Schwarz's criterion."""
    refits: _Refits = _Nudged(task) if exact else _Locked(task)
    space, names = refits.space, [task.problem.equations.names[i] for i in refits.space.free]
    strengths = {
        name: names.index(strength)
        for name, channel in model.channels.items()
        if channel.gates and (strength := f"{name}.{channel.strength}") in names
    }
    with task.monitor.stage("channel needs", len(strengths)) as entry:
        start = np.clip(space.locate(value_vector(model)), 1e-6, 1 - 1e-6)
        start = refits.refit(space, refits.refit(space, start).point).point
        samples = refits.independent_samples(start)
        # The whole model gets as many further steps as each reduced one.
        spaces = [space, *(_without(space, index) for index in strengths.values())]
        whole, *without = parallel_map(lambda one: refits.refit(one, start), spaces)
        entry.update(steps=len(strengths))
    needs = {}
    for name, descent in zip(strengths, without, strict=True):
        size = sum(parameter.startswith(f"{name}.") for parameter in names)
        rise = max(0.0, descent.cost / max(whole.cost, 1e-16) - 1)
        worth = max(SETTINGS.smallest_rise, size * math.log(samples + 1) / samples)
        needs[name] = {"needed": bool(math.log1p(rise) > worth), "loss_increase": rise}
    return needs


def _without(space: Space, index: int) -> Space:
    """Collapse a parameter's range to 0, which unlike fixing it needs no new compilation."""
    kept = np.arange(len(space.free)) != index
    return space._replace(low=space.low * kept, span=space.span * kept, log=space.log & kept)
