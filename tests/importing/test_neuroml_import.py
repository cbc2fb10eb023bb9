import numpy as np
import pytest
from scipy.linalg import expm
from typer.testing import CliRunner

import jaxfit
from jaxfit import InputError
from jaxfit.cli.main import app
from jaxfit.models.equations import Equations, State, value_vector
from jaxfit.simulation.predict import predict

pytest.importorskip("neuroml")
# The step's size (nA), start and end (ms), and the spikes that the cells' own tests expect.
POSPISCHIL = {
    "RS": (0.75, 300, 700, [320.554, 348.522, 387.944, 456.69, 592.105]),
    "LTS": (0.15, 400, 800, [431.423, 445.189, 517.237, 720.422]),
    "FS": (0.5, 300, 710, 317.023 + 20.172 * np.arange(20)),
}
CHANNELS = """<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="channels">
<ionChannel id="leak" type="ionChannelPassive" conductance="10pS"/>
<ionChannelKS id="ks" conductance="10pS" species="k"><gateKS id="n" instances="2">
  <closedState id="a"/><closedState id="b"/><openState id="c"/>
  <forwardTransition id="ab" from="a" to="b">
    <rate type="HHExpLinearRate" rate="0.2per_ms" midpoint="-20mV" scale="10mV"/></forwardTransition>
  <reverseTransition id="ba" from="a" to="b">
    <rate type="HHExpRate" rate="125per_s" midpoint="-0.065V" scale="-80mV"/></reverseTransition>
  <tauInfTransition id="bc" from="b" to="c"><timeCourse type="warmed" base="4ms"/>
    <steadyState type="HHSigmoidVariable" rate="1" midpoint="-30mV" scale="9mV"/></tauInfTransition>
</gateKS></ionChannelKS>
<ComponentType name="warmed" extends="baseVoltageDepTime">
  <Parameter name="base" dimension="time"/><Constant name="T0" dimension="temperature" value="20degC"/>
  <Dynamics><ConditionalDerivedVariable name="t" exposure="t" dimension="time">
    <Case condition="v .gt. -0.05 .and. v .lt. 1" value="base / 2 ^ ((temperature - T0) / 10)"/>
    <Case value="base"/></ConditionalDerivedVariable></Dynamics>
</ComponentType>
</neuroml>"""  # noqa: E501
CELL = """<neuroml xmlns="http://www.neuroml.org/schema/neuroml2" id="cell">
<include href="channels.nml"/>
<cell id="forked"><morphology id="shape">
  <segment id="0"><proximal x="0" y="0" z="0" diameter="20"/><distal x="20" y="0" z="0" diameter="20"/></segment>
  <segment id="1"><parent segment="0"/><proximal x="20" y="0" z="0" diameter="2"/><distal x="120" y="0" z="0" diameter="2"/></segment>
  <segment id="2"><parent segment="1"/><distal x="320" y="0" z="0" diameter="1"/></segment>
  <segment id="3" name="left"><parent segment="2"/><distal x="320" y="150" z="0" diameter="1"/></segment>
  <segment id="4" name="right"><parent segment="2"/><distal x="320" y="-90" z="0" diameter="1"/></segment>
  <segmentGroup id="soma_group"><member segment="0"/></segmentGroup>
  <segmentGroup id="trunk" neuroLexId="sao864921383"><property tag="numberInternalDivisions" value="3"/>
    <member segment="1"/><member segment="2"/></segmentGroup>
</morphology><biophysicalProperties id="physics"><membraneProperties>
  <channelDensity id="everywhere" ionChannel="leak" condDensity="1 S_per_m2" erev="-70mV" ion="non_specific"/>
  <channelDensity id="somatic" ionChannel="ks" condDensity="0 mS_per_cm2" erev="-90mV" ion="k" segmentGroup="soma_group"/>
  <specificCapacitance value="1 uF_per_cm2"/><initMembPotential value="-70mV"/>
</membraneProperties><intracellularProperties><resistivity value="0.2 kohm_cm"/></intracellularProperties>
</biophysicalProperties></cell>
</neuroml>"""  # noqa: E501


def written(folder, old="", new=""):
    for name, text in (("channels", CHANNELS), ("cell", CELL)):
        (folder / f"{name}.nml").write_text(text.replace(old, new, 1))
    return folder / "cell.nml"


@pytest.mark.parametrize("name", POSPISCHIL)
def test_published_cells_fire_when_their_authors_expect(data, name):
    size, start, stop, expected = POSPISCHIL[name]
    model = jaxfit.load_model(data / "neuroml" / "pospischil" / "cells" / name / f"{name}.net.nml")
    stimulus = jaxfit.stimuli.steps(size, start=start, stop=stop, duration=1000, dt=0.01)
    voltage = predict(model, stimulus).voltage
    times = 0.01 * (np.flatnonzero((voltage[:-1] < 0) & (voltage[1:] >= 0)) + 0.5)
    print(f"{name}: {len(times)} spikes, within {np.abs(times - expected).max():.2f} ms")
    np.testing.assert_allclose(times, expected, atol=0.5)


def test_a_scheme_follows_its_matrix_exponential(tmp_path):
    written(tmp_path)
    listing = '[channels.k]\nfile = "channels.nml"\nid = "ks"\ng = 1\nreversal = -90'
    (tmp_path / "model.toml").write_text(listing)
    model = jaxfit.load_model(tmp_path / "model.toml", temperature=30)

    def generator(v, opening, tau):
        back, steady = 0.125 * np.exp(-(v + 65) / 80), 1 / (1 + np.exp(-(v + 30) / 9))
        rates = np.array([[0, back, 0], [opening, 0, (1 - steady) / tau], [0, steady / tau, 0]])
        return rates - np.diag(rates.sum(axis=0))

    start = expm(1e4 * generator(-80, 0.2 * -6 / (1 - np.exp(6)), 4))[:, 0]
    expected = [70 * (expm(t * generator(-20, 0.2, 2)) @ start)[2] ** 2 for t in range(20)]
    sweep = jaxfit.Sweep(1.0, voltage=np.repeat([-80.0, -20.0], 20))
    current = jaxfit.simulate(model, jaxfit.Recording([sweep], clamp="voltage")).current
    np.testing.assert_allclose(current[20:], expected, atol=1e-5)


def test_a_branched_cell_charges_as_in_neuron(tmp_path):
    h = pytest.importorskip("neuron").h
    shapes = [
        [(0, 20), (20, 20)], [(0, 2), (100, 2), (300, 1)], [(0, 1), (150, 1)], [(0, 1), (90, 1)],
    ]  # fmt: skip
    soma, trunk, left, right = sections = [h.Section() for _ in shapes]
    trunk.nseg = 3
    for section, points in zip(sections, shapes, strict=True):
        for x, diameter in points:
            section.pt3dadd(x, 0, 0, diameter)
        section.insert("pas")
        section.Ra, section.g_pas, section.e_pas = 200, 1e-4, -70
    for child, parent in ((trunk, soma), (left, trunk), (right, trunk)):
        child.connect(parent(1))
    clamp = h.IClamp(soma(0.5))
    clamp.delay, clamp.dur, clamp.amp = 1, 1e9, 0.1
    theirs = h.Vector().record(soma(0.5)._ref_v)
    h.dt, h.secondorder = 0.005, 2
    h.finitialize(-70)
    for _ in range(4000):
        h.fadvance()
    model = jaxfit.load_model(written(tmp_path), temperature=20)
    assert [name for name, one in model.parameters.items() if one.free] == ["leak.g"]
    ours = predict(model, jaxfit.stimuli.steps(0.1, start=1, stop=20, duration=20, dt=0.02)).voltage
    np.testing.assert_allclose(ours, np.array(theirs)[::4], atol=2e-3)


def test_a_large_cell_becomes_its_soma_on_a_load(tmp_path, caplog):
    model = jaxfit.load_model(written(tmp_path, 'value="3"', 'value="30"'))
    assert "33 compartments" in caplog.text
    assert list(model.channels) == ["leak", "ks", "load.leak"]
    assert model.values["area"] == pytest.approx(400 * np.pi)
    assert model.parameters["load.size"].free


def test_an_import_exports_and_comes_back_with_the_same_equations(data, tmp_path):
    model = jaxfit.load_model(data / "neuroml" / "hay" / "Soma_AllCML.cell.nml", temperature=34)
    written(tmp_path)
    scheme = jaxfit.load_model(tmp_path / "cell.nml").channels["ks"]
    model = model.with_channel(scheme).with_free_gates()
    model = model.with_values({"ks.g": 3, "*.v_shift": 2.5, "*.time_scale": 1.3})
    (path,) = jaxfit.export_model(model, tmp_path, "neuroml")
    pytest.importorskip("neuroml.utils").validate_neuroml2(str(path))

    def rates(model):
        equations = Equations(model, "nA")
        core = np.array([-38.0, 0.4, 0.2, 0.3])
        state = State(core, np.full(len(equations.gate_names), 0.3))
        found = equations.derivative(equations.coefficients(value_vector(model)), state, [0.1])
        return np.r_[found.core[:2], np.sort(found.core[2:]), np.unique(np.round(found.gates, 9))]

    np.testing.assert_allclose(rates(jaxfit.load_model(path, temperature=34)), rates(model), 1e-7)


def test_the_command_asks_for_a_temperature_and_takes_it(tmp_path):
    command = ["export", str(written(tmp_path)), "--out", str(tmp_path / "out")]
    assert "--temperature" in str(CliRunner().invoke(app, command).exception)
    shown = CliRunner().invoke(app, ["models", command[1], "--toml", "--temperature", "31"])
    assert "temperature = 31.0" in shown.output


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("<neuroml", '<!DOCTYPE a [\n<!ENTITY b "c">]><neuroml', "cell.nml, line 2: <!ENTITY"),
        (
            "<ionChannel id",
            '<include href="cell.nml"/><ionChannel id',
            "line 2: The includes form a loop",
        ),
        ('href="channels', 'href="absent', "cell.nml, line 2: The included file"),
        ("<specificCap", '<channelPopulation id="p"/><specificCap', "line 15: <channelPopulation>"),
        ("HHExpRate", "Mystery", "channels.nml, line 8: The type 'Mystery'"),
        ('erev="-70mV"', 'erev="-70"', "line 13: erev is '-70'; give a number with V or mV"),
        (' scale="9mV"', "", "line 10: <steadyState> has no scale"),
        ('value="base"', "value=\"__import__('os')\"", "line 16: Cannot read the formula"),
        ('value="base"', 'value="t"', "line 16: t is defined by itself"),
        ('value="base"', 'value="caConc"', "Give the cell a calcium pool"),
        ("<Dynamics>", '<Dynamics><OnEvent port="in"/>', "line 14: <OnEvent>"),
        ('ionChannel="ks"', 'ionChannel="kz"', "line 14: Unknown ionChannel 'kz'"),
        ('<parent segment="0"/>', '<parent segment="3"/>', "do not form one tree"),
        ("</cell>", "", "line 18: This is not valid XML"),
    ],
)
def test_what_cannot_be_imported_is_refused_by_name(tmp_path, old, new, said):
    with pytest.raises(InputError) as caught:
        jaxfit.load_model(written(tmp_path, old, new))
    assert said in str(caught.value)


def test_on_a_passive_load_what_calcium_gates_ranges_further(data):
    cell = data / "neuroml" / "hay" / "Soma_AllCML.cell.nml"
    parameters = jaxfit.load_model(cell, temperature=34, passive_load=True).parameters
    assert parameters["NaTa_t.g"].bounds == pytest.approx((10, 9000))
    assert parameters["SK_E2.g"].bounds == pytest.approx((8e-5, 80))
