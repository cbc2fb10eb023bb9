"""Any jaxfit model and its recordings, as a NumPyro model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit.errors import InputError, import_extra, unknown_name
from jaxfit.fitting.prepare import ModelSource, load_model
from jaxfit.losses.grids.sampling import every_sample
from jaxfit.losses.problem import LONGEST_STEP, Problem, Recordings
from jaxfit.losses.shooting.pages import Steps
from jaxfit.methods.bayes.options import check_range
from jaxfit.methods.bayes.response import lay_out, response
from jaxfit.models.equations import Equations, State
from jaxfit.recordings.spikes import noise_level
from jaxfit.simulation.steps import FOREVER, advance_gates

numpyro = import_extra("numpyro", "bayes", "Bayesian estimation")
distributions = numpyro.distributions

NOISE, NOISE_TAU = "observation_noise", "noise_tau"
# Each gradient holds a row of the Jacobian for every step.
MAX_STEPS = 500_000
_NOISE_RANGE_MV = (1e-3, 100.0)
_LONGEST_NOISE_TAU_MS = 1000.0


class Data(NamedTuple):
    """The samples that count, with every sweep padded to one length."""

    steps: Steps
    # The step that ends at each sample.
    rows: np.ndarray
    observed: Float[np.ndarray, "sweeps samples signals"]
    # The size of each signal's noise, over that of a voltage.
    relative_noise: Float[np.ndarray, " signals"]
    # In ms since the sample before; far longer than any correlation for a sweep's first.
    gap: Float[np.ndarray, "sweeps samples 1"]
    counted: np.ndarray
    holding: Float[np.ndarray, "sweeps sites"]


class NumPyroModel(eqx.Module):
    """Call it with no arguments. It samples one site for each of `names`, and sees "observed"."""

    equations: Equations = eqx.field(static=True)
    signals: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    priors: tuple[Any, ...]
    # A value for each site, and one for every parameter of the neuron.
    guess: np.ndarray
    parameters: np.ndarray
    data: Data

    @property
    def values(self) -> dict[str, float]:
        """The neuron's own values and rough ones for the rest, for `init_to_value`."""
        return dict(zip(self.names, self.guess.tolist(), strict=True))

    def __call__(self) -> None:
        drawn = {n: numpyro.sample(n, p) for n, p in zip(self.names, self.priors, strict=True)}
        numpyro.sample("observed", self.observation(drawn), obs=self.data.observed)

    def observation(self, drawn: Mapping[str, Any]) -> Any:
        """The data's distribution. It needs none of NumPyro's handlers, which threads share."""
        data, mean = self.data, self.predicted(drawn)
        scale = drawn[NOISE] * jnp.broadcast_to(data.relative_noise, mean.shape)
        if NOISE_TAU in drawn:
            decay = data.gap / drawn[NOISE_TAU]
            mean += jnp.exp(-decay) * jnp.roll(data.observed - mean, 1, axis=1)
            scale *= jnp.sqrt(-jnp.expm1(-2 * decay))
        return distributions.Normal(mean, scale, validate_args=False).mask(data.counted)

    def predicted(self, drawn: Mapping[str, Any]) -> Float[Array, "sweeps samples signals"]:
        """The noise-free signals at the samples that count, given a value for each site."""
        values = self.parameter_values(drawn)

        def run(sweep: tuple) -> Array:
            return response(self.equations, self.signals, values, *sweep)

        return jax.lax.map(run, (self.starts(drawn), self.data.steps, self.data.rows))

    def starts(self, drawn: Mapping[str, Any]) -> Float[Array, "sweeps core+gates"]:
        """Each sweep's initial state. What has no site of its own is settled."""
        equations, values = self.equations, self.parameter_values(drawn)
        sweeps = range(len(self.data.holding))

        def given(name: str) -> Array:
            if name == "electrode":
                resistance = values[equations.names.index("electrode.resistance")]
                return resistance * self.data.holding[:, 0]
            return jnp.stack([drawn[initial_name(sweep, name)] for sweep in sweeps])

        core = jnp.stack([given(name) for name in equations.core_names])
        gates = list(dict.fromkeys(equations.gate_names))
        if all(initial_name(0, name) in drawn for name in gates):
            return jnp.stack([*core, *map(given, gates)], axis=1)
        kinetics = equations.coefficients(values).kinetics[..., None]
        settled = advance_gates(equations, kinetics, State(core, jnp.zeros(1)), FOREVER)
        return jnp.concatenate([core, settled[np.array(equations.distinct_gates)]]).T

    def parameter_values(self, drawn: Mapping[str, Any]) -> Array:
        """Of the neuron, the fixed ones too, in the order of its equations."""
        free = [at for at, name in enumerate(self.equations.names) if name in drawn]
        chosen = jnp.array([drawn[self.equations.names[at]] for at in free])
        return jnp.asarray(self.parameters).at[np.array(free, dtype=int)].set(chosen)


def initial_name(sweep: int, variable: str) -> str:
    return f"initial.{sweep}.{variable}"


def numpyro_model(
    recordings: Recordings,
    model: ModelSource,
    *,
    priors: Mapping[str, Any] | None = None,
    noise: str = "white",
    initial_gates: str = "settled",
    step: float = LONGEST_STEP,
) -> NumPyroModel:
    """The NumPyro model that `nuts` and `smc` sample, for inference of your own.

    Args:
        recordings, model: As for `fit`.
        priors: NumPyro distributions by site name or glob. Other parameters are uniform between
            their bounds, on their own scale.
        noise: "white", or "autoregressive" for noise whose correlation decays with `noise_tau`.
        initial_gates: "settled" at the initial voltage, or "free".
        step: The longest integration step, in ms.

    Returns:
        A function of no arguments. It samples one site for each of its `names`.
    """
    problem = Problem(load_model(model, recordings), recordings)
    if noise not in ("white", "autoregressive"):
        raise unknown_name("kind of noise", str(noise), ("white", "autoregressive"))
    if initial_gates not in ("settled", "free"):
        raise unknown_name("choice of initial gates", str(initial_gates), ("settled", "free"))
    check_range("step", step, 1e-4, 10)
    data = _data(problem, step)
    sites = _parameter_sites(problem) | _noise_sites(problem, noise)
    sites |= _initial_sites(problem, initial_gates)
    for name, prior in _by_site(problem, priors or {}, list(sites)).items():
        sites[name] = (prior, sites[name][1])
    chosen, guess = zip(*sites.values(), strict=True)
    return NumPyroModel(
        problem.equations,
        problem.signals,
        tuple(sites),
        chosen,
        np.array(guess, dtype=float),
        problem.space.values,
        jax.device_put(data),
    )


Sites = dict[str, tuple[Any, float]]


def _parameter_sites(problem: Problem) -> Sites:
    flat = {"linear": distributions.Uniform, "log": distributions.LogUniform}
    return {
        name: (flat[one.scale](*one.bounds), one.value)
        for name, one in problem.model.parameters.items()
        if one.free and one.bounds
    }


def _noise_sites(problem: Problem, noise: str) -> Sites:
    level = np.mean([noise_level(one.observed[:, 0]) for one in problem.traces])
    guess = float(np.clip(level, 10 * _NOISE_RANGE_MV[0], _NOISE_RANGE_MV[1] / 2))
    sites: Sites = {NOISE: (distributions.LogUniform(*_NOISE_RANGE_MV), guess)}
    if noise == "autoregressive":
        dt = min(one.dt for one in problem.traces)
        longest = max(_LONGEST_NOISE_TAU_MS, 100 * dt)
        sites[NOISE_TAU] = (distributions.LogUniform(dt / 4, longest), 2 * dt)
    return sites


def _initial_sites(problem: Problem, initial_gates: str) -> Sites:
    sites: Sites = {}
    for sweep, trace in enumerate(problem.traces):
        first = dict(zip(problem.signals, trace.observed[0], strict=True))
        for name in problem.equations.core_names:
            if name.endswith("voltage"):
                guess = first.get(name, trace.observed[0, 0])
                sites[initial_name(sweep, name)] = (distributions.Normal(-65.0, 30.0), guess)
            elif name.endswith("calcium"):
                guess = max(first.get(name, 0.0), 0.01)
                sites[initial_name(sweep, name)] = (distributions.Exponential(1.0), guess)
        for name in problem.equations.gate_names if initial_gates == "free" else ():
            sites[initial_name(sweep, name)] = (distributions.Uniform(0.0, 1.0), 0.5)
    return sites


def _by_site(problem: Problem, priors: Mapping[str, Any], sites: list[str]) -> dict[str, Any]:
    if not isinstance(priors, Mapping):
        raise InputError("Give the priors as a dict from parameter names to NumPyro distributions.")
    chosen: dict[str, Any] = {}
    for pattern, prior in priors.items():
        if not isinstance(prior, distributions.Distribution) or prior.shape() or prior.is_discrete:
            raise InputError(
                f"The prior of {pattern} is not a NumPyro distribution of one continuous number; "
                "give one such as numpyro.distributions.LogNormal(4.0, 0.5)."
            )
        names = [pattern] if pattern in sites else problem.model.matching(pattern)
        if not set(names) & set(sites):
            raise InputError(f"{pattern} has a prior but is fixed; free it, or drop the prior.")
        chosen |= {name: prior for name in names if name in sites}
    return chosen


def _data(problem: Problem, step: float) -> Data:
    traces = problem.traces
    longest = max(max(one.duration / step, len(one.observed)) for one in traces)
    if longest * len(traces) > MAX_STEPS:
        raise InputError(
            f"Sampling takes up to {MAX_STEPS:,} integration steps, and these data need "
            f"{longest * len(traces):,.0f}. Choose a --window or --sweeps."
        )
    segments = [every_sample(one, step) for one in traces]
    kept = [np.flatnonzero(one.weight[:, 0]) for one in traces]
    most = max(map(len, kept))
    rows, observed, gaps = [], [], []
    for trace, segment, index in zip(traces, segments, kept, strict=True):
        padded = np.pad(index, (0, most - len(index)), "edge")
        rows.append(padded * (len(segment.dt) // (len(trace.observed) - 1)))
        observed.append(trace.observed[padded])
        gaps.append(np.r_[FOREVER, trace.dt * np.maximum(np.diff(padded), 1)])
    return Data(
        lay_out(segments),
        np.array(rows),
        np.array(observed),
        traces[0].weight.max(axis=0) ** -0.5,
        np.array(gaps)[..., None],
        np.array([np.arange(most) < len(index) for index in kept])[..., None],
        np.array([one.holding for one in traces]),
    )
