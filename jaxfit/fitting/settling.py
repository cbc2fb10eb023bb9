"""One descent of a fit: its barrier, and the handling of the unknown initial states."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxfit.losses.base import ModelLoss
from jaxfit.losses.shooting.loss import Loss
from jaxfit.optimize.gauss_newton import gauss_newton
from jaxfit.optimize.loop import Descent, minimize

# The barrier weight of all initial states together. It holds them near the settled state unless
# the data object, and like every barrier it fades as the fit becomes exact.
_STATE_BARRIER = 10.0
_LIGHT_BARRIER = 5e-4


def settle(
    loss: ModelLoss, point: np.ndarray, barrier: float, optimizer: Any = None, **options: Any
) -> Descent:
    """`minimize`, from a point that may belong to another loss, under a barrier of total weight.

    Gates that follow the settled state keep a search on course. Near an exact fit they only bend
    its valleys, so under a light barrier the gates' own values are the unknowns.
    """
    if not isinstance(loss, Loss):
        return minimize(loss, point, optimizer, barrier=barrier / max(len(point), 30), **options)
    point, weights = point_for(loss, point), barrier_weights(loss, barrier)
    if barrier > _LIGHT_BARRIER:
        return minimize(loss, point, optimizer, barrier=weights, **options)
    n_free, n_core = len(loss.names), len(loss.equations.core_names)

    def gates_of(point: np.ndarray) -> np.ndarray:
        return point[n_free:].reshape(len(loss.segments), -1)[:, n_core:-1]

    def settled(point: np.ndarray) -> np.ndarray:
        plain = point.copy()
        gates_of(plain)[:] = 0.5
        return loss.initial_gates(plain)

    point, stiffness, gates = point.copy(), np.ones(len(point)), loss.initial_gates(point)
    # A nearly shut gate, cubed, has no slope but a steep rise; it must move by its own size.
    shut = np.clip(np.minimum(gates, settled(point)), 1e-4, 0.25)
    gates_of(stiffness)[:] = np.where(_powers(loss) > 1, (0.25 / shut) ** 2, 1.0)
    gates_of(point)[:] = (1 + gates) / 2
    optimizer = gauss_newton(stiffness=stiffness) if optimizer is None else optimizer
    best = minimize(
        loss.with_setting(settled_share=0.0), point, optimizer, barrier=weights, **options
    )
    point = best.point.copy()
    gates_of(point)[:] = (1 + np.abs(2 * gates_of(point) - 1) - settled(point)) / 2
    return best._replace(point=point)


def _powers(loss: Loss) -> np.ndarray:
    channels = loss.model.channels.items()
    powers = {f"{name}.{gate.name}": gate.power for name, one in channels for gate in one.gates}
    return np.array([powers[name] for name in dict.fromkeys(loss.equations.gate_names)])


def point_for(loss: Loss, point: ArrayLike) -> np.ndarray:
    """`point`, with settled initial states if it has none that fit this loss."""
    point, fresh = np.asarray(point), loss.start()
    if len(point) == len(fresh):
        return point
    fresh[: len(loss.names)] = point[: len(loss.names)]
    return fresh


def barrier_weights(loss: Loss, total: float) -> np.ndarray:
    """Share a barrier of weight `total` among the free parameters."""
    weights = np.full(len(loss.start()), min(0.3, _STATE_BARRIER * total) / len(loss.segments))
    weights[: len(loss.names)] = total / max(len(loss.names), 30)
    return weights
