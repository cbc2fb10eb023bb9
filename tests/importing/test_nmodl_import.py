import json
import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from jaxfit import InputError
from jaxfit.simulation.predict import predict

pytestmark = pytest.mark.skipif(not find_spec("neuron"), reason="NEURON is not installed")
OWN = Path(__file__).with_name("mechanisms")
HEAD = "area = 1000\ninitial_voltage = -65\ntemperature = 10\n"
# Each with what NEURON is told, and the model file that says the same.
CELLS = {
    "hh": ({"insert": ["hh"], "set": {}}, '[channels.hh]\nfile = "hh.mod"'),
    "demo": (
        {
            "insert": ["HHna", "HHk", "pas", "cachan", "shell"],
            "set": {"pcabar_cachan": 2e-5, "g_pas": 2e-4},
        },
        """
        calcium = { file = "shell.mod" }
        [channels]
        na = { file = "nachan.mod" }
        k = { file = "khhchan.mod" }
        pas = { file = "passive.mod", parameters = { g = 2e-4 } }
        ca = { file = "camchan.mod", parameters = { pcabar = 2e-5 } }
        """,
    ),
    "kinetic": (
        {
            "insert": ["nakin", "HHk", "pas", "cal", "kca", "kstep", "shell"],
            "set": {"g_pas": 3e-4, "ek": -80},
        },
        """
        calcium = { file = "shell.mod" }
        [channels]
        na = { file = "nakin.mod" }
        k = { file = "khhchan.mod", reversal = -80 }
        pas = { file = "passive.mod", g = 0.3 }
        kstep = { file = "kstep.mod", reversal = -80 }
        cal = { file = "cal.mod" }
        kca = { file = "kca.mod", parameters = { ek = -80 } }
        """,
    ),
}
STIMULUS = jaxfit.stimuli.steps(0.3, start=20, stop=300, duration=300, dt=0.01)


@pytest.fixture(scope="module")
def shipped():
    share = Path(find_spec("neuron").origin).parent / ".data" / "share"
    return {path.name: path for path in share.rglob("*.mod")}


@pytest.fixture
def folder(shipped, tmp_path):
    for path in (*OWN.iterdir(), *shipped.values()):
        shutil.copy(path, tmp_path)
    return tmp_path


def loaded(folder, text):
    (folder / "cell.toml").write_text(HEAD + text)
    return jaxfit.load_model(folder / "cell.toml")


def test_cells_fire_as_in_neuron_once_their_files_are_gone(folder, run_neuron, crossings):
    compiled = [*(path.name for path in OWN.iterdir()), "nachan.mod", "khhchan.mod", "camchan.mod"]
    run_neuron("nrnivmodl", "-incflags", "-O1", *compiled, folder=folder)
    for name, (_, text) in CELLS.items():
        jaxfit.save_model(loaded(folder, text), folder / f"{name}.toml")
    for path in folder.glob("*.mod"):
        path.unlink()
    for name, (given, _) in CELLS.items():
        driver = Path(__file__).with_name("in_neuron.py")
        run_neuron(
            sys.executable, driver, json.dumps(given | {"celsius": 10, "nA": 0.3}), folder=folder
        )
        theirs = crossings(np.load(folder / "voltage.npy"), 0.01)
        model = jaxfit.load_model(folder / f"{name}.toml")
        ours = crossings(predict(model, STIMULUS).voltage, 0.01)
        assert len(ours) == len(theirs) > 5
        print(f"{name}: {len(ours)} spikes, within {np.abs(ours - theirs).max():.2g} ms of NEURON")
        np.testing.assert_allclose(ours, theirs, atol=0.1)


@pytest.mark.slow
def test_an_imported_cell_exports_to_neuron_again(folder, run_neuron, crossings):
    model = loaded(folder, CELLS["kinetic"][1]).with_free_gates()
    model = model.with_values({"*.v_shift": -1.0, "*.time_scale": 0.9})
    out, stimulus = folder / "out", STIMULUS.window(0, 80)
    jaxfit.export_model(model, out)
    run_neuron("nrnivmodl", "-incflags", "-O0", folder=out)
    np.save(out / "current.npy", stimulus.sweeps[0].current)
    driver = Path(__file__).parents[1] / "export" / "run_in_neuron.py"
    run_neuron(sys.executable, driver, out, 0.01, 0.0002, folder=folder)
    theirs = crossings(np.load(out / "response.npz")["voltage"], 0.01)
    assert len(theirs) > 3
    np.testing.assert_allclose(crossings(predict(model, stimulus).voltage, 0.01), theirs, atol=0.02)


def test_a_current_that_is_not_ohmic_is_kept_exactly(folder):
    model = loaded(folder, '[channels.ca]\nfile = "cachan1.mod"\nparameters = { cai = 1e-4 }')
    v = np.array([-40.0, 0.0, 30.0])
    sweeps = [jaxfit.Sweep(1.0, voltage=np.full(300, level)) for level in v]
    found = jaxfit.simulate(model, jaxfit.Recording(sweeps, clamp="voltage"))
    energy = 1e-3 * 1.602176634e-19 / 1.380649e-23 / 283 * v
    opened = 1 / (1 + 0.168 / 1.1 * np.exp(-(0.38 + 0.85) * energy))
    bound = 140 * 2 * np.exp(-0.08 * (v + 70))
    expected = -1e3 * opened**5 * (bound - 140e-4) / (1 + bound)
    np.testing.assert_allclose([one.currents["ca"][-1] for one in found.sweeps], expected, 1e-8)


def test_a_parameter_with_bounds_stays_free(folder):
    entry = '[channels.na]\nfile = "nakin.mod"\nparameters = {{ half = {} }}'.format
    free = loaded(folder, entry("{ value = -40, bounds = [-50, -30] }"))
    assert [name for name, one in free.parameters.items() if one.free] == ["na.g", "na.scheme.half"]
    assert free.parameters["na.g"].bounds == (14, 1400)
    command = jaxfit.Recording(
        [jaxfit.Sweep(0.1, voltage=np.repeat([-80.0, -33], 30))], clamp="voltage"
    )
    moved, fixed = free.with_values({"na.scheme.half": -33}), loaded(folder, entry(-33))
    currents = [jaxfit.simulate(model, command).current for model in (moved, fixed)]
    assert np.abs(currents[0]).max() > 0.1
    np.testing.assert_allclose(*currents, rtol=1e-9)


def test_what_is_left_out_or_bent_is_told(tmp_path, caplog):
    text = (OWN / "cal.mod").read_text().replace("RANGE gbar", "NONSPECIFIC_CURRENT i")
    text = text.replace("/ 15", "/ (v + 110)").replace("slow = hinf", "slow = 0")
    (tmp_path / "odd.mod").write_text(text)
    assert list(jaxfit.load_model(tmp_path / "odd.mod").channels) == ["odd", "odd_2"]
    for said in ("i is 0", "from -120 to -110 mV", "slow will start at", "default eca = 132"):
        assert caplog.text.count(said) == 1


def test_a_file_with_no_conductance_and_no_else_is_the_same_channel(tmp_path, caplog):
    text = (OWN / "cal.mod").read_text().replace("gbar = 0.001", "gbar = 0")
    text = text.replace("hinf = 1 /", "if (v < -20) { hinf = 0.5 } else if (v >= -20) { hinf = 1 /")
    (tmp_path / "cal.mod").write_text(text.replace("/ 9))", "/ 9)) }"))
    model = jaxfit.load_model(tmp_path / "cal.mod")
    assert "conductance of 0" in caplog.text
    sweeps = [jaxfit.Sweep(1.0, voltage=np.full(3, level)) for level in (-34.0, -20.0)]
    found = jaxfit.simulate(model, jaxfit.Recording(sweeps, clamp="voltage"))
    v = np.array([-34, -20])
    expected = [0.5, 1 / (1 + np.exp(20 / 9))] / (1 + np.exp(-(v + 20) / 7)) ** 2 * (v - 132.458)
    # 1 mS/cm2 on 10,000 um2.
    np.testing.assert_allclose([one.current[-1] for one in found.sweeps], expected / 10, 1e-5)


def test_every_shipped_file_loads_or_is_refused_at_a_line(shipped):
    read = set()
    for name, path in shipped.items():
        try:
            read |= {name} if jaxfit.load_model(path).channels else set()
        except InputError as error:
            problem = str(error)
            assert re.search(rf"{name}, line \d+: ", problem)
    assert read >= {
        "hh.mod",
        "passive.mod",
        "nachan.mod",
        "khhchan.mod",
        "capump.mod",
        "nacaex.mod",
    }


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("    v = v - 10", "VERBATIM\nreturn 0;\nENDVERBATIM", "line 28: VERBATIM"),
        ("SUFFIX", "POINT_PROCESS", "line 3: `POINT_PROCESS cal` is not supported"),
        ("RANGE gbar", "POINTER other", "line 5: `POINTER other`"),
        ("/ 15", "/ 15 * slow", "line 22: fast' depends on the state slow"),
        ("/ 15", "/ 15 * fast", "line 22: fast does not relax linearly"),
        ("/ 15", "/ t", "line 22: fast' depends on t"),
        ("/ 15", "/ system(1)", "line 22: Unknown function 'system'"),
        ("/ 15", "/ )", "line 22: This is not valid NMODL"),
        ("m * m *", "sqrt(fast) *", "line 18: The current is not a sum of products"),
        ("    v = v - 10", "while (v < 0) { v = v + 1 }", "line 28: `WHILE"),
        ("    v = v - 10", "curves()", "nested"),
        ("    v = v - 10", "FROM k = 0 TO 99999999 { }", "line 28: The code takes over"),
        ("ica = gbar", "ica = 0 * gbar", "line 18: ica is 0"),
        ("STATE {", 'INCLUDE "bad.mod"\nSTATE {', "line 9: The includes form a loop"),
    ],
)
def test_what_cannot_be_imported_is_refused_by_name(tmp_path, old, new, said):
    (tmp_path / "bad.mod").write_text((OWN / "cal.mod").read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=r"bad\.mod") as caught:
        jaxfit.load_model(tmp_path / "bad.mod")
    assert said in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = ": 20 °C, µm\n" + (OWN / "nakin.mod").read_text()
    (tmp_path / "nakin.mod").write_text(text, encoding, newline="\r\n")
    assert jaxfit.load_model(tmp_path / "nakin.mod") == jaxfit.load_model(OWN / "nakin.mod")
