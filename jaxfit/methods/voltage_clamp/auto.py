"""The default method under voltage clamp: all traces at once, from several starts."""

from typing import Any

from jaxfit.errors import InputError
from jaxfit.fitting.task import Estimate, Task
from jaxfit.losses.voltage_clamp.loss import ClampLoss
from jaxfit.methods.voltage_clamp.descents import many_starts, polished
from jaxfit.methods.voltage_clamp.preparing import prepared
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.loop import Descent

_POWERS = (1, 2, 3, 4)
# Another power must lower the cost to this share, so that a tie keeps the model's own.
_BETTER = 0.995


def auto(
    task: Task,
    *,
    starts: int = 40,
    search_powers: bool = False,
    leak: str = "model",
    blank: float = 0.0,
    series_resistance: float | str = 0.0,
) -> Estimate:
    """Gauss-Newton descents on binned data until several agree, then a fit of every sample."""
    if not 1 <= starts <= 10_000:
        raise InputError(f"The option starts is {starts}; give 1 to 10,000.")
    task = prepared(task, leak, blank, series_resistance)
    loss = ClampLoss(task.model, task.recordings, binned=True)
    best = many_starts(task, loss, starts)
    if not search_powers:
        return polished(task, loss, best.point)
    loss, best, tried = _search_powers(task, loss, best, starts)
    return polished(task, loss, best.point, {"powers": _powers(loss.model), "powers_tried": tried})


def _search_powers(
    task: Task, loss: ClampLoss, best: Descent, starts: int
) -> tuple[ClampLoss, Descent, list[dict[str, Any]]]:
    """Try every power of one gate at a time, until no single change helps."""
    tried = [{"powers": _powers(loss.model), "residual": loss.rms(best.cost)}]
    improved = True
    while improved:
        improved = False
        for gate, power in ((gate, power) for gate in _powers(loss.model) for power in _POWERS):
            model = loss.model_at(best.point).with_power(gate, power)
            if any(one["powers"] == _powers(model) for one in tried):
                continue
            rival = ClampLoss(model, task.recordings, binned=True)
            found = many_starts(task, rival, max(1, starts // 4), f"{gate} to the power {power}")
            tried.append({"powers": _powers(model), "residual": rival.rms(found.cost)})
            if found.cost < _BETTER * best.cost:
                loss, best, improved = rival, found, True
    return loss, best, tried


def _powers(model: Neuron) -> dict[str, int]:
    channels = model.channels.items()
    return {f"{name}.{gate.name}": gate.power for name, one in channels for gate in one.gates}
