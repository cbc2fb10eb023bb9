"""Which channels a cell needs: remove each in turn, refit the rest, and see what is lost."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.analysis.uncertainty import information
from jaxfit.estimators.excerpts import informative_excerpts
from jaxfit.estimators.nudging import Nudge, NudgedData
from jaxfit.estimators.search import EXCERPT_MS
from jaxfit.estimators.task import Task
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loop import Descent
from jaxfit.optimize.loss import Loss

_NUDGE = Nudge(gain=0.3, spike_gain=1.0, outlier_scale=1.5)
_BARRIER = 0.02
_STEPS = 10
# A smaller rise in the loss than this is within what the short refits can resolve.
_SMALLEST_RISE = 0.02


def channel_needs(task: Task, model: Neuron) -> dict[str, dict[str, Any]]:
    """For each gated channel with a free strength: whether it is needed, by Schwarz's criterion."""
    strengths = {
        name: f"{name}.{channel.strength}"
        for name, channel in model.channels.items()
        if channel.gates
    }
    excerpts = informative_excerpts(task.problem.traces, EXCERPT_MS)
    loss = NudgedData(task.problem, excerpts, task.spike.width, task.noise).loss(_NUDGE)
    tested = [name for name, strength in strengths.items() if strength in loss.names]

    def refit(loss: Loss, point: np.ndarray) -> Descent:
        return task.monitor.settle(loss, point, _BARRIER, steps=_STEPS, tolerance=2e-3)

    with task.monitor.stage("channel needs", len(tested)) as entry:
        start = refit(loss, refit(loss, loss.start(model)).point).point
        samples = information(loss, start).independent_samples
        # The whole model gets as many further steps as each reduced one.
        losses = [loss, *(_without(loss, strengths[name]) for name in tested)]
        whole, *without = parallel_map(lambda one: refit(one, start), losses)
        entry.update(steps=len(tested))
    needs = {}
    for name, descent in zip(tested, without, strict=True):
        size = sum(parameter.startswith(f"{name}.") for parameter in loss.names)
        rise = max(0.0, descent.cost / max(whole.cost, 1e-16) - 1)
        worth = max(_SMALLEST_RISE, size * math.log(samples + 1) / samples)
        needs[name] = {"needed": bool(math.log1p(rise) > worth), "loss_increase": rise}
    return needs


def _without(loss: Loss, strength: str) -> Loss:
    """Collapse a parameter's range to 0, which unlike fixing it needs no new compilation."""
    chosen, space = np.array(loss.names) == strength, loss.space
    collapsed = space._replace(
        low=space.low * ~chosen, span=space.span * ~chosen, log=space.log & ~chosen
    )
    return dataclasses.replace(loss, space=collapsed)
