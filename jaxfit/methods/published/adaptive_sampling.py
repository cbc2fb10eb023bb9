"""Adaptive sampling (Taylor et al. 2020): all samples above a threshold, and fewer below it."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from jaxfit.errors import InputError
from jaxfit.fitting.task import Task
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.grids.strided import threshold_mesh
from jaxfit.losses.problem import LONGEST_STEP

_MOST_STEPS = 20_000_000


@dataclass(frozen=True)
class Sampling:
    """Steps of at most `step` ms, and `stride` times as long below `threshold` (mV), if given."""

    threshold: float | None = None
    stride: int = 4
    step: float = LONGEST_STEP

    def __post_init__(self) -> None:
        number = isinstance(self.threshold, Real) and not isinstance(self.threshold, bool)
        if self.threshold is not None and not (number and abs(self.threshold) <= 200):
            raise InputError(f"The threshold is {self.threshold!r}; give it in mV, such as -63.")
        if not 1 <= self.stride <= 64:
            raise InputError(f"The stride is {self.stride}; give 1 to 64 samples.")
        if not 0.001 <= self.step <= 1:
            raise InputError(f"The time_step is {self.step} ms; give 0.001 to 1.")

    def segments(self, task: Task, group: int = 1) -> list[Segment]:
        """One for each sweep, with steps in equal groups of `group`."""
        traces = task.problem.traces
        if sum(trace.duration for trace in traces) > _MOST_STEPS * self.step:
            raise InputError(
                f"That takes over {_MOST_STEPS:,} steps; choose a --window or a longer time_step."
            )
        segments = [
            threshold_mesh(trace, self.step, self.threshold, self.stride, group) for trace in traces
        ]
        if not all(one.weight.any() for one in segments):
            raise InputError("The stride leaves a sweep with no samples; use a smaller one.")
        return segments


def samples_used(segments: Sequence[Segment]) -> int:
    return sum(int(np.count_nonzero(one.weight[:, 0])) for one in segments)


def without_skipped_samples(segment: Segment) -> Segment:
    """Count positions in the samples that the mesh visits, as standard errors need."""
    position = segment.position
    visited = position[np.abs(position - np.rint(position)) < 1e-6]
    return segment._replace(position=np.interp(position, visited, np.arange(len(visited))))
