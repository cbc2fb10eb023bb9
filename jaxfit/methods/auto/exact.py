"""The route of `auto` for a model that can follow its data spike for spike."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfit.analysis.uncertainty import information
from jaxfit.fitting.settling import barrier_weights
from jaxfit.fitting.task import Estimate, Task, estimate_at
from jaxfit.losses.grids.sampling import adaptive, every_sample
from jaxfit.losses.problem import LONGEST_STEP
from jaxfit.losses.shooting.loss import Loss
from jaxfit.methods.auto.guarded import held_share
from jaxfit.methods.auto.release import (
    MODEL_ERROR,
    affordable,
    in_blocks,
    is_long,
    release,
    whole_in_blocks,
)
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.methods.free_run import FINAL_BARRIER, SLIGHT, least_squares_estimate
from jaxfit.methods.search import EXCERPT_MS, redraw_channels, wider_search
from jaxfit.models.equations import value_vector
from jaxfit.optimize.loop import Descent, minimize
from jaxfit.simulation.free_run import free_run
from jaxfit.simulation.steady import resting_state

_BLOCKS_MS = (1.5, 6.0, 25.0)
_SHORT_BLOCK_MS = 0.1
# In mV: as exact as the integrator and the digits in a file allow.
_EXACT = 2e-5
# In mV: a residual that the ladder's coarse mesh may leave by itself.
_MESH_ERROR = 0.03
# Residuals that stay correlated over this many samples are not just noise.
_STRUCTURED = 2.0
# Steps times parameters, summed over redraws.
_WORK = 8e6
_HELD = "A few spikes differ in the free run, so the fit leaves out {:.1%} of the data around them."


def compile_free_runs(task: Task) -> None:
    """Run what follows the search on a few samples. Its programs then serve any number."""
    problem, few = task.problem, task.problem.traces[0].cut(0, 10)
    loss, values = problem.loss([every_sample(few, LONGEST_STEP)]), value_vector(problem.model)
    loss.initial_states(loss.start())
    rest = resting_state(problem.equations, values, few.holding)
    free_run(problem.equations, values, rest, few.injected, few.dt)


def exact_fit(task: Task, point: np.ndarray, widened: bool = False) -> Estimate | None:
    """The least-squares fit of whole sweeps, or None if the model is too far from the cell."""
    for rung, (block, blocked) in enumerate(_ladder(task)):
        name = f"free runs of {block:g} ms"
        floor = SLIGHT if task.problem.equations.has_instantaneous else _MESH_ERROR
        best = task.monitor.descend(name, blocked, point, 4e-3, floor, steps=20, tolerance=2e-3)
        point, blocked_cost = best.point, best.cost
        # A reset to a noisy sample near threshold magnifies the noise.
        if best.cost > (MODEL_ERROR + 2.5 * task.noise) ** 2:
            return None
        if best.cost < _EXACT**2:
            break
        # The first rung on a fine mesh shows a wrong minimum, before the costly ones are climbed.
        doubtful = rung == 1 and block == _SHORT_BLOCK_MS and best.cost > SLIGHT**2
        if doubtful and not (widened or task.informed):
            better = wider_search(task, point)
            if better is not None:
                return exact_fit(task, better, widened=True)
    if (released := release(task, best)) is None:
        return None
    loss, best = released
    if share := held_share(loss):
        warnings = (_HELD.format(share),)
        return dataclasses.replace(estimate_at(loss, best.point, True), warnings=warnings)
    if min(best.cost, blocked_cost) > _EXACT**2:
        # The coarse mesh will do where noise hides its error. In a long run it hides no channel.
        if information(loss, best.point).correlation_samples > _STRUCTURED:
            loss, best = _search_again(task, whole_in_blocks(task, _BLOCKS_MS[1]), loss, best)
        elif not is_long(task):
            loss, best = _search_again(task, blocked, loss, best)
    if not best.converged:
        # A channel that the protocol hardly opens leaves a long valley, slow but sure to follow.
        limits = affordable(task, 400), 2e-5
        best = task.descend("whole window, continued", loss, best.point, FINAL_BARRIER, *limits)
    estimate = least_squares_estimate(task, loss, best)
    if best.cost > SLIGHT**2 and estimate.details["correlation_samples"] > _STRUCTURED:
        warning = (
            f"The residual of {best.cost**0.5:.2g} mV is correlated. Unless the noise is too, the "
            "model lacks something or a weak channel is in a local minimum; try another --seed."
        )
        return dataclasses.replace(estimate, warnings=(warning,))
    return estimate


def _ladder(task: Task) -> Iterator[tuple[float, Loss]]:
    """Losses with ever longer blocks, each of which the true model would pass."""
    excerpts = informative_excerpts(task.holdout.training, EXCERPT_MS)
    dts = [one.dt for one in excerpts]
    mesh = [adaptive(excerpt, fine=0.02, coarse=0.2) for excerpt in excerpts]
    # An abrupt upstroke magnifies the error of second-order steps, and in all but short
    # blocks that of a coarse mesh too. Either would pass for the model's own.
    abrupt = task.problem.equations.has_instantaneous
    if abrupt:
        yield _SHORT_BLOCK_MS, in_blocks(task, mesh, dts, _SHORT_BLOCK_MS, substeps=1)
        mesh = [every_sample(excerpt, LONGEST_STEP) for excerpt in excerpts]
    for block in (_SHORT_BLOCK_MS,) * abrupt + _BLOCKS_MS:
        yield block, in_blocks(task, mesh, dts, block, substeps=int(abrupt))


def _recentred(loss: Loss, point: np.ndarray) -> np.ndarray:
    """Refit under a heavy barrier, to draw a parameter off the bound that has trapped it."""
    size, point = len(loss.names), point.copy()
    point[:size][np.abs(point[:size] - 0.5) > 0.48] = 0.5
    for total in (1.2, 0.12):
        weights = barrier_weights(loss, total)
        # The initial states are already good, and need not be near the settled ones.
        weights[size:] = 4e-3
        point = minimize(loss, point, barrier=weights, steps=80, tolerance=2e-4).point
    return point


def _search_again(task: Task, fine: Loss, loss: Loss, best: Descent) -> tuple[Loss, Descent]:
    """Look for a weak channel that the clamped search could not resolve."""
    budget = int(_WORK / (len(fine.names) * sum(len(one.dt) for one in fine.segments)))
    if budget < 2:
        return loss, best

    def refit(start: np.ndarray, barriers: tuple[float, ...] = (0.03, 4e-4)) -> Descent:
        for barrier in barriers:
            found = task.monitor.settle(fine, start, barrier, steps=40, tolerance=2e-3)
            start = found.point
        return found

    with task.monitor.stage("second search", budget) as entry:
        before = refit(best.point, (4e-4,))
        shaken = refit(_recentred(fine, best.point), (4e-4,)) if fine.setting.substeps else before
        better = shaken if shaken.value < before.value - 0.1 else before
        after, count = redraw_channels(task, fine, better, refit, budget, 12, _EXACT**2)
        entry.update(residual=after.cost**0.5, steps=count)
    if after is before:
        return loss, best
    again = release(task, after)
    return again if again and again[1].cost < best.cost else (loss, best)
