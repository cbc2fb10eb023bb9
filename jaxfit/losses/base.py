"""What every loss of a model offers: a function on the unit box, and the way there and back."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Array

from jaxfit.models.equations import Equations
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.objective import Linearization, Point
from jaxfit.optimize.space import Space


class ModelLoss(ABC):
    """A point holds the free parameters, in the order of `names`, and then any other unknowns."""

    model: Neuron
    equations: Equations
    space: Space

    @abstractmethod
    def linearize(self, point: Point) -> Linearization: ...

    def __call__(self, point: Point) -> Array:
        return self.linearize(point).cost

    @property
    def names(self) -> list[str]:
        """The free parameters."""
        return [self.equations.names[index] for index in self.space.free]

    def start(self, model: Neuron | None = None) -> np.ndarray:
        """The middle of the bounds, or the point that has `model`'s values."""
        if model is None:
            return self.space.centre(0)
        values = self.model.values | model.values
        located = self.space.locate(np.array([values[name] for name in self.equations.names]))
        return np.clip(located, 1e-6, 1 - 1e-6)

    def model_at(self, point: Point) -> Neuron:
        """The model that has a point's values."""
        values = self.space.free_values(point)
        return self.model.with_values(dict(zip(self.names, values, strict=True)))
