import dataclasses
import functools

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from numpyro.infer.util import log_density
from scipy import signal, stats

import jaxfit
from jaxfit.analysis.posterior import diagnose, import_arviz
from jaxfit.methods.bayes.frame import Frame
from jaxfit.recordings import stimuli
from jaxfit.report.posterior import sections
from jaxfit.report.style import png

# A passive membrane is integrated exactly at any step.
fit = functools.partial(jaxfit.fit, step=0.1)


@pytest.fixture(scope="module")
def case(passive):
    return passive.recording(0.0, 2.0), passive.membrane()


@pytest.fixture(scope="module")
def exact(passive, case):
    return passive.grid_posterior(case[0].sweeps[0])


@pytest.fixture(scope="module")
def by_nuts(case):
    return fit(*case, method="nuts")


def assert_matches(result, exact):
    for name, (mean, deviation) in exact.items():
        draws = result.arrays[f"samples/{name}"]
        assert draws.mean() == pytest.approx(mean, abs=0.15 * deviation)
        assert draws.std() == pytest.approx(deviation, rel=0.12)
    assert result.parameters["leak.g"].value == pytest.approx(
        result.arrays["samples/leak.g"].mean()
    )
    assert result.parameters["leak.g"].stderr == pytest.approx(exact["leak.g"][1], rel=0.12)


def test_nuts_matches_the_grid(by_nuts, exact):
    assert by_nuts.converged
    assert_matches(by_nuts, exact[0])


@pytest.mark.parametrize("origin", ["optimum", "prior"])
def test_smc_matches_the_grid_and_its_evidence(case, exact, origin):
    result = fit(*case, method="smc", origin=origin, particles=2048)
    assert result.converged
    assert_matches(result, exact[0])
    tolerance = {"optimum": 0.1, "prior": 0.5}[origin]
    assert result.details["log_evidence"] == pytest.approx(exact[1], abs=tolerance)


@pytest.mark.parametrize("wide", [0.2, 0.01])
def test_valley_matches_the_grid_whichever_axes_it_takes_as_wide(case, exact, monkeypatch, wide):
    monkeypatch.setattr("jaxfit.methods.bayes.valley_map._WIDE", wide)
    result = fit(*case, method="valley", draws=4000)
    assert result.converged
    assert_matches(result, exact[0])


def test_a_saved_result_reaches_arviz_and_the_report(by_nuts, tmp_path):
    result = jaxfit.load(by_nuts.save(tmp_path))
    data = jaxfit.to_arviz(result)
    assert data.sample_stats["diverging"].shape == data.posterior["leak.g"].shape
    r_hat = float(import_arviz().rhat(data)["leak.g"])
    assert r_hat == pytest.approx(result.details["diagnostics"]["leak.g"]["r_hat"])
    low, _, high = result.arrays["predictive/0"]
    voltage = result.recordings[0].sweeps[0].voltage
    assert np.mean((low < voltage) & (voltage < high)) == pytest.approx(0.9, abs=0.05)
    parts = sections(result, result.fitted())
    assert [one.title for one in parts] == ["Posterior", "Predictive check"]
    assert all(png(figure) for one in parts for figure in one.figures)
    with pytest.raises(jaxfit.InputError, match="no samples"):
        jaxfit.to_arviz(dataclasses.replace(result, arrays={}))


def test_too_few_draws_and_divergences_fail(case, monkeypatch):
    assert "effective samples" in fit(*case, method="nuts", draws=20).message
    monkeypatch.setattr("jaxfit.methods.bayes.chains._FIRST_STEP_SIZE", 30.0)
    wild = fit(*case, method="nuts", draws=50, warmup=0)
    assert not wild.converged
    assert f"{wild.details['divergences']} of 200 draws diverged" in wild.message


def test_chains_that_disagree_or_stand_still_are_noticed():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    found = diagnose({"good": draws, "apart": draws + np.eye(4, 1), "still": 0 * draws})
    assert found["good"]["r_hat"] < 1.01 < found["apart"]["r_hat"] < found["still"]["r_hat"]


@pytest.mark.parametrize(
    ("stage", "options"),
    [
        ("sampling", {"method": "nuts", "draws": 30}),
        ("tempering", {"method": "smc", "origin": "prior"}),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(case, interrupt, tmp_path, stage, options):
    path, progress = tmp_path / "run.npz", []
    interrupt(stage, 55, *case, checkpoint=path, step=0.1, **options)
    resumed = fit(*case, checkpoint=path, on_progress=progress.append, **options)
    assert progress[1].done > 55
    unbroken = fit(*case, **options)
    np.testing.assert_array_equal(
        resumed.arrays["samples/leak.g"], unbroken.arrays["samples/leak.g"]
    )


def test_evidence_prefers_the_true_noise_and_a_prior_counts(case):
    sweep = case[0].sweeps[0]
    kicks = np.random.default_rng(1).normal(0, 1, len(sweep))
    voltage = sweep.voltage / 4 - 46.5 + signal.lfilter([1], [1, -0.9], kicks)
    data = dataclasses.replace(case[0], sweeps=[dataclasses.replace(sweep, voltage=voltage)])
    white = fit(data, case[1], method="smc")
    priors = {"*.reversal": distributions.Normal(-61.0, 0.01)}
    correlated = fit(data, case[1], method="smc", noise="autoregressive", priors=priors)
    assert any("noise=autoregressive" in warning for warning in white.warnings)
    assert correlated.details["log_evidence"] > white.details["log_evidence"] + 20
    assert correlated.parameters["leak.reversal"].value == pytest.approx(-61, abs=0.01)
    assert correlated.parameters["leak.reversal"].stderr == pytest.approx(0.01, rel=0.2)


def test_autoregressive_density_across_a_mask_and_unequal_sweeps(passive):
    data = [passive.recording(0.0, 1.0).masked([(5, 5.5)]), passive.recording(0.0, 1.0, 10.0, 1)]
    model = jaxfit.numpyro_model(data, passive.membrane(), noise="autoregressive")
    values = model.values | {"observation_noise": 1.3, "noise_tau": 0.7}

    @jax.jit
    def likelihood(values):
        return numpyro.infer.util.compute_log_probs(model, (), {}, values)[0]["observed"]

    expected = 0.0
    for index, sweep in enumerate(one.sweeps[0] for one in data):
        first = values[f"initial.{index}.soma_voltage"]
        kept = np.ones(len(sweep), bool) if sweep.mask is None else ~sweep.mask
        mean, time = passive.response(sweep, 0.2, -62.0, first)[kept], sweep.time[kept]
        covariance = 1.3**2 * np.exp(-np.abs(time[:, None] - time) / 0.7)
        expected += stats.multivariate_normal(mean, covariance).logpdf(sweep.voltage[kept])
    assert likelihood(values) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_numpyro_can_sample_the_exposed_model(case, exact):
    model = jaxfit.numpyro_model(*case, step=0.1)
    start = numpyro.infer.init_to_value(values=model.values)
    kernel = numpyro.infer.NUTS(model, init_strategy=start, max_tree_depth=5)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    mean, deviation = exact[0]["leak.g"]
    assert mcmc.get_samples()["leak.g"].mean() == pytest.approx(mean, abs=0.5 * deviation)


@pytest.mark.parametrize("gates", ["settled", "free"])
def test_a_spiking_gradient_matches_finite_differences(gates):
    neuron = jaxfit.load_model("hh").with_free(["na.g", "k.n.v_half"])
    stimulus = stimuli.steps(10, start=1, stop=9, duration=12, dt=0.1, unit="uA/cm2")
    data = jaxfit.simulate_noisy(neuron, stimulus).to_recording(1.0)
    model = jaxfit.numpyro_model(data, neuron, initial_gates=gates, step=0.005)
    density = jax.jit(jax.value_and_grad(lambda values: log_density(model, (), {}, values)[0]))
    values = model.values | {"na.g": 110.0}
    for name, slope in density(values)[1].items():
        above, below = (density(values | {name: values[name] + h})[0] for h in (1e-5, -1e-5))
        assert float(slope) == pytest.approx(float(above - below) / 2e-5, rel=0.02)


def test_a_bent_frame_keeps_volume():
    random = np.random.default_rng(0)
    narrow, one, other = np.indices((4, 4, 4))
    bend = random.normal(size=(4, 4, 4)) * (narrow > np.maximum(one, other))
    frame = Frame(np.zeros(4), random.normal(size=(4, 4)), bend)
    stretch = jax.jit(jax.jacfwd(frame.position))(random.normal(size=4))
    assert np.linalg.slogdet(stretch)[1] == pytest.approx(frame.log_volume)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"noise": "pink"}, "white"),
        ({"initial_gates": "open"}, "settled"),
        ({"priors": {"leak.g": (0, 1)}}, "not a NumPyro distribution"),
        ({"priors": {"leak.gg": distributions.Normal()}}, "Did you mean"),
        ({"priors": {"capacitance": distributions.Normal()}}, "is fixed"),
        ({"chains": 0}, "chains"),
        ({"step": 1e-5}, "step"),
    ],
)
def test_bad_options_are_refused(case, option, cause):
    with pytest.raises(jaxfit.InputError, match=cause):
        fit(*case, method="nuts", **option)


def test_long_data_are_refused_quickly(passive):
    sweep = jaxfit.Sweep(1.0, np.zeros(20_000), np.zeros(20_000))
    with pytest.raises(jaxfit.InputError, match="--window"):
        jaxfit.numpyro_model(jaxfit.Recording([sweep], current_unit="uA/cm2"), passive.membrane())
