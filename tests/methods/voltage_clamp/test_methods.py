import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit import InputError, Recording, Sweep
from jaxfit.losses.voltage_clamp.loss import ClampLoss

LEVELS = [level for level in range(-50, 51, 10) if level]
BENCHMARK = jaxfit.load_model("csercsik_benchmark")
# Not the nominal values, so that nothing can succeed by knowing those.
TRUTH = BENCHMARK.with_values(
    {"channel.g": 0.3, "channel.m.v_half": 2, "channel.h.slope": -8, "channel.h.tau_width": 70}
)


def family(model=TRUTH, levels=LEVELS, noise=0.0, seed=0):
    rows = [np.repeat([-100.0, -120, -100, level], [40, 40, 400, 800]) for level in levels]
    command = Recording([Sweep(0.5, voltage=row) for row in rows], clamp="voltage")
    return jaxfit.simulate(model, command).to_recording(noise, seed)


def edited(recording, change):
    sweeps = [dataclasses.replace(one, current=change(one)) for one in recording.sweeps]
    return dataclasses.replace(recording, sweeps=sweeps)


def curve_errors(model, truth=TRUTH):
    """The largest relative error of the steady states, and of the time constants."""
    v = np.array(LEVELS, dtype=float)
    fitted, true = (
        np.array(
            [
                (gate.kinetics.steady_state(v, 0), gate.kinetics.time_constant(v, 0))
                for gate in one.channels["channel"].gates
            ]
        )
        for one in (model, truth)
    )
    return np.abs(fitted / true - 1).max(axis=(0, 2))


@pytest.mark.parametrize(
    ("method", "options", "limits"),
    [
        ("auto", {}, (1e-8, 1e-8)),
        ("decomposition", {}, (2e-5, 1e-3)),
        ("lee", {}, (5e-3, 2e-2)),
        ("willms", {"fix": {"channel.g": 0.3}}, (1e-4, 1e-3)),
        ("evolution", {"polish": False}, (1e-2, 0.2)),
    ],
)
def test_every_method_recovers_a_channel(method, options, limits):
    result = jaxfit.fit(family(), BENCHMARK.name, method=method, start="random", **options)
    assert result.converged
    assert np.all(curve_errors(result.model) < limits)


def test_decomposition_tells_apart_two_channels_with_the_same_steady_currents():
    traded = {"channel.m.v_half": -10, "channel.h.v_half": 10, "channel.g": 0.5 * np.exp(-2)}
    twin = BENCHMARK.with_values(traded)
    result = jaxfit.fit(family(BENCHMARK), BENCHMARK.name, method="decomposition", start=twin)
    assert curve_errors(result.model, BENCHMARK)[0] < 2e-5
    taus = result.details["steps"]["gates"]["channel.m"]["tau"]
    assert taus == pytest.approx(2.5 + 3 * np.exp(-(((np.array(LEVELS) + 10) / 20) ** 2)), 1e-3)


def test_the_linearization_matches_finite_differences_across_blocks():
    loss = ClampLoss(BENCHMARK, [family(levels=[-20, 30]).masked("250:270")])
    point = np.clip(loss.start(BENCHMARK) + 0.01, 0, 1)
    cost, gradient, _ = loss.linearize(point)
    assert cost == pytest.approx(float(loss(point)), rel=1e-10)
    costs = [[loss.linearize(point + h * row).cost for h in (1e-6, -1e-6)] for row in np.eye(13)]
    np.testing.assert_allclose(gradient, -np.diff(costs)[:, 0] / 2e-6, rtol=1e-4, atol=1e-8)
    power, overlap = loss.moments(point[None])
    assert power - 2 * overlap + 1 == pytest.approx(cost, rel=1e-9)


def test_standard_errors_match_the_scatter_of_repeated_fits():
    results = [
        jaxfit.fit(family(noise=0.02, seed=seed), TRUTH, start="model", starts=1)
        for seed in range(12)
    ]
    names = ("channel.g", "channel.m.v_half", "channel.m.slope", "channel.h.v_half")
    misses = [
        (one.parameters[name].value - TRUTH.values[name]) / one.parameters[name].stderr
        for one in results
        for name in names
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5
    assert results[0].rmse == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize(("leak", "limit"), [("fit", 1e-8), ("subtract", 3e-3)])
def test_a_leak_and_capacitive_transients_are_removed(leak, limit):
    def spoiled(sweep):
        spikes = np.convolve(np.diff(sweep.voltage, prepend=-100), [0.5, 0.1])[: len(sweep)]
        return sweep.current + 0.004 * (sweep.voltage + 15) + spikes

    data = edited(family(), spoiled)
    result = jaxfit.fit(data, BENCHMARK.name, leak=leak, blank=1.0)
    assert result.converged
    assert result.rmse < limit
    assert result.model.values["leak.g"] == pytest.approx(0.004, rel=0.03)
    assert result.model.values["leak.reversal"] == pytest.approx(-15, abs=3)


def test_series_resistance_is_recovered():
    cell = dataclasses.replace(TRUTH, electrode=jaxfit.Electrode(1.5, 0.4))
    rows = [np.repeat([-100.0, level], [10, 150]) for level in (-20, 20, 40)]
    command = Recording([Sweep(0.1, voltage=row) for row in rows], clamp="voltage")
    data = jaxfit.simulate(cell, command).to_recording()
    result = jaxfit.fit(data, TRUTH, free="channel.g", series_resistance="fit", starts=3)
    for name in ("channel.g", "electrode.resistance", "electrode.tau"):
        assert result.model.values[name] == pytest.approx(cell.values[name], rel=1e-5)


def test_the_search_finds_a_gates_power():
    def potassium(power):
        gate = dataclasses.replace(TRUTH.channels["channel"].gates[0], power=power)
        return TRUTH.with_channel(dataclasses.replace(TRUTH.channels["channel"], gates=[gate]))

    result = jaxfit.fit(family(potassium(3)), potassium(1), search_powers=True, starts=8)
    assert result.details["powers"] == {"channel.m": 3}
    assert result.rmse < 1e-8


def test_a_model_that_cannot_follow_the_current_does_not_converge():
    flipped = edited(family(), lambda sweep: -sweep.current)
    assert not jaxfit.fit(flipped, BENCHMARK.name, starts=2).converged
    noise = edited(family(), lambda sweep: np.random.default_rng(0).normal(size=len(sweep)))
    assert not jaxfit.fit(noise, BENCHMARK.name, starts=2).converged
    with pytest.raises(InputError, match="nothing to fit"):
        jaxfit.fit(edited(noise, lambda sweep: 0 * sweep.current), BENCHMARK.name)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("soma", {}, "Give --model a channel"),
        ("nav", {"method": "lee"}, "--fix na.reversal"),
        ("hh", {"method": "willms"}, "one ohmic channel"),
        ("herg", {"series_resistance": "yes"}, "0 to 500 MOhm"),
        ("herg", {"leak": "p4"}, "Unknown leak option"),
        ("herg", {"blank": -1.0}, "0 ms or more"),
        ("herg", {"starts": 0}, "starts is 0"),
        ("herg", {"method": "decomposition"}, "at least 3 levels"),
        ("herg", {"method": "rpda"}, "does not fit voltage-clamp"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(InputError, match=message):
        jaxfit.fit(family(levels=[-20, 20]), model, **options)


def test_real_herg_from_a_random_start(data):
    folder = data / "recordings" / "herg"
    recording = jaxfit.read(
        folder / "sine_wave_16713110_dofetilide_subtracted_leak_subtracted.mat",
        stimulus=folder / "sine_wave_protocol.mat",
        clamp="voltage",
        dt=0.1,
        voltage_unit="mV",
        current_unit="nA",
    )
    result = jaxfit.fit(recording, "herg", start="random", blank=5.0)
    assert result.converged
    assert result.rmse < 0.0317
    published = jaxfit.load_model("herg").values
    for name in result.free:
        assert result.model.values[name] == pytest.approx(published[name], rel=0.02)
