import jax
import numpy as np
import pytest

import jaxfit
from jaxfit import AlphaBeta, Channel, Compartment, Formula, Gate, InputError, Neuron, Rate
from jaxfit.models.toml_file import model_text, parse_model


@pytest.mark.parametrize(
    "alpha",
    [
        "0.1 * (v - half) / (1 - exp(-(v - half) / 10))",
        "(half - v) / 10 / (exp((half - v) / 10) - 1)",
        "where(abs(v - half) > 1e-6, -0.1 * (v - half) / (-1 + exp(0.1 * (half - v))), 1 + (v - half) / 20)",  # noqa: E501
    ],
)
def test_a_rate_and_its_slope_are_exact_at_zero_over_zero(alpha):
    written = Formula(alpha=alpha, beta="4 * exp(-(v + 65) / 18)", parameters={"half": -40})
    known = AlphaBeta(Rate("linoid", 1.0, -40, 10), Rate("exponential", 4.0, -65, -18))
    v = np.array([-90.0, -40.0, -40 + 1e-9, -39.99, 30.0])
    for curve in ("steady_state", "time_constant"):
        ours, theirs = (jax.vmap(jax.value_and_grad(getattr(k, curve))) for k in (written, known))
        np.testing.assert_allclose(ours(v, 0 * v), theirs(v, 0 * v), rtol=1e-8)


def test_operators_have_their_usual_meaning():
    text = "-lambda^2 + 2**-1 * max(v, 3) / min(calcium, 4) + (v > 1 and not v >= 9) + log10(v)"
    formula = Formula(text, define={"lambda": "pow(v, 1.5) - sqrt(calcium)"})
    expected = -((5**1.5 - 2**0.5) ** 2) + 0.5 * 5 / 2 + 1 + np.log10(5)
    assert formula.steady_state(5.0, 2.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"steady": "__import__(1)"}, "Unknown function"),
        ({"steady": "v.real"}, "Remove the character '.'"),
        ({"steady": "2 v"}, "write each"),
        ({"steady": "(" * 500 + "v" + ")" * 500}, "Cannot read"),
        ({"steady": "v" + "+v" * 300}, "nested over"),
        ({"steady": "V"}, "Did you mean 'v'"),
        ({"steady": "a", "define": {"a": "b", "b": "a"}}, "defined by itself"),
        ({"steady": "v", "parameters": {"k": 1}}, "No formula uses"),
        ({"steady": "v", "alpha": "1"}, "or alpha and beta"),
    ],
)
def test_bad_formulas_are_refused(fields, said):
    with pytest.raises(InputError, match=said):
        Formula(**fields)


def patch(*gates, temperature=None):
    soma = Compartment("soma", [Channel("k", 1.0, -90, gates)], 1.0)
    return Neuron("patch", [soma], temperature=temperature)


def opening(model):
    sweep = jaxfit.Sweep(1.0, voltage=np.repeat([-80.0, 0.0], 10))
    return jaxfit.simulate(model, jaxfit.Recording([sweep], clamp="voltage")).gates["k.n"][10:]


def relaxation(tau, shift=0.0):
    first, last = 1 / (1 + np.exp(-(np.array([-80, 0]) - shift + 30) / 10))
    return last + (first - last) * np.exp(-np.arange(10) / tau)


STEADY = "1 / (1 + exp(-(v + 30) / 10))"


def test_shift_scale_and_both_kinds_of_warming_survive_a_file():
    kinetics = Formula(STEADY, "tau / 2 ^ ((celsius - 20) / 10)", parameters={"tau": 24})
    model = patch(Gate("n", kinetics, q10=3, q10_celsius=10)).with_free_gates()
    model = parse_model(model_text(model.with_values({"k.n.v_shift": 7, "k.n.time_scale": 1.5})))
    np.testing.assert_allclose(opening(model.with_temperature(30)), relaxation(2, 7), rtol=1e-10)
    with pytest.raises(InputError, match="--temperature"):
        opening(model)


def test_a_placed_channel_is_corrected_for_temperature():
    source, neuron = patch(Gate("n", Formula(STEADY, 18)), temperature=15), patch(temperature=35)
    placed = jaxfit.place_channel(neuron, source, q10=3)
    np.testing.assert_allclose(opening(placed), relaxation(2), rtol=1e-10)
    with pytest.raises(InputError, match="measured at 15 °C and the neuron is at 35"):
        jaxfit.place_channel(neuron, source)


@pytest.mark.parametrize("voltage", [-20.0, 110.0])
def test_a_nernst_potential_balances_its_pool(voltage):
    model = parse_model(
        'temperature = 30\nchannels.ca = { g = 2, reversal = "nernst", outside_mM = 1.5 }\n'
        'calcium = { sources = "ca", influx = 0.01, tau = 20, rest = 0.05 }'
    )
    command = jaxfit.Recording([jaxfit.Sweep(0.1, voltage=np.full(9, voltage))], clamp="voltage")
    (sweep,) = jaxfit.simulate(model, command).sweeps
    calcium = sweep.signals["soma_calcium"]
    reversal = 8314.462618 * 303.15 / (2 * 96485.33212) * np.log(1500 / calcium)
    np.testing.assert_allclose(sweep.current, 2 * (voltage - reversal), rtol=1e-9)
    np.testing.assert_allclose(calcium, 0.05 - 0.2 * sweep.current, rtol=1e-6)
