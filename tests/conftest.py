import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import jaxfit
from jaxfit.models.library.adapting import adapting
from jaxfit.simulation.predict import predict

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def pytest_configure(config):
    """Share compiled code among the workers and subprocesses of one run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.fixture(scope="session")
def data():
    """The folder of reference traces and real recordings, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXFIT_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}; set JAXFIT_DATA")
    return folder


@pytest.fixture(scope="session")
def run_neuron():
    """Runs a command in a folder, with NEURON's programs on the path."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    for program in ("nrnivmodl", "c++", "make", "perl"):
        if not shutil.which(program, path=path):
            pytest.skip(f"compiling for NEURON needs {program}")

    def run(*command, folder):
        words, environment = list(map(str, command)), os.environ | {"PATH": path}
        done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout

    return run


@pytest.fixture(scope="session")
def crossings():
    """The times at which a voltage rises through -20 mV, between its samples."""

    def times(voltage, dt):
        before = np.flatnonzero((voltage[:-1] < -20) & (voltage[1:] >= -20))
        return dt * (before + (-20 - voltage[before]) / (voltage[before + 1] - voltage[before]))

    return times


@pytest.fixture(scope="session")
def hh_twin():
    """A noisy recording of `hh` with conductances of its own, and the model that made it."""
    truth = jaxfit.load_model("hh").with_values({"na.g": 105.0, "k.g": 41.0, "leak.g": 0.36})
    stimulus = jaxfit.stimuli.random_steps(120, amplitudes=(-8, 12), dt=0.05, unit="uA/cm2", seed=3)
    return truth, predict(truth, stimulus).to_recording(noise=0.2, seed=1)


@pytest.fixture(scope="session")
def hh_result(hh_twin):
    return jaxfit.fit(hh_twin[1], "hh", free="*.g")


@pytest.fixture(scope="session")
def every_part():
    """A small cell with one of everything: a pool, a dendrite, an electrode, each kind of gate."""

    def about(value, scale="linear"):
        return jaxfit.Parameter(value, tuple(sorted((0.6 * value, 1.5 * value))), scale)

    sodium = [
        jaxfit.Gate("m", jaxfit.Boltzmann(about(-35), about(8)), 3),
        jaxfit.Gate("h", jaxfit.Tanh(about(-55), about(-14), about(25), about(0.6), about(8))),
    ]
    rates = jaxfit.AlphaBeta(
        jaxfit.Rate("linoid", about(0.1, "log"), about(-45), 10.0),
        jaxfit.Rate("exponential", about(0.125, "log"), -55.0, about(-80)),
    )
    calcium = jaxfit.Gate("q", jaxfit.Tanh(about(-25), about(15), tau_min=about(2)), 2)
    channels = [
        jaxfit.Channel("leak", about(0.2, "log"), about(-65)),
        jaxfit.Channel("na", about(30, "log"), about(50), sodium),
        jaxfit.Channel("k", about(15, "log"), about(-85), [jaxfit.Gate("n", rates, 4)]),
        jaxfit.GHKChannel("cal", about(0.3, "log"), [calcium]),
        jaxfit.Channel(
            "sk", about(0.5), "k.reversal", [jaxfit.Gate("c", jaxfit.Hill(0.4, 5.0, 2))]
        ),
    ]
    pool = jaxfit.CalciumPool(["cal"], about(0.005, "log"), about(30), 0.05)
    leak = jaxfit.Channel("leak", about(0.1), "leak.reversal")
    compartments = [
        jaxfit.Compartment("soma", channels, about(1), pool),
        jaxfit.Compartment("dendrite", [leak], 1.0, coupling=about(0.2), size=about(2)),
    ]
    electrode = jaxfit.Electrode(about(10), about(0.3))
    return jaxfit.Neuron("every_part", compartments, about(5000, "log"), electrode)


@pytest.fixture(scope="session")
def adapting_cell():
    return adapting()
