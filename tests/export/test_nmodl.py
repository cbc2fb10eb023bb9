import json
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxfit.export.write import export_model
from jaxfit.models.equations import Equations, value_vector
from jaxfit.recordings import stimuli
from jaxfit.simulation.inputs import starting_state
from jaxfit.simulation.predict import predict, state_names
from jaxfit.simulation.simulate import simulate

STEP = 0.001


def rest(model):
    equations = Equations(model, model.current_unit)
    state = starting_state(model, equations, value_vector(model), np.zeros(len(equations.sites)))
    return state_names(equations, state) | {"electrode": 0.0}


def in_neuron(case, folder, run):
    sweep = case.stimulus.sweeps[0]
    export_model(case.model, folder)
    run("nrnivmodl", "-incflags", "-O0", folder=folder)
    np.save(folder / "current.npy", sweep.current)
    driver = Path(__file__).with_name("run_in_neuron.py")
    run(sys.executable, driver, folder, sweep.dt, STEP, folder=folder.parent)
    return dict(np.load(folder / "response.npz"))


@pytest.mark.slow
def test_a_pacemaker_starts_on_the_same_cycle(firing_case, tmp_path, run_neuron, crossings):
    theirs = in_neuron(firing_case, tmp_path / "exported", run_neuron)["voltage"]
    ours, dt = simulate(*firing_case).voltage, firing_case.stimulus.sweeps[0].dt
    expected, found = crossings(ours, dt), crossings(theirs, dt)
    assert len(found) == len(expected)
    print(f"{len(found)} spikes, at most {np.abs(found - expected).max():.2g} ms apart")
    assert expected[0] < 100
    assert abs(found[0] - expected[0]) < 0.01
    assert np.abs(found - expected).max() < 0.1


def test_neuron_gives_the_same_spikes(case, tmp_path, run_neuron, crossings):
    folder, sweep = tmp_path / "exported", case.stimulus.sweeps[0]
    theirs = in_neuron(case, folder, run_neuron)
    ours = predict(case.model, case.stimulus, [rest(case.model)]).sweeps[0]

    expected, found = (crossings(v, sweep.dt) for v in (ours.voltage, theirs["voltage"]))
    assert len(found) == len(expected) >= 5
    print(f"{len(found)} spikes, at most {np.abs(found - expected).max():.2g} ms apart")
    assert np.abs(found - expected).max() < 0.1
    assert np.median(np.abs(theirs["voltage"] - ours.voltage)) < 0.01
    for name, row in ours.signals.items():
        if name != "electrode":
            other = theirs[name] * (1e3 if name.endswith("calcium") else 1)
            assert other[0] == pytest.approx(row[0], abs=1e-9)
            assert np.mean(np.abs(other - row)) < 2e-3 * np.ptp(row), name
    assert theirs["name"] == ascii(case.model.name)

    if case.model.name == "rvlm":
        printed = run_neuron(sys.executable, "cell.py", 4, folder=folder)
        stepped = predict(case.model, stimuli.steps(4, start=100, stop=600, duration=700))
        times = json.loads(printed[printed.rindex("[") :])
        assert times == pytest.approx(crossings(stepped.voltage, 0.02).tolist(), abs=0.1)
        assert times
