import dataclasses

import numpy as np
import optax
import pytest

import jaxfit
from jaxfit.fitting.monitor import Monitor
from jaxfit.fitting.task import Task
from jaxfit.losses.all_states.collocation import Collocation
from jaxfit.losses.all_states.path_loss import PathLoss
from jaxfit.losses.grids.strided import threshold_mesh
from jaxfit.losses.problem import Problem
from jaxfit.methods.published.noise_regularization import NoiseRegularization
from jaxfit.optimize.loop import Descent
from jaxfit.recordings import stimuli
from jaxfit.simulation.predict import predict

TRUE = {"leak.g": 0.3, "na.g": 120.0, "k.g": 36.0}


@pytest.fixture(scope="module")
def model():
    return jaxfit.load_model("hh").with_free([*TRUE, "k.n.v_half"])


@pytest.fixture(scope="module")
def clean(model):
    """Two sweeps, the second of which opens far from any steady state."""
    stimulus = stimuli.random_steps(60, amplitudes=(-5, 15), lengths=(2, 8), unit="uA/cm2")
    whole = predict(model, stimulus).to_recording()
    sweep = whole.sweeps[0]
    peak = jaxfit.find_spikes(sweep.voltage, sweep.dt)[1]
    return dataclasses.replace(whole, sweeps=[sweep.slice(0, 1000), sweep.slice(peak + 40, 2801)])


@pytest.fixture(scope="module")
def noisy(clean):
    random = np.random.default_rng(0)
    sweeps = [
        dataclasses.replace(one, voltage=one.voltage + 0.3 * random.standard_normal(len(one)))
        for one in clean.sweeps
    ]
    return dataclasses.replace(clean, sweeps=sweeps)


@pytest.fixture(scope="module")
def least_squares(model, noisy):
    return jaxfit.fit(noisy, model, method="rpda", search=False)


def assert_recovers(model, rel):
    assert {name: model.values[name] for name in TRUE} == pytest.approx(TRUE, rel=rel)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rpda", {"threshold": -55}),
        ("multiple-shooting", {}),
        ("variational", {"threshold": -55, "stride": 2}),
        ("annealing", {"rule": "boole-hermite", "growth": 100}),
    ],
)
def test_each_method_recovers_a_twin_as_published(model, clean, method, options):
    result = jaxfit.fit(clean, model, method=method, search=False, **options)
    assert result.converged, result.message
    assert_recovers(result.model, rel=1e-3)
    assert (result.details["samples"] < 2000) == ("threshold" in options)


@pytest.mark.parametrize("method", ["rpda", "multiple-shooting"])
def test_noise_regularization_leaves_no_trace_in_the_answer(model, noisy, least_squares, method):
    noise = {"noise_amplitude": 1.0, "noise_draws": 1}
    result = jaxfit.fit(noisy, model, method=method, search=False, **noise)
    assert len(result.details["noise_sweeps"]) == 2
    assert result.model.values == pytest.approx(least_squares.model.values, rel=1e-3)


@pytest.mark.parametrize("method", ["multiple-shooting", "variational"])
def test_with_constraints_enforced_the_answer_is_that_of_a_free_run(
    model, noisy, least_squares, method, tmp_path
):
    result = jaxfit.fit(noisy, model, method=method, search=False)
    assert result.converged, result.message
    assert result.rmse == pytest.approx(least_squares.rmse, rel=2e-3)
    for name in result.free:
        found, expected = result.parameters[name], least_squares.parameters[name]
        assert abs(found.value - expected.value) < 0.3 * expected.stderr
        assert found.stderr == pytest.approx(expected.stderr, rel=0.1)
    assert result.details["stages"][-1]["model_error"] < 1e-6
    assert jaxfit.load(result.save(tmp_path / "fit")).details == result.details


def test_the_control_holds_a_wrong_model_to_the_data_and_vanishes_for_the_right_one(model, clean):
    right = jaxfit.fit(clean, model, method="variational", search=False)
    wrong = jaxfit.fit(
        clean, model.with_values({"na.h.v_half": -50}), method="variational", search=False
    )
    assert right.details["control_rms"] < 1e-4
    assert wrong.details["control_rms"] > 1e-2
    assert wrong.arrays["control"].shape == wrong.arrays["control_time"].shape


def test_annealing_trades_data_error_for_model_error(model, noisy):
    options = {"rule": "boole-hermite", "first_weight": 0.01, "growth": 100}
    result = jaxfit.fit(noisy, model, method="annealing", search=False, **options)
    stages = result.details["stages"][-4:]
    assert [stage["weight"] for stage in stages] == pytest.approx([1e-2, 1, 1e2, 1e4])
    data, defect = np.array([(one["data_error"], one["model_error"]) for one in stages]).T
    assert (np.diff(data[:3]) > 0).all()
    assert (np.diff(defect) < 0).all()
    assert data[-1] == pytest.approx(0.3, rel=0.05)


def test_a_model_that_cannot_spike_does_not_converge(model, clean):
    blocked = model.with_values({"na.m.v_half": 60})
    result = jaxfit.fit(clean, blocked, method="multiple-shooting", search=False)
    assert result.status == "not_converged"


def test_reduced_gradient_matches_finite_differences(model, noisy):
    problem = Problem(model, noisy)
    segments = [threshold_mesh(trace, 0.025, group=4) for trace in problem.traces]
    point = problem.space.locate(problem.space.values) - 0.01
    loss = PathLoss(problem, segments, Collocation("boole-hermite", False), point)
    loss.prior, loss.tolerance = 0.1, 1e-12
    direction = np.random.default_rng(0).normal(size=len(point))
    slope = (loss(point + 1e-5 * direction) - loss(point - 1e-5 * direction)) / 2e-5
    assert loss.linearize(point).gradient @ direction == pytest.approx(slope, rel=1e-3)


def test_noise_tips_a_solution_out_of_the_shallower_of_two_wells(model, clean):
    task = Task(model, (clean,), False, np.random.default_rng(0), Monitor())
    segments = task.problem.whole()
    grid = np.linspace(0, 1, 1001)

    def refit(data, point):
        tilt = data[0].target[0, 0] - segments[0].target[0, 0]
        cost = 1 + 100 * ((grid - 0.2) * (grid - 0.8)) ** 2 + (tilt - 0.1) * grid
        at = round(1000 * point[0])
        while (lower := at - 1 + int(np.argmin(cost[at - 1 : at + 2]))) != at:
            at = lower
        return Descent(np.full(4, grid[at]), cost[at], 0.0, 1, True)

    start = np.full(4, 0.2)
    # The first well lasts up to a tilt of about 4.
    weak, _ = NoiseRegularization(0.5, 4).escape(task, segments, start, refit)
    strong, record = NoiseRegularization(8, 8).escape(task, segments, start, refit)
    assert weak[0] == pytest.approx(0.2, abs=0.01)
    assert strong[0] == pytest.approx(0.8, abs=0.01)
    assert sum(sweep["kept"] for sweep in record["noise_sweeps"]) == 1


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("variational", {"rule": "simpson"}, "hermite-simpson"),
        ("variational", {"threshold": "low"}, "in mV"),
        ("rpda", {"stride": 0}, "1 to 64"),
        ("rpda", {"noise_amplitude": float("nan")}, "0 to 20"),
        ("annealing", {"growth": 1}, "larger one"),
        ("annealing", {"first_weight": 1e7}, "let them rise"),
        ("multiple-shooting", {"segment": 0}, "1 to 10,000"),
        ("multiple-shooting", {"time_step": 0}, "0.001 to 1"),
    ],
)
def test_bad_options_are_refused(model, clean, method, options, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.fit(clean, model, method=method, **options)


def test_a_window_too_long_for_memory_is_refused_before_the_search():
    long = jaxfit.Sweep(0.02, current=np.zeros(400_000), voltage=np.full(400_000, -65.0))
    with pytest.raises(jaxfit.InputError, match="--window"):
        jaxfit.fit(jaxfit.Recording((long,)), "ca1", method="variational")


def _adam(steps):
    return optax.adam(optax.cosine_decay_schedule(0.01, steps), b2=0.99)


@pytest.mark.parametrize(
    ("kind", "optimizer", "steps"),
    [
        pytest.param("multiple shooting", _adam(4000), 4000, marks=pytest.mark.slow),
        ("multiple shooting", optax.lbfgs(), 300),
        ("multiple shooting", None, 50),
        ("rpda", _adam(500), 500),
        ("rpda", optax.lbfgs(), 60),
    ],
    ids=["shooting-adam", "shooting-lbfgs", "shooting-gauss-newton", "rpda-adam", "rpda-lbfgs"],
)
def test_optax_optimizers_recover_hh_conductances(model, clean, kind, optimizer, steps):
    two_spikes, conductances = clean.select(0), model.with_free(TRUE)
    if kind == "rpda":
        loss = jaxfit.rpda_loss(conductances, two_spikes, block=5)
    else:
        loss = jaxfit.multiple_shooting_loss(conductances, two_spikes, segment=10, weight=0.01)
    best = jaxfit.minimize(loss, loss.start(), optimizer, steps=steps)
    assert_recovers(loss.model_at(best.point), rel=0.03)
