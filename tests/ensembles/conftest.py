import os

import pytest

import jaxfit
from jaxfit import Channel, Compartment, Gate, Neuron, Parameter, Tanh, stimuli
from jaxfit.ensembles.run import ensemble


@pytest.fixture(scope="session")
def cell():
    """A leak and one slow potassium channel: quick to compile, and nonlinear all the same."""
    gate = Gate("n", Tanh(Parameter(-55, (-70, -40)), 15, tau_min=Parameter(6, (1, 30), "log")))
    channels = [
        Channel("leak", Parameter(0.2, (0.02, 1), "log"), Parameter(-62, (-90, -50))),
        Channel("k", Parameter(0.8, (0.1, 5), "log"), -90, [gate]),
    ]
    return Neuron("small", [Compartment("soma", channels, 1.0)], area=10000)


@pytest.fixture(scope="session")
def clean(cell):
    stimulus = stimuli.random_steps(100, amplitudes=(-0.3, 1.5), dt=0.05, seed=3)
    return jaxfit.Result(cell, "none", "converged", "", 0, ()).predict(stimulus).to_recording()


@pytest.fixture(scope="session")
def files(cell, clean, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    jaxfit.write_csv(clean, folder / "clean.csv")
    jaxfit.save_model(cell, folder / "cell.toml")
    return folder / "clean.csv", folder / "cell.toml"


@pytest.fixture(scope="session")
def draws(cell, clean):
    return ensemble(clean, cell, noise=0.3, draws=60)


@pytest.fixture(scope="session")
def compile_cache(tmp_path_factory):
    """For child processes, so that each need not compile what the last one did."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or tmp_path_factory.mktemp("compiled")
    return os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
