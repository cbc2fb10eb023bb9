"""Time constants at each step's voltage, and the model's own law through them."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from jaxfit.fitting.task import Estimate
from jaxfit.methods.voltage_clamp.conventional import Exponentials
from jaxfit.methods.voltage_clamp.family import Curves, Family, solve

_AFAR, _LAW_STARTS = 10, 20
# A cost, in squared standard errors, that no other start could usefully better.
_LAW_FITS = 1e-3
# No time constant is trusted beyond this share of itself, and no steady state beyond the second.
_TAU_FLOOR, _STEADY_ERROR = 0.01, 1e-3
# A time constant whose logarithm has this standard error is not reported.
_UNKNOWN = 1.0


class TimeConstants(NamedTuple):
    """Shaped (gates, steps). `error` is the standard error of log(tau)."""

    tau: np.ndarray
    error: np.ndarray


def conventional_starts(fits: Exponentials) -> list[np.ndarray]:
    """Exponential fits do not say which gate is the faster, so each order is a start."""
    ordered = np.sort(fits.tau, axis=0)
    return [np.array(order) for order in itertools.permutations(ordered)]


def per_step(family: Family, curves: Curves, starts: Sequence[np.ndarray]) -> TimeConstants:
    """Fit each whole trace by its time constants alone."""
    tau, error = np.zeros((2, *curves.tau.shape))
    for step in range(len(family.level)):

        def misses(log_tau: np.ndarray, step: int = step) -> np.ndarray:
            own = np.broadcast_to(np.exp(np.clip(log_tau, -20, 20))[:, None], tau.shape)
            return family.misses(curves._replace(tau=own), [step])

        descend = functools.partial(least_squares, misses, method="lm", max_nfev=90)
        best = min((descend(np.log(one[:, step])) for one in starts), key=lambda one: one.cost)
        # An exponential fit misses a gate whose term is faint, so each starts again from afar.
        shifts = np.log(_AFAR) * np.vstack([np.eye(len(tau)), -np.eye(len(tau))])
        best = min(best, *map(descend, best.x + shifts), key=lambda one: one.cost)
        tau[:, step] = np.exp(np.clip(best.x, -20, 20))
        error[:, step] = standard_errors(best.jac, 2 * best.cost / family.bins[step])
    return TimeConstants(tau, error)


def standard_errors(jacobian: np.ndarray, variance: float) -> np.ndarray:
    """Of unknowns such as log(tau), up to about 10 where the data say nothing."""
    _, sizes, axes = np.linalg.svd(jacobian, full_matrices=False)
    return np.sqrt((1 / (sizes**2 / max(variance, 1e-18) + 1e-2)) @ axes**2)


def with_laws(
    family: Family,
    point: np.ndarray,
    found: TimeConstants,
    converged: bool,
    warnings: tuple[str, ...] = (),
) -> Estimate:
    """Fit each gate's kinetics to its time constants, keeping the steady states of `point`."""
    target, monitor = family.curves(point), family.task.monitor
    with monitor.stage("time-constant laws", len(family.powers)) as entry:
        for gate in range(len(family.powers)):
            point = _fit_law(family, point, gate, target, found)
        cost = family.cost(family.curves(point))
        entry.update(residual=family.rms(cost))
    apart = family.cost(target._replace(tau=found.tau))
    if cost > max(4 * apart, 1e-4 * np.sum(family.weight * family.current**2)):
        warnings += (
            "The model's time-constant curves miss those of the single steps, which raises the "
            f"error from {family.rms(apart):.2g} to {family.rms(cost):.2g}. "
            "Try the method auto, or other kinetics.",
        )
    return Estimate(
        family.model_at(point),
        converged,
        "The steady-state curves did not settle. Check the protocol with `jaxfit identify`, or "
        "use the method auto.",
        warnings=warnings,
        details={"steps": _table(family, target, found)},
    )


def _fit_law(
    family: Family, point: np.ndarray, gate: int, target: Curves, found: TimeConstants
) -> np.ndarray:
    def misses(point: np.ndarray) -> np.ndarray:
        curves = family.curves(point)
        slower = np.log(curves.tau[gate] / found.tau[gate])
        moved = np.r_[curves.initial - target.initial, curves.steady - target.steady]
        return np.r_[
            slower / np.hypot(found.error[gate], _TAU_FLOOR), moved.ravel() / _STEADY_ERROR
        ]

    columns = family.acting_on(lambda curves: curves.tau[gate])
    draws = family.task.random.uniform(0.1, 0.9, (_LAW_STARTS, len(point)))
    rough = []
    for start in (point, *np.where(columns, draws, point)):
        rough.append(solve(misses, start, columns, evaluations=30))
        if rough[-1][1].cost < _LAW_FITS:
            break
    return solve(misses, min(rough, key=lambda one: one[1].cost)[0], columns, evaluations=200)[0]


def _table(family: Family, curves: Curves, found: TimeConstants) -> dict[str, Any]:
    def known(row: np.ndarray, error: np.ndarray) -> list[float | None]:
        return [float(x) if e < _UNKNOWN else None for x, e in zip(row, error, strict=True)]

    gates = {
        name: {
            "steady": steady.tolist(),
            "tau": known(tau, error),
            "tau_stderr": known(tau * error, error),
        }
        for name, steady, tau, error in zip(
            family.equations.gate_names, curves.steady, *found, strict=True
        )
    }
    return {"voltage": family.level.tolist(), "holding": family.holding.tolist(), "gates": gates}
