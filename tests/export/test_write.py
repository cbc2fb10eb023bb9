import ast
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxfit
from jaxfit import Channel, Compartment, Gate, InputError, Neuron, Parameter, parameter_field
from jaxfit.cli.main import app
from jaxfit.export.languages import LEMS, NMODL
from jaxfit.export.tracing import formula
from jaxfit.export.write import export_model
from jaxfit.models.formulas.printing import program
from jaxfit.models.formulas.terms import Operation
from jaxfit.models.identifiers import Names
from jaxfit.models.library import BUILT_IN
from jaxfit.models.naming import named_slots


def passive(name="passive", gates=()):
    soma = Compartment("soma", [Channel("leak", 0.1, -70, gates)], 1.0)
    return Neuron(name, [soma], initial_voltage=-70.0)


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        (lambda v: jnp.interp(v, np.array([-80.0, 0.0]), np.array([0.0, 1.0])), "array"),
        (lambda v: jax.scipy.special.erf(v / 100) ** 2, "erf"),
        (lambda v: (v / 1000).astype(int) + 0.5, "rounds"),
    ],
)
def test_what_cannot_be_written_is_refused_and_nothing_is_left(curve, cause, tmp_path):
    class Unwritable(jaxfit.Kinetics):
        tau: Parameter = parameter_field("ms")

        def steady_state(self, v, calcium):
            return curve(v)

        def time_constant(self, v, calcium):
            return self.tau.value + 0 * v

    with pytest.raises(InputError, match=rf"leak\.x.*{cause}"):
        export_model(passive(gates=[Gate("x", Unwritable(1.0))]), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_gate_can_be_written(name):
    for channel in jaxfit.load_model(name).channels.values():
        for kinetics in (gate.kinetics for gate in channel.gates):
            methods = [type(kinetics).steady_state, type(kinetics).time_constant]
            values = {f".{slot.name}": slot.parameter.value for slot in named_slots(kinetics)}
            values |= {"v": -47.0, "calcium": 0.4}
            for method in methods[: 2 - kinetics.instantaneous]:
                expected = method(kinetics, np.float64(-47.0), np.float64(0.4))
                found = run(formula(kinetics, method, name), NMODL, values)
                assert found == pytest.approx(float(expected), rel=1e-10)


def run(term, language, values):
    names = {key: f"x{index}" for index, key in enumerate(values)}
    body = program(term, language, names)
    known = vars(np) | {"bounded_exp": np.exp} | {names[key]: values[key] for key in values}
    for line in body.statements:
        chosen = line.value if eval(line.condition or "1", known) else line.otherwise
        known[line.name] = eval(chosen.replace("^", "**"), known)
    return eval(body.result.replace("^", "**"), known)


def by_definition(term):
    if not isinstance(term, Operation):
        return 1.7 if term == "v" else term
    functions = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
    functions |= {"neg": np.negative, "pow": np.power}
    return functions[term.name](*map(by_definition, term.arguments))


TERMS = st.recursive(
    st.sampled_from(["v", 2.0, -3.0, 0.5]),
    lambda inner: st.one_of(
        st.builds(
            Operation, st.sampled_from(["add", "sub", "mul", "div"]), st.tuples(inner, inner)
        ),
        st.builds(Operation, st.just("pow"), st.tuples(inner, st.sampled_from([2.0, -1.0]))),
        st.builds(Operation, st.just("neg"), st.tuples(inner)),
    ),
)


@given(TERMS, st.sampled_from([NMODL, LEMS]))
def test_brackets_keep_the_order_of_operations(term, language):
    try:
        with np.errstate(all="raise"):
            expected = by_definition(term)
    except FloatingPointError:
        return
    assert run(term, language, {"v": 1.7}) == pytest.approx(expected, rel=1e-9)


@given(st.lists(st.text(max_size=6) | st.sampled_from(["a.b", "a_b", "A_B", "a_b_2", "1"])))
def test_identifiers_are_plain_and_distinct(texts):
    names = Names()
    given_out = [names.new(text).lower() for text in texts]
    assert len(set(given_out)) == len(texts)
    assert all(re.fullmatch(r"[a-z][a-z0-9_]*", name) for name in given_out)


@pytest.mark.parametrize("name", ["../../up", '"""\nimport os', "細胞", "", "\udcff\\"])
def test_a_name_stays_text(name, tmp_path):
    paths = export_model(passive(name), tmp_path / "out")
    assert {path.parent for path in paths} == {tmp_path / "out"}
    script = ast.parse((tmp_path / "out" / "cell.py").read_text("ascii"))
    assigned = {n.targets[0].id: n.value for n in script.body if isinstance(n, ast.Assign)}
    assert ast.literal_eval(assigned["NAME"]) == name


def test_the_command_overwrites_only_when_asked(tmp_path):
    jaxfit.save_model(passive(), tmp_path / "model.toml")
    command = ["export", str(tmp_path / "model.toml"), "--format", "nmodl", "--out", str(tmp_path)]
    (tmp_path / "cell.py").write_text("mine")
    assert "--overwrite" in str(CliRunner().invoke(app, command).exception)
    assert (tmp_path / "cell.py").read_text() == "mine"
    assert not list(tmp_path.glob("*.mod"))
    assert CliRunner().invoke(app, [*command, "--overwrite"]).exit_code == 0
    assert "jf_passive_leak" in (tmp_path / "cell.py").read_text()
    assert (tmp_path / "jf_passive_leak.mod").is_file()


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match="neuroml"):
        export_model("hh", tmp_path, "neuroml2")
