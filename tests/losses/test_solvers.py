"""Each loss under diffrax solvers, beside the default steps and their structured Jacobian."""

import diffrax
import jax
import numpy as np
import pytest

import jaxfit
from jaxfit import InputError, stimuli
from jaxfit.simulation.predict import predict

LOSSES = {
    "shooting": lambda *given, **route: jaxfit.shooting_loss(*given, order=4, **route),
    "rpda": lambda *given, **route: jaxfit.rpda_loss(*given, 16, order=4, **route),
    "nudged": lambda *given, **route: jaxfit.nudged_loss(*given, 0.5, order=4, **route),
    "multiple": lambda *given, **route: jaxfit.multiple_shooting_loss(*given, 40, **route),
}


def one_spike(name):
    """A model with its conductances free, and a noisy recording of it.

    The samples are so close that the default steps, which follow them, are nearly exact.
    """
    truth = jaxfit.load_model(name)
    amplitude, unit = (12, "uA/cm2") if name == "hh" else (5, "nA")
    stimulus = stimuli.steps(amplitude, start=0.1, stop=9, duration=5, dt=0.005, unit=unit)
    recording = predict(truth, stimulus).to_recording(0.2)
    assert recording.sweeps[0].voltage.max() > 0
    return truth.with_free("*.g"), recording


@pytest.mark.parametrize(
    ("name", "solver", "kinds"),
    [
        ("hh", "tsit5", LOSSES),
        pytest.param("rvlm", "kvaerno5", ("shooting", "rpda", "nudged"), marks=pytest.mark.slow),
    ],
)
def test_costs_and_gradients_agree_with_the_default_steps(name, solver, kinds):
    model, recording = one_spike(name)
    for kind in kinds:
        usual, other = (LOSSES[kind](model, recording, solver=one) for one in (None, solver))
        point = usual.start(model)
        point[: len(usual.names)] -= 0.002
        cost, gradient = jax.value_and_grad(usual)(point)
        found = other.linearize(point)
        assert found.cost == pytest.approx(float(cost), rel=1e-4), kind
        assert np.linalg.norm(found.gradient - gradient) < 1e-4 * np.linalg.norm(gradient), kind


@pytest.mark.parametrize("kind", ["rpda", "multiple"])
def test_reverse_mode_through_fixed_steps_matches_finite_differences(kind):
    model, recording = one_spike("hh")
    loss = LOSSES[kind](model, recording, solver=diffrax.Heun(), tolerance=0)
    point = loss.start(model).clip(0.01, 0.99) - 0.002
    direction = np.random.default_rng(0).standard_normal(len(point))
    difference = (loss(point + 1e-7 * direction) - loss(point - 1e-7 * direction)) / 2e-7
    assert jax.grad(loss)(point) @ direction == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize(("order", "at_least"), [(2, 1.9), (4, 2.8)])
def test_the_exponential_solver_reads_its_terms(order, at_least):
    logistic = diffrax.ODETerm(lambda t, y, args: 2 * t * y * (1 - y))

    def error(dt):
        run = diffrax.diffeqsolve(logistic, jaxfit.Exponential(order), 0, 1, np.array(dt), 0.1)
        return abs(run.ys[0] - 1 / (1 + 9 / np.e))

    assert np.log2(error(1 / 32) / error(1 / 64)) > at_least


@pytest.mark.parametrize(
    ("route", "message"),
    [
        ({"solver": "tsit"}, "Did you mean 'tsit5'"),
        ({"solver": diffrax.Tsit5}, "give a diffrax solver"),
        ({"solver": diffrax.SemiImplicitEuler()}, "ordinary differential"),
        ({"solver": "euler", "tolerance": 1e-6}, "cannot adapt"),
        ({"solver": "tsit5", "tolerance": -1}, "between 1e-14 and 1"),
        ({"tolerance": 1e-6}, "needs a solver"),
    ],
)
def test_a_bad_solver_is_refused(hh_twin, route, message):
    with pytest.raises(InputError, match=message):
        jaxfit.shooting_loss(*hh_twin, **route)
