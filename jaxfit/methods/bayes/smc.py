"""Adaptive tempered sequential Monte Carlo, which also gives the evidence for a model."""

import math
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
from jaxfit.analysis.posterior import import_arviz
from jaxfit.errors import unknown_name
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.bayes import tempering
from jaxfit.methods.bayes.checkpoint import Arrays, checkpointed
from jaxfit.methods.bayes.density import constrained, log_likelihood, log_prior, unconstrained
from jaxfit.methods.bayes.frame import Frame
from jaxfit.methods.bayes.model import NumPyroModel
from jaxfit.methods.bayes.options import check_range
from jaxfit.methods.bayes.summary import summarize
from jaxfit.methods.bayes.target import TargetDensity

_POPULATIONS, _BATCH = 4, 16
_MOST_STAGES = 200
# Of the Student's t around the optimum, whose tails must cover the posterior's.
_DEGREES_OF_FREEDOM = 8
_IMPOSSIBLE = -1e100
# Particles that end a stage more correlated than this with its start have hardly moved.
_STUCK = 0.9
_LARGEST_EVIDENCE_ERROR = 1.0


def smc(
    task: Task,
    *,
    priors: Mapping[str, Any] | None = None,
    noise: str = "white",
    initial_gates: str = "auto",
    step: float = 0.025,
    origin: str = "optimum",
    particles: int = 1024,
    moves: int = 20,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Temper from around the best fit, or from the prior. Options: docs/reference/methods.md."""
    if origin not in ("optimum", "prior"):
        raise unknown_name("origin", origin, ("optimum", "prior"))
    check_range("particles", particles, _POPULATIONS * _BATCH, 100_000)
    check_range("moves", moves, 1, 1000)
    import_arviz()
    seed = int(task.random.integers(2**31))
    target = TargetDensity(task, priors, noise, initial_gates, step)
    shape = (_POPULATIONS, _BATCH * math.ceil(particles / _POPULATIONS / _BATCH))
    settings = (target.settings, seed, origin, shape, moves)
    with checkpointed(checkpoint, task, "smc", *settings) as saved:
        frame = None
        if origin == "optimum":
            frame = target.unpack(saved.state) if saved.state else target.at_optimum()
        path = _Path(target.model, frame)
        with task.monitor.stage("tempering", 100) as entry:
            state = saved.state or tempering.first_state(path.draw(shape, seed), path.densities)
            state |= target.pack(frame) if frame else {}
            while state["temperatures"][-1] < 1 and len(state["temperatures"]) <= _MOST_STAGES:
                state = tempering.advance(state, path.densities, moves, seed)
                saved.keep(state)
                task.monitor.report(int(100 * state["temperatures"][-1] ** 0.25))
            entry.update(steps=len(state["temperatures"]) - 1)
        return _estimate(task, path, state)


class _Path:
    """From the prior, or from a Student's t in `frame`, to the posterior."""

    def __init__(self, model: NumPyroModel, frame: Frame | None):
        self.model, self.frame = model, frame
        self._student = stats.multivariate_t(np.zeros(len(model.names)), df=_DEGREES_OF_FREEDOM)

    def draw(self, shape: tuple[int, int], seed: int) -> np.ndarray:
        if self.frame:
            return self._student.rvs(shape, random_state=np.random.default_rng(seed))
        keys = jax.random.split(jax.random.key(seed), len(self.model.priors))
        pairs = zip(self.model.priors, keys, strict=True)
        values = np.stack([prior.sample(key, (math.prod(shape),)) for prior, key in pairs], axis=1)
        return np.asarray(unconstrained(self.model, values)).reshape(*shape, -1)

    def positions(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        return np.array([self.frame.position(u) for u in flat]) if self.frame else flat

    def densities(self, points: np.ndarray) -> np.ndarray:
        batches = self.positions(points).reshape(-1, _BATCH, points.shape[-1])
        found = parallel_map(lambda batch: _log_densities(self.model, batch), batches)
        prior, likelihood = np.concatenate(found, axis=1).reshape(2, *points.shape[:2])
        if not self.frame:
            return np.stack([prior, likelihood])
        reference = self._student.logpdf(points)
        return np.stack([reference, prior + likelihood + self.frame.log_volume - reference])


@compiled()
def _log_densities(model: NumPyroModel, positions: Array) -> Array:
    def both(position: Array) -> Array:
        return jnp.stack([log_prior(model, position), log_likelihood(model, position)])

    found = jax.vmap(both)(positions).T
    return jnp.where(jnp.isfinite(found), jnp.maximum(found, _IMPOSSIBLE), _IMPOSSIBLE)


def _estimate(task: Task, path: _Path, state: Arrays) -> Estimate:
    points, each, reached = state["points"], state["log_evidence"], state["temperatures"][-1]
    error = float(each.std(ddof=1) / math.sqrt(len(each)))
    stuck = int(np.sum(state["correlations"] > _STUCK))
    faults = []
    if reached < 1:
        faults.append(f"the tempering stopped at {reached:.2g} of the way")
    if stuck:
        faults.append(f"the particles collapsed, hardly moving in {stuck} of the stages")
    if not error <= _LARGEST_EVIDENCE_ERROR:
        faults.append(f"the populations' log evidences scatter by {error:.3g}")
    remedy = "Raise the options particles and moves, or free fewer parameters."
    if not path.frame:
        remedy += " For data with spikes, use origin=optimum."
    evidence = special.logsumexp(each) - math.log(len(each))
    details = {
        "log_evidence": float(evidence) if reached == 1 else math.nan,
        "log_evidence_error": error,
        "temperatures": state["temperatures"].tolist(),
    }
    values = np.asarray(constrained(path.model, path.positions(points))).reshape(points.shape)
    return summarize(task, path.model, values, faults, remedy, details, {})
