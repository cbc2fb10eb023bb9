"""A family of steps and one channel's closed-form response, for the step-by-step methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from jaxfit.errors import InputError
from jaxfit.fitting.task import Task
from jaxfit.losses.voltage_clamp.mesh import growing_bins
from jaxfit.methods.voltage_clamp.preparing import area_factor, prepared
from jaxfit.models.channel import Channel
from jaxfit.models.equations import Equations
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.space import Space, decode
from jaxfit.simulation.clamp import gate_curves, is_ideal
from jaxfit.simulation.protocol import Step, distinct, family_steps, kept_samples

FEWEST_LEVELS, MAX_STEPS = 3, 100
# In mV: a step this near the reversal potential carries too little current.
_LEAST_DRIVE = 1.0
_FEWEST_BINS = 8


class Curves(NamedTuple):
    """The conductance; and, shaped (gates, steps), what the gates do during each step."""

    g: float
    initial: np.ndarray
    steady: np.ndarray
    tau: np.ndarray


class Family:
    """`time`, `current` and `weight` are bin means, shaped (steps, bins), less any leak.

    Currents are in units of the largest one.
    """

    def __init__(self, task: Task, leak: str, blank: float):
        ungated = [name for name, one in task.model.channels.items() if not one.gates]
        free = [name for name, one in task.model.parameters.items() if one.free]
        if leak == "fit":
            raise InputError(
                "This method cannot fit a leak; use leak=subtract, or the method auto."
            )
        if leak == "model" and any(name.partition(".")[0] in ungated for name in free):
            leak = "subtract" if len(ungated) < len(task.model.channels) else leak
        self.task = prepared(task, leak, blank)
        self.model, unit = self.task.model, task.recordings[0].current_unit
        self.equations = Equations(self.model, unit)
        self.channel = _only_channel(self.model, self.equations)
        self.space = Space.of(self.model, self.equations)
        self.names = [self.equations.names[index] for index in self.space.free]
        self.start = np.clip(self.space.locate(self.space.values), 1e-6, 1 - 1e-6)
        powers = {f"{self.channel.name}.{gate.name}": gate.power for gate in self.channel.gates}
        self.powers = np.array([powers[name] for name in self.equations.gate_names])
        self.g_name = self.channel.g.same_as or f"{self.channel.name}.g"
        self._read_steps(area_factor(self.model, unit))

    def curves(self, point: np.ndarray) -> Curves:
        values = decode(self.space, point)[0]
        voltages, count = np.r_[self.holding, self.level], len(self.level)
        steady, tau = map(np.asarray, gate_curves(self.equations, values, voltages))
        g = np.asarray(values)[self.equations.names.index(self.g_name)]
        return Curves(g, steady[:, :count], steady[:, count:], tau[:, count:])

    def response(self, curves: Curves, time: np.ndarray, steps: Any = slice(None)) -> np.ndarray:
        """The current at `time`, which has a row for each of `steps`."""
        initial, steady, tau = (part[:, steps, None] for part in curves[1:])
        gates = steady + (initial - steady) * np.exp(-time / tau)
        opening = np.prod(gates ** self.powers[:, None, None], axis=0)
        return curves.g * self.drive[steps, None] * opening

    def settled(self, curves: Curves) -> np.ndarray:
        return curves.g * self.drive * np.prod(curves.steady ** self.powers[:, None], axis=0)

    def misses(self, curves: Curves, steps: Any = slice(None)) -> np.ndarray:
        both = self.response(curves, self._quadrature[steps], steps)
        miss = both.reshape(len(both), 2, -1).mean(axis=1) - self.current[steps]
        return (np.sqrt(self.weight[steps]) * miss).ravel()

    def cost(self, curves: Curves) -> float:
        return float(np.sum(self.misses(curves) ** 2))

    def rms(self, cost: float) -> float:
        return float(self.scale * np.sqrt(cost / self.weight.sum()))

    def acting_on(self, part: Callable[[Curves], Any]) -> np.ndarray:
        """Which free parameters change this part of the curves."""
        # Unequal places, since a bell whose two ends are equal has no centre or width.
        middle = np.linspace(0.4, 0.6, len(self.names))
        before = part(self.curves(middle))
        moved = (part(self.curves(middle + 0.1 * row)) for row in np.eye(len(middle)))
        return np.array([np.any(after != before) for after in moved])

    def model_at(self, point: np.ndarray) -> Neuron:
        values = np.asarray(decode(self.space, point)[0])[self.space.free]
        return self.model.with_values(dict(zip(self.names, values, strict=True)))

    def _read_steps(self, factor: float) -> None:
        reversal = float(self.channel.reversal.value)
        found = [
            (step, rows)
            for step in family_steps(self.task.recordings)
            if abs(step.level - reversal) > _LEAST_DRIVE
            and (rows := _binned(step)).shape[1] >= _FEWEST_BINS
        ]
        levels = distinct([step.level for step, _ in found])
        if len(levels) < FEWEST_LEVELS or len(found) > MAX_STEPS:
            raise InputError(
                f"This method needs up to {MAX_STEPS} steps to at least {FEWEST_LEVELS} levels, "
                f"but found {len(found)} to {len(levels)}. The method auto takes any waveform."
            )
        self.level, self.holding = np.array([(s.level, s.holding) for s, _ in found]).T
        self.bins = np.array([rows.shape[1] for _, rows in found])
        padded = [np.pad(r, ((0, 0), (0, self.bins.max() - r.shape[1])), "edge") for _, r in found]
        self.time, current, count = np.stack(padded, axis=1)
        self.dt, self.count = np.array([step.sweep.dt for step, _ in found]), count
        # The mean response at these two times is a bin's own, to fourth order.
        reach = self.dt[:, None] * np.sqrt((count**2 - 1) / 12)
        self._quadrature = np.hstack([self.time - reach, self.time + reach])
        self.weight = count * (np.arange(self.bins.max()) < self.bins[:, None])
        for leak in (one for one in self.model.channels.values() if not one.gates):
            drive = self.level - float(leak.reversal_potential())
            current -= (factor * np.asarray(leak.open_conductance(self.level)) * drive)[:, None]
        self.scale = max(float(np.abs(current).max()), 1e-300)
        self.current = current / self.scale
        self.drive = factor * (self.level - reversal) / self.scale


def solve(
    misses: Callable[..., np.ndarray],
    point: np.ndarray,
    columns: np.ndarray,
    log_tau: np.ndarray | None = None,
    evaluations: int = 100,
) -> tuple[np.ndarray, OptimizeResult]:
    """Least squares over some columns of a point in the unit box.

    With `log_tau`, time constants are unknowns too, and `misses` takes them after the point.
    """
    count, extra = int(columns.sum()), np.zeros(0) if log_tau is None else log_tau.ravel()

    def placed(unknowns: np.ndarray) -> np.ndarray:
        whole = point.copy()
        whole[columns] = unknowns[:count]
        return whole

    def function(unknowns: np.ndarray) -> np.ndarray:
        taus = () if log_tau is None else (np.exp(unknowns[count:]).reshape(log_tau.shape),)
        return misses(placed(unknowns), *taus)

    start = np.r_[point[columns], extra]
    if not len(start):
        fun = function(start)
        return point, OptimizeResult(x=start, fun=fun, cost=fun @ fun / 2, success=True)
    bounds = (np.r_[np.zeros(count), extra - 12], np.r_[np.ones(count), extra + 12])
    found = least_squares(
        function, start, bounds=bounds, ftol=1e-9, xtol=1e-11, gtol=1e-15, max_nfev=evaluations
    )
    return placed(found.x), found


def _binned(step: Step) -> np.ndarray:
    """The time since the step began, the current, and the number of samples, for each bin."""
    part = step.sweep.slice(step.first, step.stop)
    bins, kept = growing_bins(part), kept_samples(part)
    time = part.dt * (bins.first + (bins.size - 1) / 2)
    current = bins.mean(np.where(kept, np.asarray(part.current), 0.0))
    return np.stack([time, current, bins.size])[:, kept[bins.first]]


def _only_channel(model: Neuron, equations: Equations) -> Channel:
    gated = [channel for channel in model.channels.values() if channel.gates]
    channel = gated[0] if len(gated) == 1 else None
    if not (
        isinstance(channel, Channel)
        and len(channel.gates) == len(equations.gate_names) <= 2
        and is_ideal(equations)
    ):
        raise InputError(
            "This method fits one ohmic channel with one or two time-dependent gates, under an "
            f"ideal clamp. Model {model.name!r} is not that; use the method auto."
        )
    if channel.reversal.free:
        raise InputError(
            "This method needs a known reversal potential; "
            f"give it with --fix {channel.name}.reversal=MV, or use the method auto."
        )
    return channel
