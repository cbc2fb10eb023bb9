"""The No-U-Turn sampler, started at the optimum and preconditioned by its curvature."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfit._files import PathLike
from jaxfit.analysis.posterior import diagnose, import_arviz
from jaxfit.fitting.task import Estimate, Task
from jaxfit.methods.bayes.chains import STATS, Sampler, advance, first_state
from jaxfit.methods.bayes.checkpoint import Arrays, checkpointed
from jaxfit.methods.bayes.density import constrained
from jaxfit.methods.bayes.options import check_range
from jaxfit.methods.bayes.summary import by_name, shortfalls, summarize
from jaxfit.methods.bayes.target import TargetDensity

# Unless the user sets their number, draws go on through these totals until they pass.
_TOTALS = (1000, 1400, 2000, 2800, 4000)
# Chains further apart than this will not agree within those totals.
_HOPELESS_R_HAT = 1.1
_FEWEST_DRAWS = 10


def nuts(
    task: Task,
    *,
    priors: Mapping[str, Any] | None = None,
    noise: str = "white",
    initial_gates: str = "auto",
    step: float = 0.025,
    chains: int = 4,
    warmup: int = 100,
    draws: int = 0,
    target_accept: float = 0.8,
    max_depth: int = 7,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Sample the posterior around the best fit. Options: docs/reference/methods.md."""
    check_range("chains", chains, 1, 32)
    check_range("warmup", warmup, 0, 10_000)
    check_range("draws", draws or _FEWEST_DRAWS, _FEWEST_DRAWS, 400_000 // chains)
    check_range("target_accept", target_accept, 0.3, 0.999)
    check_range("max_depth", max_depth, 1, 12)
    import_arviz()
    seed = int(task.random.integers(2**31))
    target = TargetDensity(task, priors, noise, initial_gates, step)
    lengths = [draws] if draws else [total // chains for total in _TOTALS]
    settings = (target.settings, seed, chains, warmup, draws, target_accept, max_depth)
    with checkpointed(checkpoint, task, "nuts", *settings) as saved:
        frame = target.unpack(saved.state) if saved.state else target.at_optimum()
        sampler = Sampler(target.model, frame, warmup, target_accept, max_depth, seed)
        state = saved.state or first_state(sampler, chains, lengths[-1]) | target.pack(frame)
        for length in lengths:
            with task.monitor.stage("sampling", warmup + length) as entry:
                while state["done"] < warmup + length:
                    state = advance(sampler, state)
                    saved.keep(state)
                    task.monitor.report(int(state["done"]))
                entry.update(steps=warmup + length)
            values = _values(sampler, state, length)
            diagnostics = diagnose(by_name(sampler.model, values))
            hopeless = any(one["r_hat"] > _HOPELESS_R_HAT for one in diagnostics.values())
            if hopeless or not shortfalls(diagnostics):
                break
        return _estimate(task, sampler, values, state["stats"][warmup : warmup + length])


def _values(sampler: Sampler, state: Arrays, length: int) -> np.ndarray:
    """Shaped (chains, draws, sites)."""
    u = state["draws"][sampler.warmup : sampler.warmup + length].swapaxes(0, 1)
    positions = np.array([sampler.frame.position(one) for one in u.reshape(-1, u.shape[-1])])
    return np.asarray(constrained(sampler.model, positions)).reshape(u.shape)


def _estimate(task: Task, sampler: Sampler, values: np.ndarray, rows: np.ndarray) -> Estimate:
    stats = dict(zip(STATS, rows.T, strict=True))
    stats |= {"diverging": stats["diverging"] > 0, "n_steps": stats["n_steps"].astype(int)}
    divergences = int(stats["diverging"].sum())
    details = {
        "divergences": divergences,
        "step_size": float(stats["step_size"][0, 0]),
        "gradients_per_draw": float(stats["n_steps"].mean()),
        "share_at_max_depth": float(np.mean(stats["n_steps"] >= 2**sampler.max_depth - 1)),
    }
    faults = [f"{divergences} of {stats['diverging'].size} draws diverged"] if divergences else []
    remedy = "Raise the option " + ("target_accept" if divergences else "draws")
    remedy += " and max_depth" * (details["share_at_max_depth"] > 0.2)
    remedy += ", or fix or give priors to the parameters that the data leave loose."
    remedy += " For many parameters of a spiking model, try the method valley."
    arrays = {f"sample_stats/{name}": array for name, array in stats.items()}
    return summarize(task, sampler.model, values, faults, remedy, details, arrays)
