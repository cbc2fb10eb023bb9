import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit import Channel, Formula, Gate, InputError, Markov, Parameter
from jaxfit.fitting.monitor import Monitor
from jaxfit.fitting.task import Task
from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.methods.auto.stages import fine_meshes, stage_loss
from jaxfit.models.toml_file import model_text, parse_model
from jaxfit.simulation.predict import predict

RATES = {
    "opens": "p1 * exp(p2 * v)",
    "closes": "p3 * exp(-p4 * v)",
    "inactivates": "p5 * exp(p6 * v)",
    "recovers": "p7 * exp(-p8 * v)",
}
SQUARE = {
    "C -> O": "opens", "O -> C": "closes", "O -> I": "inactivates", "I -> O": "recovers",
    "I -> IC": "closes", "IC -> I": "opens", "IC -> C": "recovers", "C -> IC": "balanced",
}  # fmt: skip
SQUID = """
area = 1000
temperature = 9
calcium = { sources = "ca", influx = { bounds = [0.001, 0.01] }, tau = 20, rest = 0.05 }
channels.leak = { g = { bounds = [0.2, 0.4] }, reversal = -54.4 }
[channels.na]
g = { bounds = [100, 140] }
reversal = 50
gates.m = { kinetics = "formula", power = 3, alpha = "0.1 * (v + 40) / (1 - exp(-(v + 40) / 10))", beta = "4 * exp(-(v + 65) / 18)" }
gates.h = { kinetics = "formula", alpha = "0.07 * exp(-(v + 65) / 20)", beta = "1 / (1 + exp(-(v + 35) / 10))", time_scale = { bounds = [0.9, 1.1] } }
[channels.ca]
g = { bounds = [0.1, 0.5] }
reversal = "nernst"
gates.q = { kinetics = "formula", steady = "1 / (1 + exp((half - v) / 6))", tau = 1, parameters.half = { bounds = [-25, -15] } }
[channels.k]
g = { bounds = [30, 42] }
reversal = -77
[channels.k.gates.n]
power = 2
q10 = 3
q10_celsius = 6.3
v_shift = { bounds = [-2, 2] }
parameters.bind = { bounds = [0.001, 0.003], unit = "1/ms" }
define.a = "0.01 * (v + 55) / (1 - exp(-(v + 55) / 10)) + bind * calcium"
define.b = "0.125 * exp(-(v + 65) / 80)"
kinetics = "markov"
open = "O"
transitions = { "C -> B" = "2 * a", "B -> C" = "b", "B -> O" = "a", "O -> B" = "2 * b" }
"""  # noqa: E501
STIMULUS = jaxfit.stimuli.steps(0.15, start=5, stop=35, duration=40, dt=0.05)


def herg_scheme():
    gated = jaxfit.load_model("herg")
    rates = {name[-2:]: one for name, one in gated.parameters.items() if name[-2] == "p"}
    gate = Gate("x", Markov(SQUARE, "O", rates, RATES))
    return gated, gated.with_channel(dataclasses.replace(gated.channels["herg"], gates=[gate]))


@pytest.mark.parametrize("series_resistance", [False, True])
def test_herg_as_a_scheme_has_the_current_of_its_gates(series_resistance):
    levels = np.r_[np.repeat([-80.0, 40, -120], 600), 50 * np.sin(np.arange(600) / 30) - 30]
    command = jaxfit.Recording([jaxfit.Sweep(0.5, voltage=levels)], clamp="voltage")
    electrode = jaxfit.Electrode(5.0, 0.2) if series_resistance else None
    gated, scheme = (
        jaxfit.simulate(dataclasses.replace(model, electrode=electrode), command).current
        for model in herg_scheme()
    )
    np.testing.assert_allclose(scheme, gated, atol=1e-6 * np.abs(gated).max())


def test_a_spiking_scheme_matches_its_gate_and_stays_a_distribution():
    scheme = parse_model(model_text(parse_model(SQUID)))
    old = scheme.channels["k"].gates[0]
    rates = Formula(
        alpha="a", beta="b", parameters=old.kinetics.parameters, define=old.kinetics.define
    )
    gated = scheme.with_channel(
        Channel("k", 36, -77, [dataclasses.replace(old, kinetics=rates, power=4)])
    )
    run = jaxfit.simulate(scheme, STIMULUS)
    assert run.voltage.max() > 0
    np.testing.assert_allclose(run.voltage, predict(gated, STIMULUS).voltage, atol=0.05)
    coarse = jaxfit.stimuli.steps(5.0, start=10, stop=100, duration=200, dt=5.0)
    gates = jaxfit.simulate(scheme.with_values({"k.n.bind": 1e5}), coarse, step=5.0).gates
    shares = np.array([gates[f"k.n.{state}"] for state in "CBO"])
    assert shares.min() >= 0
    np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-11)


@pytest.mark.slow
def test_both_structured_jacobians_match_finite_differences():
    model = parse_model(SQUID)
    recording = predict(model.with_values({"k.g": 34}), STIMULUS).to_recording(0.1)
    task = Task(model, (recording,), False, np.random.default_rng(0), Monitor(None))
    locked = stage_loss(task, SETTINGS.shape, fine_meshes(task, task.problem.traces))
    nudged = jaxfit.nudged_loss(model, recording, 0.5)
    for loss, size in ((locked, len(task.start)), (nudged, len(nudged.start()))):
        point = np.random.default_rng(1).uniform(0.501, 0.51, size)
        expected = [
            (loss.linearize(point + nudge)[0] - loss.linearize(point - nudge)[0]) / 2e-5
            for nudge in 1e-5 * np.eye(size)
        ]
        gradient = loss.linearize(point)[1]
        np.testing.assert_allclose(
            gradient, expected, rtol=1e-3, atol=1e-5 * np.abs(gradient).max()
        )


def test_a_scheme_is_recovered_from_its_currents(tmp_path):
    values = {"a": 0.3, "b": 0.05, "c": 0.1, "d": 0.02}
    free = {name: Parameter(value, (1e-3, 3), "log") for name, value in values.items()}
    rates = {
        "C -> O": "a * exp(v / 25)",
        "O -> C": "b * exp(-v / 30)",
        "O -> I": "c",
        "I -> O": "d",
    }
    channel = Channel(
        "k", Parameter(10, (1, 100), "log"), -90, [Gate("x", Markov(rates, "O", free))]
    )
    truth = jaxfit.Neuron("chain", [jaxfit.Compartment("soma", [channel], 1.0)])
    sweeps = [
        jaxfit.Sweep(0.2, voltage=np.repeat([-90.0, v, -50], [9, 300, 200])) for v in (-30, 20)
    ]
    recording = jaxfit.simulate(truth, jaxfit.Recording(sweeps, clamp="voltage")).to_recording()
    jaxfit.fit(recording, truth, start="random", starts=4).save(tmp_path)
    assert jaxfit.load_model(tmp_path).values == pytest.approx(truth.values, rel=1e-3)


@pytest.mark.parametrize(
    ("transitions", "said"),
    [
        ({"C - O": 1, "O -> C": 1}, "write each direction once"),
        ({"C <-> O": 1}, "write each direction once"),
        ({"C -> O": 1, "C -> I": 1}, "no single steady state"),
        ({"C -> O": 1, "O -> C": "balanced"}, "cannot be balanced"),
        ({"C -> B": 1}, "Unknown open state 'O'"),
        ({f"S{n} -> O": 1 for n in range(20)}, "21 states"),
    ],
)
def test_bad_schemes_are_refused(transitions, said):
    with pytest.raises(InputError, match=said):
        Markov(transitions, "O")
