"""Coordinates in which the posterior is close to a standard normal distribution."""

from typing import Any, NamedTuple

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.fitting.monitor import Monitor
from jaxfit.methods.bayes.density import Slopes, slopes
from jaxfit.methods.bayes.model import NumPyroModel
from jaxfit.optimize.gauss_newton import gauss_newton

_MODE_STEPS = 200
# The optimizer works in a unit box; this is its width, and its longest step, in the position.
_BOX, _LONGEST_STEP = 60.0, 1.5
# In deviations: the half-width of the differences that measure how the axes turn.
_PROBE = 0.01


class Frame(NamedTuple):
    """position = centre + axes (u + bend(u, u)), with the axes in order from wide to narrow.

    Spike times pin some directions to a narrow valley that curves as the wide ones change. `bend`
    follows it to second order. It shifts each coordinate by wider ones only, so it keeps volume.
    """

    centre: Any
    axes: Any
    bend: Any

    def position(self, u: Any) -> Any:
        return self.centre + self.axes @ (u + self.bend @ u @ u)

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.axes)[1])


def find_mode(model: NumPyroModel, start: np.ndarray, monitor: Monitor) -> np.ndarray:
    """The nearest peak of the posterior, by damped Fisher scoring."""
    optimizer = gauss_newton(max_step=_LONGEST_STEP / _BOX)
    point = np.full(len(start), 0.5)
    state = optimizer.init(point)
    with monitor.stage("posterior mode", _MODE_STEPS) as entry:
        for count in range(1, _MODE_STEPS + 1):
            at = slopes(model, start + _BOX * (point - 0.5))
            extras = {"value": at.potential, "curvature": _BOX**2 * information(at)}
            update, state = optimizer.update(_BOX * at.gradient, state, point, **extras)
            point = point + np.asarray(update)
            monitor.report(count)
            promise, damping = float(state.promise), float(state.damping)
            if promise < 1e-4 / max(damping, 1) or damping > 1e15:
                break
        entry.update(steps=count)
    return start + _BOX * (np.asarray(state.point) - 0.5)


def information(at: Slopes) -> np.ndarray:
    rows = np.asarray(at.by_mean) * np.asarray(at.precision)[:, None]
    return rows.T @ rows + np.asarray(at.scale_information) + np.diag(at.prior_curvature)


def frame_at(model: NumPyroModel, centre: np.ndarray) -> Frame:
    here = slopes(model, centre)
    sizes, axes = np.linalg.eigh(information(here))
    axes = axes / np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]))
    weighted = (np.asarray(here.by_mean) @ axes * np.asarray(here.precision)[:, None] ** 2).T

    def turning(axis: np.ndarray) -> np.ndarray:
        ahead, behind = (slopes(model, centre + h * axis).by_mean for h in (_PROBE, -_PROBE))
        return weighted @ (np.asarray(ahead) - np.asarray(behind)) @ axes / (2 * _PROBE)

    second = np.stack(parallel_map(turning, axes.T), axis=1)
    narrow, one, other = np.indices(second.shape)
    return Frame(centre, axes, -0.5 * np.nan_to_num(second) * (narrow > np.maximum(one, other)))
