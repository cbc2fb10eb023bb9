import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfit
from jaxfit import InputError
from jaxfit.models.description import to_table
from jaxfit.models.library import BUILT_IN
from jaxfit.models.toml_file import model_text, parse_model

TEXT = """# A potassium channel, 25 °C
area = { value = 5000, bounds = [1000, 20000], scale = "log", unit = "µm²" }

[channels.leak]
g = 0.1
reversal = { bounds = [-90, -50] }

[channels.k]
g = { bounds = [1, 100], scale = "log" }
reversal = "leak.reversal"

[channels.k.gates.n]
kinetics = "tanh"
power = 4
v_half = -35.5
width = 20
tau_min = 2
"""


def test_a_hand_written_model_reads_as_meant():
    model = parse_model(TEXT)
    assert model.values == {
        "leak.g": 0.1,
        "leak.reversal": -70,
        "k.g": pytest.approx(10),
        "k.n.v_half": -35.5,
        "k.n.width": 20,
        "k.n.tau_min": 2,
        "capacitance": 1,
        "area": 5000,
    }
    assert [n for n, p in model.parameters.items() if p.free] == ["leak.reversal", "k.g", "area"]
    assert model.channels["k"].gates[0].power == 4


@pytest.mark.parametrize("name", [*BUILT_IN, "every_part"])
def test_models_survive_a_round_trip(name, every_part, tmp_path):
    model = every_part if name == "every_part" else jaxfit.load_model(name)
    jaxfit.save_model(model, tmp_path / "m.toml")
    loaded = jaxfit.load_model(tmp_path / "m.toml")
    assert to_table(loaded) == to_table(model)
    assert list(loaded.values.items()) == list(model.values.items())


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\n\n").encode(),
        TEXT.replace("-35.5", "−35.5").encode(),
        TEXT.replace('"tanh"', '"Tanh"').replace("v_half", "V_half").encode(),
        TEXT.replace("power = 4", "power = 4.0").replace("width = 20", 'width = "20"').encode(),
        re.sub(r"(?<=[ [])(-?\d[\d.]*)(?=[,\]\n]| })", r'"\1"', TEXT).encode(),
    ],
    ids=["bom", "utf16", "cp1252", "crlf", "blank", "minus", "case", "numbers", "quoted"],
)
def test_files_as_people_save_them_read_the_same(content, tmp_path):
    (tmp_path / "model.toml").write_bytes(content)
    assert to_table(jaxfit.load_model(tmp_path / "model.toml")) == to_table(parse_model(TEXT))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("width", "widht", "In channels.k.gates.n: Unknown key 'widht'. Did you mean 'width'"),
        ("[1, 100]", "[100, 1]", "In channels.k.g: The bounds 100 to 1 are inverted"),
        ('"tanh"', '"tan"', "Did you mean 'tanh'"),
        ("g = 0.1", "g = 0,1", "not valid TOML.*line 5"),
        ("g = 0.1", 'g = { value = 0.1, unit = "nS" }', "is in mS/cm2, but is given in nS"),
        ("v_half = -35.5", "", "v_half is missing"),
        ("tau_min = 2", "tau_amp = 2", "add tau_min and tau_width"),
        (TEXT, "", "no channels"),
    ],
)
def test_mistakes_are_located(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_model(TEXT.replace(old, new))


VALUES = ["true", "nan", "-1", "0", "[]", "[1]", '["a", "b"]', "{}", '""', "1979-05-27", "9" * 400]


@pytest.fixture(scope="module")
def every_line(every_part):
    return model_text(every_part).splitlines()


@settings(max_examples=150)
@given(st.data())
def test_any_damaged_model_is_read_or_refused_cleanly(every_line, drawn):
    lines = every_line.copy()
    index = drawn.draw(st.integers(0, len(lines) - 1))
    key, value = lines[index].partition("=")[0], drawn.draw(st.sampled_from(VALUES))
    field = drawn.draw(st.sampled_from(["value", "bounds", "scale", "free", "unit"]))
    changes = ["", f"{key}= {value}", f"{key}= {{ {field} = {value} }}", drawn.draw(st.text())]
    lines[index] = drawn.draw(st.sampled_from(changes))
    with contextlib.suppress(InputError):
        model = parse_model("\n".join(lines))
        assert to_table(parse_model(model_text(model))) == to_table(model)


def test_a_name_in_a_guessed_code_page_is_warned_of(tmp_path, caplog):
    body = "\n".join(line for line in TEXT.splitlines() if not line.startswith("name"))
    body = body.replace("²", "2")
    for encoding, count in (("utf-8", 0), ("cp1250", 1)):
        (tmp_path / "a.toml").write_text(f'name = "Buňka"\n{body}', encoding)
        jaxfit.load_model(tmp_path / "a.toml")
        assert caplog.text.count("save it as UTF-8") == count
