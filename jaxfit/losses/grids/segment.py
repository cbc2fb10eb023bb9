"""A stretch of one sweep, as steps in time."""

from typing import NamedTuple

import numpy as np


class Segment(NamedTuple):
    """Steps in time. `target` and `weight` belong to the end of each step."""

    dt: np.ndarray  # (steps,)
    injected: np.ndarray  # (steps, sites)
    target: np.ndarray  # (steps, signals)
    weight: np.ndarray  # (steps, signals)
    first_target: np.ndarray  # (signals,)
    holding: np.ndarray  # (sites,)
    # For the start and the end of each step: the position in the sweep, counted in samples.
    position: np.ndarray  # (steps + 1,)
