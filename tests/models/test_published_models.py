import numpy as np
import pytest

import jaxfit
from jaxfit.models.asymmetric_kinetics import BiExponential, Rectifying
from jaxfit.models.equations import Equations, State, value_vector
from jaxfit.models.toml_file import model_text, parse_model
from jaxfit.recordings import stimuli
from jaxfit.simulation.predict import predict

VOLTAGES = np.linspace(-120, 60, 181)


@pytest.mark.parametrize("name", ["motoneuron", "b4"])
def test_simulation_matches_lsoda(data, name):
    reference = jaxfit.read(data / "twin" / f"{name}.csv")
    run = jaxfit.simulate(jaxfit.load_model(name), reference)
    assert np.abs(run.voltage - reference.sweeps[0].voltage).max() < 0.05
    for signal, row in reference.sweeps[0].others.items():
        assert np.abs(run.sweeps[0].signals[signal] - row).max() < 0.05


@pytest.mark.parametrize(
    ("name", "free"), [("ca1", 69), ("hvc", 71), ("motoneuron", 28), ("b4", 17)]
)
def test_models_survive_toml_with_values_inside_their_bounds(name, free):
    model = jaxfit.load_model(name)
    assert parse_model(model_text(model)).values == model.values
    parameters = [one for one in model.parameters.values() if one.free]
    assert len(parameters) == free
    assert all(one.bounds[0] < one.value < one.bounds[1] for one in parameters)


def test_ca1_follows_the_papers_equations():
    model = jaxfit.load_model("ca1")
    p, equations = model.values, Equations(model, "nA")
    random = np.random.default_rng(0)
    x = {name: random.uniform(0.1, 0.9) for name in equations.gate_names}
    v, calcium, injected = -28.0, 0.23, 0.4

    def bk(gate):
        shifted = v - p[f"bk.{gate}.v_half"] + 130 * (1 + np.tanh(calcium / 0.2)) - 250
        return (1 + np.tanh(shifted / p[f"bk.{gate}.width"])) / 2

    sk = (1 + np.tanh((calcium - p["sk.c.half"]) / p["sk.c.width"])) / 2
    sodium = p["nat.g"] * x["nat.m"] ** 3 * x["nat.h"] + p["nap.g"] * x["nap.m"]
    potassium = p["k.g"] * x["k.n"] ** 4 + p["ka.g"] * x["ka.a"] * x["ka.b"]
    potassium += p["bk.g"] * bk("m") ** 2 * x["bk.h"] + p["sk.g"] * sk
    j_calcium = p["ca.g"] * x["ca.m"] ** 2 * x["ca.h"] * (v - p["ca.reversal"])
    outward = sodium * (v - p["nat.reversal"]) + potassium * (v - p["k.reversal"]) + j_calcium
    outward += p["hcn.g"] * x["hcn.z"] * (v - p["hcn.reversal"])
    outward += p["leak.g"] * (v - p["leak.reversal"])

    state = State(np.array([v, calcium]), np.array([x[name] for name in equations.gate_names]))
    rate = equations.derivative(equations.coefficients(value_vector(model)), state, [injected])
    pool = (p["calcium.rest"] - calcium) / p["calcium.tau"] - j_calcium / 4
    np.testing.assert_allclose(rate.core, [1e5 * injected / p["area"] - outward, pool])
    inactivation = rate.gates[equations.gate_names.index("bk.h")]
    assert inactivation == pytest.approx((bk("h") - x["bk.h"]) / p["bk.h.tau"])


@pytest.mark.parametrize(("name", "largest"), [("ca1", 1.0), ("hvc", 0.5)])
def test_own_models_rest_and_fire_and_need_every_channel(name, largest):
    model = jaxfit.load_model(name)
    stimulus = stimuli.steps([0, -0.6 * largest, largest], start=10, stop=120, duration=200)
    run = predict(model, stimulus)
    silent, _, driven = run.sweeps
    assert np.ptp(silent.voltage) < 1e-3
    assert -80 < silent.voltage[0] < -55
    assert len(jaxfit.find_spikes(driven.voltage, 0.02)) >= 3
    for channel_name, channel in model.channels.items():
        strength = f"{channel_name}.{channel.strength}"
        halved = model.with_values({strength: model.values[strength] / 2})
        assert np.std(predict(halved, stimulus).voltage - run.voltage) > 1, channel_name


def test_rectifying_time_constant_is_a_bell_and_then_level():
    kinetics = Rectifying(-70, -10, tau_width=20, tau_min=5, tau_amp=40, plateau=15)
    expected = 5 + 40 * (1 - np.tanh(np.minimum(VOLTAGES + 70, 15) / 20) ** 2)
    away = np.abs(VOLTAGES + 55) > 8
    found = kinetics.time_constant(VOLTAGES, 0.0)
    np.testing.assert_allclose(found[away], expected[away], rtol=1e-6)
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_bi_exponential_time_constant_has_a_slope_of_its_own_on_each_flank():
    kinetics = BiExponential(-30, -10, tau_rise=9, tau_fall=5, tau_min=1e-9, tau_amp=40)
    tau = kinetics.time_constant(VOLTAGES, 0.0) - 1e-9
    np.testing.assert_allclose(np.diff(np.log(tau))[[0, -1]], [1 / 9, -1 / 5], rtol=1e-6)
    assert tau[90] == pytest.approx(40)


def test_the_four_rvlm_variants_are_short_edits():
    rvlm = jaxfit.load_model("rvlm")
    a_channel = jaxfit.load_model("ca1").channels["ka"]
    variants = [
        (rvlm.with_power("nat.m", 2), 2, False),
        (rvlm.with_power("nat.m", 1), 1, False),
        (rvlm.with_channel(a_channel), 3, True),
        (rvlm.with_power("nat.m", 2).with_channel(a_channel), 2, True),
    ]
    for model, power, extra in variants:
        equations, p = Equations(model, "nA"), model.values
        state = State(np.array([-20.0]), np.full(len(equations.gate_names), 0.5))
        membrane = equations.coefficients(value_vector(model)).membrane
        found = dict(zip(model.channels, equations.channel_currents(membrane, state), strict=True))
        assert found["nat"] == pytest.approx(69 * 0.5**power * 0.5 * (-20 - 41))
        assert found.get("ka") == (pytest.approx(p["ka.g"] * 0.25 * 80) if extra else None)
        assert len(p) - len(rvlm.values) == 11 * extra
