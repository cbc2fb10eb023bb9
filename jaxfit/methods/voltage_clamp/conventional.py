"""The textbook readings of a step family, which give the step-by-step methods their start."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import exprel

from jaxfit.methods.voltage_clamp.family import Family, solve

_GRID, _STARTS = 9, 2
# A fit that leaves this share of a trace's energy needs no other start.
_EXACT = 1e-22


class Exponentials(NamedTuple):
    """Of a constant plus exponentials of free size through each trace."""

    # Shaped (gates, steps).
    tau: np.ndarray
    # The steady-state current, and its standard error up to a common factor.
    asymptote: np.ndarray
    error: np.ndarray


def exponential_fits(family: Family, *guesses: np.ndarray) -> Exponentials:
    """Search for each trace's time constants, or refine the best of some guesses at them."""
    own = [[np.log(one[:, step]) for one in guesses] for step in range(len(family.level))]
    rows = np.transpose([_exponential_fit(family, *pair) for pair in enumerate(own)])
    return Exponentials(rows[:-2], rows[-2], rows[-1])


def curves_from_peaks(family: Family, fits: Exponentials) -> np.ndarray:
    """A point at which peak and settled currents match, if opening ends before closing begins."""
    peaks = np.take_along_axis(family.current, np.abs(family.current).argmax(1)[:, None], 1)[:, 0]

    def misses(point: np.ndarray) -> np.ndarray:
        curves = family.curves(point)
        widest = curves._replace(steady=np.maximum(curves.initial, curves.steady))
        return np.r_[family.settled(widest) - peaks, family.settled(curves) - fits.asymptote]

    columns = steady_columns(family)
    draws = np.where(columns, family.task.random.uniform(0.1, 0.9, (5, len(columns))), family.start)
    found = [solve(misses, start, columns, evaluations=40) for start in (family.start, *draws)]
    return min(found, key=lambda one: one[1].cost)[0]


def steady_columns(family: Family) -> np.ndarray:
    """Which free parameters are the conductance or shape the steady-state curves."""
    return family.acting_on(lambda curves: np.r_[curves.g, curves.steady.ravel()])


def _exponential_fit(family: Family, step: int, guesses: list[np.ndarray]) -> np.ndarray:
    """A product of gates decays at each sum of multiples of their rates; the sizes are linear."""
    time, root = family.time[step], np.sqrt(family.weight[step])
    dt, count = family.dt[step], family.count[step][:, None]
    first = time[:, None] / dt - (count - 1) / 2
    size = max(np.abs(family.current[step]).max(), 1e-300)
    target = root * family.current[step] / size
    multiples = np.array(list(itertools.product(*(range(power + 1) for power in family.powers))))

    def basis(log_tau: np.ndarray) -> np.ndarray:
        # Exact means over the bins, since the curves are very sensitive to the asymptotes.
        decay = dt * (multiples @ np.exp(-log_tau))
        return root[:, None] * np.exp(-first * decay) * exprel(-count * decay) / exprel(-decay)

    def misses(log_tau: np.ndarray) -> np.ndarray:
        modes = basis(log_tau)
        return modes @ np.linalg.lstsq(modes, target, rcond=1e-10)[0] - target

    def cost(log_tau: np.ndarray) -> float:
        return float(np.sum(misses(log_tau) ** 2))

    limits = np.log([(time[1] - time[0]) / 4, 3 * time[-1]])
    grid = np.linspace(limits[0], limits[1], _GRID + 2)[1:-1]
    is_uneven = bool(np.ptp(family.powers))
    choose = itertools.permutations if is_uneven else itertools.combinations
    starts = map(np.array, choose(grid, len(family.powers)))

    def refined(starts: Iterable[np.ndarray], best: np.ndarray) -> np.ndarray:
        for start in starts:
            if cost(best) > _EXACT * (target @ target):
                inside = np.clip(start, *limits)
                found = least_squares(misses, inside, bounds=limits, gtol=1e-15, max_nfev=25)
                best = min(best, found.x, key=cost)
        return best

    promising = sorted(guesses or starts, key=cost)[:_STARTS]
    best = refined(promising, promising[0])
    if not guesses:
        # A sum or a multiple of the rates can pass for one of them, and one gate for the other.
        shifts = np.log([2, 1 / 2, 1 / 5])[:, None, None] * np.eye(len(best))
        aliases = [best, *(best + shifts).reshape(-1, len(best))]
        best = refined([*aliases[1:], *(one[::-1] for one in aliases if is_uneven)], best)
    to_asymptote = np.linalg.pinv(basis(best), rcond=1e-10)[0]
    return np.r_[np.exp(best), size * to_asymptote @ target, np.linalg.norm(to_asymptote)]
