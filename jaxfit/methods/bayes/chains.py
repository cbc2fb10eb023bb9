"""NumPyro's NUTS, stepped one draw at a time so that a run can report, stop and resume."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit._parallel import parallel_map
from jaxfit.methods.bayes.checkpoint import Arrays
from jaxfit.methods.bayes.density import potential, slopes
from jaxfit.methods.bayes.frame import Frame
from jaxfit.methods.bayes.model import NumPyroModel, numpyro

STATS = ("lp", "energy", "acceptance_rate", "n_steps", "diverging", "step_size")
_FIRST_STEP_SIZE = 0.3
# Warm-up shorter than this adapts only the step size.
_FEWEST_FOR_METRIC = 40
_start_averaging, _average = numpyro.infer.hmc_util.dual_averaging()


class Sampler(NamedTuple):
    model: NumPyroModel
    frame: Frame
    warmup: int
    target_accept: float
    max_depth: int
    seed: int


def first_state(sampler: Sampler, chains: int, capacity: int) -> Arrays:
    """Chains start at separate draws from the frame, pulled in if those miss the posterior."""
    frame, size = sampler.frame, len(sampler.frame.centre)
    ceiling = float(slopes(sampler.model, frame.centre).potential) + 10 + 2 * size
    starts = []
    for draw in np.random.default_rng(sampler.seed).standard_normal((chains, size)):
        for u in draw * 0.7 ** np.arange(30)[:, None]:
            at = slopes(sampler.model, frame.position(u))
            if at.potential < ceiling:
                break
        stretch = frame.axes @ (np.eye(size) + frame.bend @ u + u @ frame.bend)
        starts.append((u, at.potential, np.asarray(at.gradient) @ stretch))
    u, energy, gradient = map(np.array, zip(*starts, strict=True))
    return {
        "done": np.array(0),
        "u": u,
        "potential": energy,
        "gradient": gradient,
        "variances": np.ones(size),
        "averaging": _averaging_from(_FIRST_STEP_SIZE),
        "draws": np.zeros((sampler.warmup + capacity, chains, size)),
        "gradients": np.zeros((sampler.warmup, chains, size)),
        "stats": np.zeros((sampler.warmup + capacity, chains, len(STATS))),
    }


def advance(sampler: Sampler, state: Arrays) -> Arrays:
    """One more draw from every chain. The chains share their step size and metric."""
    done, warming = int(state["done"]), state["done"] < sampler.warmup
    step_size = math.exp(state["averaging"][0 if warming else 1])
    shared = (sampler.model, sampler.frame, sampler.max_depth, step_size, state["variances"])

    def draw(chain: int) -> tuple:
        place = (state[name][chain] for name in ("u", "potential", "gradient"))
        return _transition(*shared, np.array([sampler.seed, done, chain]), *place)

    moved = parallel_map(draw, range(len(state["u"])))
    u, energy, gradient, stats = map(np.array, zip(*moved, strict=True))
    state = state | {"done": np.array(done + 1), "u": u, "potential": energy, "gradient": gradient}
    state["draws"][done], state["stats"][done] = u, stats
    if warming:
        state["gradients"][done] = gradient
        shortfall = sampler.target_accept - stats[:, STATS.index("acceptance_rate")].mean()
        state["averaging"] = np.array(_average(shortfall, tuple(state["averaging"])))
    if done + 1 == sampler.warmup // 2 and sampler.warmup >= _FEWEST_FOR_METRIC:
        # Draws and gradients both measure the width, and err in opposite ways in a short run.
        recent = slice(done // 4, done + 1)
        width, steepness = (state[name][recent].var(axis=(0, 1)) for name in ("draws", "gradients"))
        state["variances"] = np.sqrt((width + 1e-6) / (steepness + 1e-6))
        state["averaging"] = _averaging_from(math.exp(state["averaging"][1]))
    return state


def _averaging_from(step_size: float) -> np.ndarray:
    log_size = math.log(step_size)
    return np.array([log_size, log_size, *_start_averaging(log_size + math.log(2))[2:]], float)


@compiled("max_depth")
def _transition(
    model: NumPyroModel,
    frame: Frame,
    max_depth: int,
    step_size: float,
    variances: Array,
    label: Array,
    *place: Any,
) -> tuple[Array, Array, Array, Array]:
    begin, sample = numpyro.infer.hmc.hmc(lambda u: potential(model, frame.position(u)))
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(label[0]), label[1]), label[2])
    fixed = {"adapt_step_size": False, "adapt_mass_matrix": False, "trajectory_length": None}
    start = numpyro.infer.util.ParamInfo(*place)
    end = sample(
        begin(start, 0, step_size, variances, max_tree_depth=max_depth, rng_key=key, **fixed)
    )
    stats = (-end.potential_energy, end.energy, end.accept_prob, end.num_steps, end.diverging)
    return end.z, end.potential_energy, end.z_grad, jnp.array([*stats, step_size])
