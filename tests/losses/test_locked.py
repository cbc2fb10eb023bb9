import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit import stimuli
from jaxfit.losses.locked.loss import LockedLoss
from jaxfit.losses.locked.mesh import FINEST, locked_mesh
from jaxfit.losses.locked.pages import CHUNK, WINDOWS, _places
from jaxfit.losses.locked.schedule import Locking
from jaxfit.losses.problem import Problem
from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.recordings import find_spikes
from jaxfit.recordings.features import USUAL_SPIKE, spike_shape
from jaxfit.simulation.predict import predict

UNNUDGED = Locking(gain=0.0, threshold_gain=0.0, spike_gain=0.0, push=1e-6)


def locked(model, recording, locking=SETTINGS.firing.locking):
    problem = Problem(model, recording)
    shape = spike_shape([(one.observed[:, 0], one.dt) for one in problem.traces]) or USUAL_SPIKE
    meshes = [locked_mesh(trace, shape, FINEST) for trace in problem.traces]
    loss = LockedLoss(problem, meshes, shape, 0.0, locking, SETTINGS.firing.emphasis, problem.space)
    return loss, problem.space.locate(problem.space.values)


def assert_gradient_is_right(loss, point):
    gradient = loss.linearize(point).gradient
    for direction in np.random.default_rng(1).normal(size=(3, len(point))):
        above, below = (loss.linearize(point + side * direction).cost for side in (1e-6, -1e-6))
        assert gradient @ direction == pytest.approx((above - below) / 2e-6, rel=2e-3)


def test_the_gradient_is_that_of_central_differences(every_part):
    stimulus = stimuli.steps([-0.3, 0.6, 1.0], start=20, stop=220, duration=250, dt=0.05)
    recording = predict(every_part, stimulus).to_recording(0.2, observe=("soma_calcium",))
    loss, point = locked(every_part, recording.masked([(100, 104)]))
    point = point + np.random.default_rng(0).uniform(-0.04, 0.04, len(point))
    lateness = np.concatenate([sweep.lateness for sweep in loss.sweeps(point)])
    assert np.abs(lateness).max() > 0.02
    assert_gradient_is_right(loss, point)
    steadied = loss.steadied([mesh.time[1:] < 40 for mesh in loss.meshes])
    assert steadied.linearize(point).cost != loss.linearize(point).cost
    assert_gradient_is_right(steadied, point)


def test_a_membrane_without_gates_or_spikes():
    bounded = jaxfit.Parameter(0.1, (0.01, 1.0), "log")
    soma = jaxfit.Compartment("soma", [jaxfit.Channel("leak", bounded, -65.0)], 1.0)
    cell = jaxfit.Neuron("passive", [soma])
    stimulus = stimuli.steps([1.0], start=20, stop=120, duration=200, dt=0.1, unit="uA/cm2")
    loss, point = locked(cell, predict(cell, stimulus).to_recording())
    assert np.abs(loss.sweeps(point)[0].miss).max() < 0.1
    assert_gradient_is_right(loss, point + 0.05)


@pytest.fixture(scope="module")
def train():
    cell = jaxfit.load_model("hh").with_free("*.g")
    stimulus = stimuli.steps([15.0], start=20, stop=1020, duration=1040, dt=0.025, unit="uA/cm2")
    return cell, predict(cell, stimulus).to_recording()


def test_the_true_model_is_on_time_over_many_pages(train):
    loss, point = locked(*train, UNNUDGED)
    (sweep,) = loss.sweeps(point)
    assert loss.steps > 8 * CHUNK
    assert len(sweep.lateness) > 50
    assert np.abs(sweep.lateness[1:]).max() < 0.02
    assert np.quantile(np.abs(sweep.miss), 0.9) < 1.0


def test_lateness_is_the_log_ratio_of_the_intervals(train):
    cell, recording = train
    slower = cell.with_values({"k.g": 40.0})

    def interval(model):
        (sweep,) = predict(model, recording).sweeps
        return np.median(np.diff(find_spikes(np.asarray(sweep.voltage), 0.025)))

    def lateness(model):
        loss, point = locked(model, recording, UNNUDGED)
        return np.median(loss.sweeps(point)[0].lateness)

    ratio = np.log(interval(slower) / interval(cell))
    assert ratio > 0.02
    # The spike and its onset do not stretch, so the rest of the interval stretches by more.
    assert ratio < lateness(slower) - lateness(cell) < 3 * ratio


def test_a_second_rest_below_the_cells_costs_more():
    """Both models follow the sweep, but `simulate` would start one of them 25 mV lower."""
    gate = jaxfit.Gate("m", jaxfit.Tanh(-82.0, -3.0, tau_min=1.0))
    channels = [
        jaxfit.Channel("leak", jaxfit.Parameter(0.1, (0.01, 1.0)), -65.0),
        jaxfit.Channel("kir", jaxfit.Parameter(0.0, (0.0, 2.0)), -100.0, [gate]),
    ]
    cell = jaxfit.Neuron("latching", [jaxfit.Compartment("soma", channels, 1.0)])
    stimulus = stimuli.steps([0.5], start=20, stop=120, duration=200, dt=0.1, unit="uA/cm2")
    recording = predict(cell, stimulus).to_recording()
    latching = dataclasses.replace(cell).with_values({"kir.g": 0.5})
    assert predict(latching, recording).sweeps[0].voltage[0] < -90
    losses = [locked(model, recording) for model in (cell, latching)]
    plain, latched = (loss.sweeps(point)[0] for loss, point in losses)
    assert np.abs(latched.miss).max() < 0.2
    assert latched.share.cost > plain.share.cost + 0.5


@pytest.mark.parametrize("seed", range(5))
def test_no_window_crosses_a_chunk_or_overfills_one(seed):
    random = np.random.default_rng(seed)
    windows = np.cumsum(random.integers(1, 400 // 4**seed + 4, 200)).reshape(-1, 2)
    place, slots = _places(windows.max() + 5, windows)
    assert (np.diff(place) >= 1).all()
    assert (np.diff(slots) >= 1).all()
    for edge in (windows[:, 0], windows[:, 1] - 1):
        assert (place[edge] // CHUNK == slots // WINDOWS).all()
