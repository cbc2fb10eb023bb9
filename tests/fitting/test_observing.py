"""Fits that see calcium or a second compartment, or that stimulate the dendrite."""

import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit.losses.problem import Problem
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.recordings import stimuli
from jaxfit.simulation.predict import predict

SIGNALS = ("dendrite_voltage", "soma_calcium")
FREE = ["dendrite.*.g", "kca.g", "can.g"]


@pytest.fixture(scope="module")
def truth():
    return jaxfit.load_model("motoneuron")


@pytest.fixture(scope="module")
def recording(truth):
    soma, dendrite = (
        stimuli.random_steps(100, amplitudes=(0, 20), seed=seed, unit="uA/cm2") for seed in (1, 2)
    )
    others = {"dendrite_current": dendrite.sweeps[0].current}
    sweep = dataclasses.replace(soma.sweeps[0], others=others)
    both = dataclasses.replace(soma, sweeps=[sweep], site="soma")
    return predict(truth, both).to_recording(observe=SIGNALS)


def test_gradient_with_three_signals_matches_finite_differences(truth, recording):
    problem = Problem(truth, recording)
    assert set(problem.signals) == {"soma_voltage", *SIGNALS}
    loss = problem.loss(problem.whole(), [0.2], Setting())
    point = loss.start(truth)
    point[: len(loss.names)] *= 0.99
    gradient = loss.linearize(point).gradient
    for direction in np.random.default_rng(0).normal(size=(3, len(point))):
        direction[len(loss.names) :] = 0
        up, down = (loss.linearize(point + size * direction).cost for size in (1e-7, -1e-7))
        assert float(gradient @ direction) == pytest.approx(float(up - down) / 2e-7, rel=1e-4)


def test_dendritic_and_calcium_conductances_are_recovered(truth, recording, tmp_path):
    jaxfit.write_csv(recording, tmp_path / "twin.csv")
    options = {"method": "rpda", "search": False, "block": 8, "restarts": 0, "steps": 5}
    result = jaxfit.fit(jaxfit.read(tmp_path / "twin.csv"), truth, free=FREE, **options)
    assert result.rmse < 0.05
    for name in result.free:
        assert result.model.values[name] == pytest.approx(truth.values[name], rel=0.02)


def test_current_and_recording_at_the_dendrite(truth):
    soma = stimuli.steps(-2, start=0, stop=60, duration=59, unit="uA/cm2")
    passive = truth.with_values({"na.g": 0, "k.g": 0, "*kca.g": 0, "*can.g": 0, "*cal.g": 0})
    run = predict(passive, dataclasses.replace(soma, site="dendrite"))
    balance = [[0.51 + 1, -1], [-1 / 9, 0.51 + 1 / 9]]
    assert run.voltage[-1] == pytest.approx(-60 + np.linalg.solve(balance, [0, -2])[1])
