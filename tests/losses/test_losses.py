import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfit
from jaxfit import stimuli
from jaxfit.losses.grids.sampling import adaptive
from jaxfit.losses.named import gain_pull
from jaxfit.losses.problem import Problem
from jaxfit.losses.shooting import kernels
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.optimize.space import decode
from jaxfit.simulation.predict import predict


def test_structured_jacobian_is_that_of_jacfwd(every_part):
    stimulus = stimuli.steps([0.6, 1.0], start=1, stop=12, duration=16, dt=0.05)
    recording = predict(every_part, stimulus).to_recording(0.3, observe=("soma_calcium",))
    problem = Problem(every_part, recording.masked([(4, 5)]))
    segments = problem.whole()
    pulls = [gain_pull(segment, 0.5) for segment in segments]
    loss = problem.loss(segments, pulls, Setting(smoothing=0.3), drift=0.5)
    point = np.random.default_rng(0).uniform(0.4, 0.6, len(loss.start()))

    def residuals(point):
        values, locals_ = decode(loss.space, point)
        rows = []
        for local, (page,), opening in zip(locals_, loss._pages, loss._openings, strict=True):
            system = (loss.equations, loss.signals, values, local, loss.setting)
            path = kernels.trace(*system, opening.carry, page)[1]
            rows.append((jnp.sqrt(page.steps.weight) * path.residual)[:3].ravel())
        return jnp.concatenate(rows) / np.sqrt(loss.total_weight)

    jacobian, residual = jax.jacfwd(lambda at: (residuals(at),) * 2, has_aux=True)(point)
    cost, gradient, curvature = loss.linearize(point)
    scale = np.linalg.norm(jacobian, axis=0) + 1e-12
    np.testing.assert_allclose(cost, residual @ residual, rtol=1e-10)
    np.testing.assert_allclose(gradient / scale, 2 * residual @ jacobian / scale, atol=1e-7)
    scales = np.outer(scale, scale)
    np.testing.assert_allclose(curvature / scales, 2 * jacobian.T @ jacobian / scales, atol=1e-7)


@pytest.mark.parametrize(
    "build",
    [
        jaxfit.shooting_loss,
        lambda model, recording: jaxfit.rpda_loss(model, recording, 16),
        lambda model, recording: jaxfit.nudged_loss(model, recording, 0.5),
    ],
    ids=["shooting", "rpda", "nudged"],
)
def test_reverse_mode_matches_finite_differences_and_stays_finite(hh_twin, build):
    truth, recording = hh_twin
    loss = build(truth, recording)
    point = loss.start(truth).clip(0.01, 0.99) + 1e-3
    direction = np.random.default_rng(0).standard_normal(len(point))
    gradient = jax.grad(loss)(point)
    difference = (loss(point + 1e-7 * direction) - loss(point - 1e-7 * direction)) / 2e-7
    np.testing.assert_allclose(gradient @ direction, difference, rtol=1e-4)
    np.testing.assert_allclose(loss.linearize(point).gradient, gradient, rtol=1e-6, atol=1e-9)
    for corner in np.random.default_rng(1).random((20, len(point))).round():
        assert all(np.isfinite(part).all() for part in loss.linearize(corner))


def test_losses_batch_and_meet_at_their_limits(hh_twin):
    truth, recording = hh_twin
    shooting = jaxfit.shooting_loss(truth, recording)
    points = np.random.default_rng(0).uniform(0.3, 0.7, (3, len(shooting.start())))
    np.testing.assert_allclose(jax.vmap(shooting)(points), [shooting(p) for p in points], rtol=1e-6)
    point = points[0]
    assert jaxfit.rpda_loss(truth, recording, 10**6)(point) == shooting(point)
    assert jaxfit.nudged_loss(truth, recording, 0)(point) == shooting(point)
    clamped = jaxfit.rpda_loss(truth, recording, 1)(point)
    assert jaxfit.nudged_loss(truth, recording, 1e9)(point) == pytest.approx(clamped)
    assert clamped < shooting(point) / 10


def test_the_fitting_loop_and_diffeqsolve_take_the_same_steps(hh_twin):
    truth, recording = hh_twin
    run = jaxfit.simulate(truth, recording, solver=jaxfit.Exponential(order=2), step=0.025)
    loss = jaxfit.shooting_loss(truth, run.to_recording())
    assert loss(loss.start(truth)) < 1e-14


def test_a_fit_across_pages_carries_its_state(hh_twin):
    truth = hh_twin[0]
    stimulus = stimuli.random_steps(500, amplitudes=(-8, 12), dt=0.05, unit="uA/cm2")
    problem = Problem(truth, predict(truth, stimulus).to_recording())
    loss = problem.loss(problem.whole(), setting=Setting(substeps=1))
    assert len(loss._pages[0]) == 3
    assert loss.linearize(loss.start(truth)).cost < 1e-12


def test_adam_recovers_conductances_from_the_nudged_loss(hh_twin):
    truth, recording = hh_twin
    model = truth.with_free("*.g").with_bounds(
        {"na.g": (20, 200), "k.g": (5, 100), "leak.g": (0.05, 1)}
    )
    loss = jaxfit.nudged_loss(model, recording, 2.0)
    fitted = loss.model_at(jaxfit.minimize(loss, loss.start(), optax.adam(0.02), steps=200).point)
    assert fitted.values == pytest.approx(truth.values, rel=0.05)


def test_masked_samples_have_no_say(hh_twin):
    truth, recording = hh_twin
    (sweep,) = recording.masked([(30, 35)]).sweeps
    spoiled = dataclasses.replace(sweep, voltage=np.where(sweep.mask, np.nan, sweep.voltage))
    losses = [
        jaxfit.rpda_loss(truth, dataclasses.replace(recording, sweeps=(one,)), 4)
        for one in (sweep, spoiled)
    ]
    assert losses[0](losses[0].start()) == losses[1](losses[1].start())


def test_the_adaptive_mesh_is_fine_in_spikes_and_keeps_the_charge(hh_twin):
    (trace,) = Problem(*hh_twin).traces
    segment = adaptive(trace, fine=0.025, coarse=0.5)
    assert segment.dt[segment.target[:, 0] > 0].max() <= 0.05
    assert segment.dt.max() >= 0.45
    assert segment.dt @ segment.injected[:, 0] == pytest.approx(
        trace.dt * trace.injected[:-1].sum()
    )
    assert segment.weight.sum() == pytest.approx(len(trace.observed) - 1)
