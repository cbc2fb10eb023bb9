"""The particle smoother on the experiments of Vavoulis et al. (2012). All data are simulated."""

import dataclasses
import functools

import numpy as np
from support import table

import jaxfit
from jaxfit.recordings import find_spikes, stimuli

NOISES = ("voltage_noise", "observation_noise")


def steps(duration, seed, longest=20, amplitudes=(-5, 20), unit="uA/cm2"):
    shape = {"amplitudes": amplitudes, "lengths": (1, longest)}
    return stimuli.random_steps(duration, **shape, dt=0.1, unit=unit, seed=seed)


def hh_data(duration, seed, voltage_noise=1.0, observation_noise=1.0):
    model, stimulus = jaxfit.load_model("hh"), steps(duration, seed)
    truth = jaxfit.simulate_noisy(model, stimulus, voltage_noise=voltage_noise, seed=seed)
    return truth, truth.to_recording(observation_noise, seed)


def parameters(result):
    truth = jaxfit.load_model(result.model.name).values
    yield {"Status": result.status, **result.details["noise"], "Message": result.message}
    for key in result.free:
        found = result.parameters[key]
        yield {"Parameter": key, "True": truth[key], "Found": found.value, "±": found.stderr}


def states(seed=0):
    """Fig. 1: hidden states and noise levels under 50 mV of observation noise."""
    names = ("soma_voltage", "na.m", "na.h", "k.n")

    def row(voltage_noise, lag):
        truth, recording = hh_data(1000, seed, voltage_noise, 50.0)
        options = {"particles": 700, "lag": lag, "scale": 0.141}
        result = jaxfit.fit(recording, "hh", method="smoother", free=[], **options)
        true = {"soma_voltage": truth.voltage, **truth.gates}
        misses = (result.arrays[f"states/0/{name}"][0] - true[name] for name in names)
        errors = (float(np.sqrt(np.mean(miss**2))) for miss in misses)
        return voltage_noise, lag, *errors, *map(result.details["noise"].get, NOISES), result.status

    rows = (row(*case) for case in ((5, 0), (5, 100), (2, 100)))
    yield from table(("True voltage noise", "Lag", *names, *NOISES, "Status"), rows)


def two_conductances(seed, **options):
    recording, free = hh_data(1000, seed)[1], ["na.g", "k.g"]
    return jaxfit.fit(
        recording, "hh", method="smoother", free=free, particles=900, seed=seed, **options
    )


def conductances(seed=0):
    """G_Na, G_K and both noise levels from 1 s, for five stimuli and noise draws."""

    def row(seed):
        result = two_conductances(seed)
        values = (f"{result.parameters[key].value:.1f}" for key in result.free)
        return seed, *values, *(result.details["noise"][key] for key in NOISES), result.status

    yield from table(("Seed", "na.g", "k.g", *NOISES, "Status"), map(row, range(seed, seed + 5)))


def adaptation():
    """Fig. 2: the spread as each adaptation is turned on; medians of five stimuli and draws."""
    off = {"mean_rate": 0.0, "covariance_rate": 0.0, "scale_rate": 0.0, "scale": 1.0}
    scaled = off | {"scale_rate": 0.01, "scale": (0.0, 10.0)}
    settings = {
        "none": off,
        "scale": scaled,
        "scale, mean": scaled | {"mean_rate": 0.01},
        "scale, mean, covariance": scaled | {"mean_rate": 0.01, "covariance_rate": 0.01},
    }

    def spreads(seed, options):
        """Of the particles at one time, and of those pooled, over the second half of the data."""
        result = two_conductances(seed, **options)
        at_once = [np.array_split(result.arrays[f"paths/{k}"][1], 2)[1].mean() for k in result.free]
        return *at_once, *(result.parameters[key].stderr for key in result.free)

    headings = ("Adapted", "SD of na.g", "SD of k.g", "Pooled SD of na.g", "Pooled SD of k.g")
    rows = (
        (name, *np.median([spreads(seed, options) for seed in range(5)], axis=0))
        for name, options in settings.items()
    )
    yield from table(headings, rows)


def hh_all(seed):
    """Table 1: 21 parameters and both noise levels, within the paper's broad bounds."""
    yield all_unknowns(seed)


def hh_as_published():
    """The same from the paper's start, with its uniform priors and either range of the scale."""
    options = {"origin": "prior", "voltage_noise": (0, 10), "bounds": {"*.g": (0, 150)}}
    yield from (
        {"Scale from": low} | all_unknowns(0, scale=(low, 10), **options) for low in (0.15, 0)
    )


def all_unknowns(seed, **options):
    truth, recording = jaxfit.load_model("hh"), hh_data(2000, seed)[1]
    options |= {"observation_noise": (0.01, 10), "particles": 2800, "seed": seed}
    result = jaxfit.fit(recording, "hh", method="smoother", **options)

    def spikes(model):
        run = jaxfit.simulate_noisy(model, steps(2000, 100 + seed), voltage_noise=1.0, seed=seed)
        return len(find_spikes(np.asarray(run.voltage), 0.1))

    found = result.parameters
    return {
        "Status": result.status,
        **result.details["noise"],
        **{
            key: f"{found[key].value:.3g} ± {found[key].stderr:.2g}" for key in found if ".g" in key
        },
        "Within 2 SD, of 21": sum(
            abs(found[key].value - truth.values[key]) < 2 * found[key].stderr for key in result.free
        ),
        "Spikes on a new stimulus": spikes(result.model),
        "True": spikes(truth),
    }


def hh_kalman(seed=0):
    """The same 23 unknowns by the Kalman likelihood, from the 20 s of the paper's Fig. 6."""
    return parameters(jaxfit.fit(hh_data(20_000, seed)[1], "hh", method="kalman"))


def motoneuron(seed=0):
    """Figs. 8 and 9: current into both compartments, and an electrode in each."""
    soma, dendrite = (steps(3000, 2 * seed + one, longest=50) for one in (0, 1))
    both = {"dendrite_current": dendrite.sweeps[0].current}
    stimulus = dataclasses.replace(soma, sweeps=[dataclasses.replace(soma.sweeps[0], others=both)])
    truth = jaxfit.simulate_noisy(
        jaxfit.load_model("motoneuron"), stimulus, voltage_noise=1.0, seed=seed
    )
    recording = truth.to_recording(1.0, seed, observe=("dendrite_voltage",))
    free = ["na.g", "k.g", "*kca.g", "*can.g", "*cal.g"]
    result = jaxfit.fit(recording, "motoneuron", method="smoother", free=free, particles=1000)
    return parameters(result)


def b4_data(seed):
    model, recordings = jaxfit.load_model("b4"), []
    for one in range(4 * seed, 4 * seed + 4):
        stimulus = steps(3500, one, longest=256, amplitudes=(-4, 4), unit="nA")
        truth = jaxfit.simulate_noisy(model, stimulus, voltage_noise=0.3, seed=one)
        recordings.append(truth.to_recording(1.0, one))
    return recordings


def b4(seed=0):
    """Fig. 12: 17 parameters from four recordings, within the paper's narrow bounds."""
    bounds = {
        **dict.fromkeys(("na.?.v_half", "k.m.v_half"), (-40, -20)),
        **dict.fromkeys(("na.m.slope", "ka.m.slope"), (5, 10)),
        **dict.fromkeys(("k.m.tau_max", "ka.m.tau_max"), (25, 35)),
        "ka.m.v_half": (-20, 0),
        "ka.h.v_half": (-70, -40),
        "na.h.slope": (-10, -5),
        "k.m.slope": (10, 15),
        "ka.h.slope": (-25, -15),
        "na.h.tau_max": (15, 25),
        "ka.h.tau_max": (35, 60),
    }
    options = {"voltage_noise": 0.3, "observation_noise": 1.0, "particles": 1000, "step": 0.05}
    result = jaxfit.fit(
        b4_data(seed), "b4", method="smoother", origin="prior", bounds=bounds, **options
    )
    return parameters(result)


STUDIES = {
    **{one.__name__: one for one in (states, conductances, adaptation, motoneuron, b4)},
    "hh_as_published": hh_as_published,
    **{f"hh_all_{seed}": functools.partial(hh_all, seed) for seed in range(5)},
    "one_second": lambda: parameters(two_conductances(0)),
    **{f"hh_kalman_{seed}": functools.partial(hh_kalman, seed) for seed in range(2)},
}
