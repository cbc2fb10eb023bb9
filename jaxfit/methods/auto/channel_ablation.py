"""Which channels a cell needs: remove each in turn, refit the rest, and see what is lost.

This holds only for a model that can follow its cell. In any other, every channel is of some use.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.analysis.uncertainty import information
from jaxfit.fitting.task import Task
from jaxfit.losses.grids.sampling import adaptive
from jaxfit.losses.named import gain_pull
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.models.equations import value_vector
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loop import Descent
from jaxfit.optimize.space import Space

# There are many refits, so they take this many ms, are nudged (per ms), and are short.
_EXCERPT_MS, _GAIN, _BARRIER = 4000.0, 0.3, 0.02
_LIMITS = {"steps": 8, "tolerance": 2e-3}
# A smaller rise in the loss than this is within what such short refits can resolve.
_SMALLEST_RISE = 0.02


def channel_needs(task: Task, model: Neuron) -> dict[str, dict[str, Any]]:
    """For each gated channel with a free strength: whether it is needed, by Schwarz's criterion."""
    excerpts = informative_excerpts(task.problem.traces, _EXCERPT_MS)
    segments = [adaptive(one, min(0.05, task.spike.width / 20), 0.25) for one in excerpts]
    pulls = [gain_pull(one, _GAIN) for one in segments]
    loss = task.problem.loss(segments, pulls, Setting(outlier_scale=1.5 + task.noise))
    space, names = loss.space, loss.names
    strengths = {
        name: names.index(strength)
        for name, channel in model.channels.items()
        if channel.gates and (strength := f"{name}.{channel.strength}") in names
    }

    def refit(space: Space, point: np.ndarray) -> Descent:
        within = dataclasses.replace(loss, space=space)
        return task.monitor.settle(within, point, _BARRIER, **_LIMITS)

    with task.monitor.stage("channel needs", len(strengths)) as entry:
        start = np.clip(space.locate(value_vector(model)), 1e-6, 1 - 1e-6)
        start = refit(space, refit(space, start).point).point
        samples = information(loss, start).independent_samples
        # The whole model gets as many further steps as each reduced one.
        spaces = [space, *(_without(space, index) for index in strengths.values())]
        whole, *without = parallel_map(lambda one: refit(one, start), spaces)
        entry.update(steps=len(strengths))
    needs = {}
    for name, descent in zip(strengths, without, strict=True):
        size = sum(parameter.startswith(f"{name}.") for parameter in names)
        rise = max(0.0, descent.cost / max(whole.cost, 1e-16) - 1)
        worth = max(_SMALLEST_RISE, size * math.log(samples + 1) / samples)
        needs[name] = {"needed": bool(math.log1p(rise) > worth), "loss_increase": rise}
    return needs


def _without(space: Space, index: int) -> Space:
    """Collapse a parameter's range to 0, which unlike fixing it needs no new compilation."""
    kept = np.arange(len(space.free)) != index
    return space._replace(low=space.low * kept, span=space.span * kept, log=space.log & kept)
