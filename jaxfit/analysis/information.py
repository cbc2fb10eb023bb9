"""The standard errors that a stimulus would give, before any recording is made."""

from typing import NamedTuple

import numpy as np

from jaxfit.analysis.uncertainty import bounded_inverse
from jaxfit.losses.grids.sampling import Trace, every_sample
from jaxfit.losses.problem import without_inert
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.models.equations import Equations
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.space import Space
from jaxfit.simulation.inputs import starting_state

# A value nearer to 0 than this share of its range is judged against that share instead.
_LEAST_SIZE = 0.05


class Forecast(NamedTuple):
    # Over each free parameter's size.
    errors: np.ndarray
    # The lowest and the highest, in mV.
    voltages: tuple[float, float]


class Subject:
    """A cell at rest, on which stimuli are tried."""

    def __init__(self, model: Neuron, current_unit: str):
        self.equations = Equations(model, current_unit)
        self.model = without_inert(model, self.equations)
        self.space = space = Space.of(self.model, self.equations)
        self.names = [self.equations.names[index] for index in space.free]
        self._holding = np.zeros(len(self.equations.sites))
        rest = starting_state(model, self.equations, space.values, self._holding)  # type: ignore[arg-type]
        self._rest = float(rest.core[0])
        self._point = space.centre(1)
        self._point[: len(space.free)] = space.locate(space.values).clip(0, 1)
        size = np.maximum(np.abs(space.values[space.free]), _LEAST_SIZE * space.span)
        self._relative = np.where(space.log, space.span, space.span / size)

    def forecast(self, current: np.ndarray, dt: float, noise: float, longest: float) -> Forecast:
        """For a voltage sampled with `current`, every `dt` ms, with white noise of `noise` mV.

        The initial state counts as unknown, as it does in a fit.
        """
        injected = np.outer(current, np.arange(len(self._holding)) == 0)
        level = np.full((len(current), 1), self._rest)
        trace = Trace(dt, injected, level, np.ones_like(level), self._holding)
        system = self.model, self.equations, self.equations.core_names[:1], self.space
        loss = Loss(*system, (every_sample(trace, longest),), [0.0], Setting(0.0, 1e9, 0))
        voltage = loss.paths(self._point)[0].core[:, 0]
        curvature = np.asarray(loss.linearize(self._point).curvature)
        if not np.isfinite(curvature).all():
            curvature = np.zeros_like(curvature)
        variances = np.diag(bounded_inverse(curvature * loss.total_weight / (2 * noise**2)))
        errors = np.sqrt(variances[: len(self.names)]) * self._relative
        return Forecast(errors, (float(voltage.min()), float(voltage.max())))


def plausible_cells(
    model: Neuron, count: int, spread: float, random: np.random.Generator
) -> list[Neuron]:
    """Cells in opposite pairs around `model`. A `spread` of 0.1 is an SD of 10%, or of 1 mV."""
    free = {name: one for name, one in model.parameters.items() if one.free}
    draws = spread * random.standard_normal((count, len(free)))
    draws[1::2] = -draws[: count - 1 : 2]

    def moved(name: str, draw: float) -> float:
        one = free[name]
        value = one.value + 10 * draw if one.unit == "mV" else one.value * np.exp(draw)
        return float(np.clip(value, one.at(0), one.at(1)))

    return [model.with_values(dict(zip(free, map(moved, free, row), strict=True))) for row in draws]
