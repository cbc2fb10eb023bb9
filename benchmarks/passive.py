"""The Bayesian methods on a passive membrane, beside exact answers that use none of jaxfit."""

import math

import numpy as np
from scipy import special, stats

import jaxfit
from jaxfit.recordings import stimuli

G, REVERSAL, DT = 0.2, -62.0, 0.1
G_BOUNDS, REVERSAL_BOUNDS = (0.02, 2.0), (-80.0, -50.0)
SITES = ("leak.g", "leak.reversal", "initial.0.soma_voltage", "observation_noise")


def membrane():
    g, reversal = jaxfit.Parameter(G, G_BOUNDS, "log"), jaxfit.Parameter(REVERSAL, REVERSAL_BOUNDS)
    soma = jaxfit.Compartment("soma", [jaxfit.Channel("leak", g, reversal)], 1.0)
    return jaxfit.Neuron("passive", [soma])


def recording(voltage_noise, observation_noise, duration=25.0, seed=0):
    """Drawn from the exact transition density."""
    stimulus = stimuli.random_steps(duration, amplitudes=(-2, 2), lengths=(2, 6), dt=DT, seed=seed)
    current, random = stimulus.sweeps[0].current, np.random.default_rng(seed)
    kept, variance = transition(voltage_noise)
    voltage = [REVERSAL]
    for level in REVERSAL + current[:-1] / G:
        voltage.append(random.normal(level + kept * (voltage[-1] - level), math.sqrt(variance)))
    sweep = jaxfit.Sweep(DT, current, random.normal(voltage, observation_noise), holding=0.0)
    return jaxfit.Recording([sweep], current_unit="uA/cm2")


def transition(voltage_noise):
    kept = math.exp(-G * DT)
    return kept, voltage_noise**2 * (1 - kept**2) / (2 * G)


def exact_smoother(sweep, voltage_noise, observation_noise, lag):
    """Each voltage's mean and deviation given `lag` later samples, and the log evidence.

    A Kalman filter and Rauch-Tung-Striebel passes, all conditional on the first sample.
    """
    (kept, added), noise = transition(voltage_noise), observation_noise**2
    filtered, forecasts, evidence = [(sweep.voltage[0], noise)], [None], 0.0
    for index, level in enumerate(REVERSAL + sweep.current[:-1] / G, 1):
        mean, variance = level + kept * (filtered[-1][0] - level), kept**2 * filtered[-1][1] + added
        forecasts.append((mean, variance))
        if sweep.mask is None or not sweep.mask[index]:
            seen, gain = sweep.voltage[index], variance / (variance + noise)
            evidence += stats.norm.logpdf(seen, mean, math.sqrt(variance + noise))
            mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
        filtered.append((mean, variance))

    def smoothed(index):
        last = min(index + lag, len(sweep) - 1)
        mean, variance = filtered[last]
        for at in range(last - 1, index - 1, -1):
            gain = kept * filtered[at][1] / forecasts[at + 1][1]
            mean = filtered[at][0] + gain * (mean - forecasts[at + 1][0])
            variance = filtered[at][1] + gain**2 * (variance - forecasts[at + 1][1])
        return mean, math.sqrt(variance)

    return *np.array([smoothed(index) for index in range(len(sweep))]).T, evidence


def response(sweep, g, reversal, first):
    """The noise-free voltage; time is the first axis."""
    voltage, kept = [first + 0 * (g + reversal)], np.exp(-g * DT)
    for current in sweep.current[:-1]:
        voltage.append(reversal + current / g + kept * (voltage[-1] - reversal - current / g))
    return np.array(voltage)


def grid_posterior(sweep, count=33):
    """Each site's posterior mean and deviation under the default priors, and the log evidence."""
    # The first and the last of these are logarithms, in which their priors are flat.
    widest = np.array([np.log(G_BOUNDS), REVERSAL_BOUNDS, (-90, -40), np.log((1e-3, 100))])
    flat_priors, spans = -np.log(np.diff(widest)[[0, 1, 3]]).sum(), widest
    for _ in range(4):
        widths = np.diff(spans)[:, 0] / count
        axes = np.ix_(*(spans[:, :1] + widths[:, None] * (np.arange(count) + 0.5)))
        values = (np.exp(axes[0]), axes[1], axes[2], np.exp(axes[3]))
        squares = ((response(sweep, *values[:3]).T - sweep.voltage).T ** 2).sum(axis=0)
        density = -squares / (2 * values[3] ** 2) - len(sweep) * (
            axes[3] + math.log(2 * math.pi) / 2
        )
        density += flat_priors + stats.norm.logpdf(values[2], -65, 30)
        weights = special.softmax(density)
        centres, deviations = np.array([moments(axis, weights) for axis in axes]).T
        reach = 6 * np.maximum(deviations, widths / 2)
        spans = np.clip(np.c_[centres - reach, centres + reach], widest[:, :1], widest[:, 1:])
    found = {name: moments(value, weights) for name, value in zip(SITES, values, strict=True)}
    return found, special.logsumexp(density) + np.log(widths).sum()


def moments(values, weights):
    mean = (values * weights).sum()
    return mean, math.sqrt(((values - mean) ** 2 * weights).sum())


def smoother_row(lag):
    noisy = recording(1.0, 1.0, 100.0)
    options = {"voltage_noise": 1.0, "observation_noise": 1.0, "particles": 2000, "lag": lag}
    result = jaxfit.fit(noisy, membrane(), method="smoother", free=[], **options)
    mean, deviation, evidence = exact_smoother(noisy.sweeps[0], 1.0, 1.0, lag)
    found = result.arrays["states/0/soma_voltage"]
    miss = float(np.sqrt(np.mean(((found[0] - mean) / deviation) ** 2)))
    width = float(np.mean(found[1] / deviation))
    return lag, miss, width, f"{result.details['log_evidence']:.2f}", f"{evidence:.2f}"


def sampler_rows():
    data = recording(0.0, 2.0)
    exact, evidence = grid_posterior(data.sweeps[0])
    yield "grid", *(f"{m:.4g} ± {s:.3g}" for m, s in exact.values()), f"{evidence:.2f}"
    for method, options in (("nuts", {}), ("smc", {}), ("smc", {"origin": "prior"})):
        result = jaxfit.fit(data, membrane(), method=method, step=DT, **options)
        draws = (result.arrays[f"samples/{name}"] for name in SITES)
        found = [result.details.get(key) for key in ("log_evidence", "log_evidence_error")]
        yield (
            " from the ".join([method, *options.values()]),
            *(f"{one.mean():.4g} ± {one.std():.3g}" for one in draws),
            "" if found[0] is None else f"{found[0]:.2f} ± {found[1]:.2f}",
        )


def smoother():
    headings = ("Lag", "RMS error / exact SD", "SD / exact SD", "Log evidence", "Exact")
    return (dict(zip(headings, smoother_row(lag), strict=True)) for lag in (0, 100))


def samplers():
    headings = ("Method", *SITES, "Log evidence")
    return (dict(zip(headings, row, strict=True)) for row in sampler_rows())


STUDIES = {"smoother": smoother, "samplers": samplers}
