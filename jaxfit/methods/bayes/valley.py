"""A sampler for many parameters: independent draws along the valley, kept by Metropolis's rule."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special, stats

from jaxfit._compile import compiled
from jaxfit._files import PathLike
from jaxfit._parallel import parallel_map
from jaxfit.analysis.posterior import diagnose, import_arviz
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.bayes.checkpoint import Arrays, checkpointed
from jaxfit.methods.bayes.density import constrained
from jaxfit.methods.bayes.options import check_range
from jaxfit.methods.bayes.summary import by_name, shortfalls, summarize
from jaxfit.methods.bayes.target import TargetDensity
from jaxfit.methods.bayes.valley_map import locate, valley_map, wide_axes

_CHAINS, _BATCH, _ROUND = 4, 32, 256
# In rounds: those that only shape the proposal, and the totals at which the draws are judged.
_PILOTS, _TOTALS = 3, (4, 8, 12, 16, 22, 28, 34, 40)
# Of the Student's t along the wide axes, and along each of the others.
_WIDE_FREEDOM, _NARROW_FREEDOM = 5, 15
# The proposal as it was counts as this many draws when it is shaped anew.
_INERTIA = 10
# Points that cannot be reached may hide a part of the posterior; at most this share may be.
_MOST_LOST = 0.1


def valley(
    task: Task,
    *,
    priors: Mapping[str, Any] | None = None,
    noise: str = "white",
    initial_gates: str = "auto",
    step: float = 0.025,
    draws: int = 0,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Sample a posterior that is a thin curved valley. Options: docs/reference/methods.md."""
    check_range("draws", draws or _ROUND, _ROUND, 400_000)
    import_arviz()
    seed = int(task.random.integers(2**31))
    target = TargetDensity(task, priors, noise, initial_gates, step)
    with checkpointed(checkpoint, task, "valley", target.settings, seed, draws) as saved:
        frame = target.unpack(saved.state) if saved.state else target.at_optimum()
        model, size, wide = target.model, len(frame.centre), wide_axes(frame)
        mapped = valley_map(model, frame)
        state = saved.state or target.pack(frame) | _first_state(size, wide)
        for total in [-(-draws // _ROUND)] if draws else _TOTALS:
            with task.monitor.stage("sampling", _PILOTS + total) as entry:
                while state["rounds"] < _PILOTS + total:
                    state = _advance(state, lambda u: locate(model, mapped, u), seed)
                    saved.keep(state)
                    task.monitor.report(int(state["rounds"]))
                entry.update(steps=total * _ROUND)
            log_weights = state["log_weights"][: total * _ROUND]
            chosen = _chains(log_weights, seed)
            values = np.asarray(constrained(model, state["positions"]))[chosen]
            if not shortfalls(diagnose(by_name(model, values))):
                break
        lost = float(np.isinf(log_weights).mean())
        details = {"acceptance": float((np.diff(chosen) > 0).mean()), "share_lost": lost}
        faults = [f"{lost:.0%} of the draws found no point"] if lost > _MOST_LOST else []
        remedy = "Raise the option draws, or fix or give priors to what the data leave loose."
        return summarize(task, model, values, faults, remedy, details, {})


def _first_state(size: int, wide: int) -> Arrays:
    drawn = {"positions": np.zeros((0, size)), "log_weights": np.zeros(0)}
    return {"rounds": np.array(0), "mean": np.zeros(wide), "shape": np.eye(wide), **drawn}


def _advance(state: Arrays, find: Any, seed: int) -> Arrays:
    """One more round of draws, which either shapes the proposal or is kept."""
    random, wide = np.random.default_rng([seed, int(state["rounds"])]), len(state["mean"])
    wanted = random.standard_t(_NARROW_FREEDOM, (_ROUND, state["positions"].shape[1]))
    if wide:
        student = stats.multivariate_t(state["mean"], state["shape"], _WIDE_FREEDOM)
        wanted[:, :wide] = student.rvs(_ROUND, random).reshape(_ROUND, wide)
    found = parallel_map(find, np.split(wanted, _ROUND // _BATCH))
    positions, reached, density = map(np.concatenate, zip(*found, strict=True))
    reached = np.where(np.isfinite(density)[:, None], reached, wanted)
    log_weights = density - stats.t.logpdf(reached[:, wide:], _NARROW_FREEDOM).sum(axis=1)
    log_weights -= student.logpdf(reached[:, :wide]) if wide else 0.0
    if state["rounds"] < _PILOTS:
        news = _reshaped(state, reached[:, :wide], log_weights)
    else:
        news = {"positions": positions, "log_weights": log_weights}
        news = {name: np.concatenate([state[name], more]) for name, more in news.items()}
    return state | news | {"rounds": state["rounds"] + 1}


def _reshaped(state: Arrays, points: np.ndarray, log_weights: np.ndarray) -> Arrays:
    if not np.isfinite(log_weights).any():
        return {}
    weights = special.softmax(log_weights)
    mean = weights @ points
    spread = (weights * (points - mean).T) @ (points - mean)
    trust = 1 / (1 + _INERTIA * weights @ weights)
    moments = {"mean": mean, "shape": spread}
    return {name: state[name] + trust * (new - state[name]) for name, new in moments.items()}


def _chains(log_weights: np.ndarray, seed: int) -> np.ndarray:
    """For each chain, which of its own draws it holds after each of them."""
    thresholds = np.log(np.random.default_rng(seed).random(len(log_weights)))
    numbers = np.arange(len(log_weights))
    rows = (one.reshape(-1, _CHAINS) for one in (numbers, log_weights, thresholds))
    held = np.asarray(_metropolis(*rows)).T
    # Until a chain has found a point it holds none, so it is given its first.
    first = np.where(held >= 0, held, len(numbers) - 1).min(axis=1, keepdims=True)
    return np.maximum(held, first)


@compiled(brief=True)
def _metropolis(numbers: Array, log_weights: Array, thresholds: Array) -> Array:
    def step(held: tuple[Array, Array], offer: tuple[Array, ...]) -> tuple[tuple, Array]:
        number, log_weight, threshold = offer
        taken = log_weight > held[1] + threshold
        held = jnp.where(taken, number, held[0]), jnp.where(taken, log_weight, held[1])
        return held, held[0]

    none = jnp.full(_CHAINS, -1), jnp.full(_CHAINS, -jnp.inf)
    return jax.lax.scan(step, none, (numbers, log_weights, thresholds))[1]
