"""The two recordings of a comparison, as losses of one model."""

from collections.abc import Sequence

import numpy as np

from jaxfit.comparing.settings import SETTINGS
from jaxfit.losses.grids.sampling import Trace
from jaxfit.losses.locked.loss import LockedLoss
from jaxfit.losses.locked.mesh import locked_mesh
from jaxfit.losses.problem import Problem
from jaxfit.methods.auto.stages import adapted, size_of
from jaxfit.recordings.features import USUAL_SPIKE, spike_shape
from jaxfit.recordings.spikes import noise_level

# A family keeps at least this many sweeps.
_FEWEST_KEPT = 5


def side_losses(before: Problem, after: Problem) -> tuple[LockedLoss, LockedLoss]:
    """Both are thinned alike, if either has too many steps."""
    problems = before, after
    traces = [[*map(adapted, one.traces)] for one in problems]
    own = [spike_shape([(one.observed[:, 0], one.dt) for one in side]) for side in traces]
    shapes = [shape or own[0] or own[1] or USUAL_SPIKE for shape in own]
    largest = max(
        size_of([locked_mesh(trace, shape) for trace in side])
        for side, shape in zip(traces, shapes, strict=True)
    )
    noise = float(np.mean([noise_level(one.observed[:, 0]) for side in traces for one in side]))
    first, second = (
        LockedLoss(
            problem,
            [locked_mesh(one, shape) for one in _thinned(side, SETTINGS.mesh_steps / largest)],
            shape,
            noise,
            SETTINGS.locking,
            SETTINGS.emphasis,
            problem.space,
        )
        for problem, side, shape in zip(problems, traces, shapes, strict=True)
    )
    return first, second


def _thinned(traces: Sequence[Trace], share: float) -> list[Trace]:
    """Sweeps spread from the weakest to the strongest; or the first part of each of a few."""
    if share > 0.8:
        return list(traces)
    count = min(len(traces), max(_FEWEST_KEPT, round(share * len(traces))))
    order = np.argsort([trace.injected.mean() for trace in traces], kind="stable")
    kept = [traces[at] for at in order[np.linspace(0, len(traces) - 1, count).round().astype(int)]]
    share *= len(traces) / count
    return kept if share > 0.6 else [one.cut(0, round(share * len(one.observed))) for one in kept]
