import numpy as np
import pytest

import jaxfit
from jaxfit import InputError, Recording, Sweep
from jaxfit.methods.voltage_clamp.placing import place_channel

PATCH = jaxfit.load_model("csercsik")
CELL = jaxfit.Neuron(
    "cell", [jaxfit.Compartment("soma", [jaxfit.Channel("leak", 0.0, -70.0)], 1.0)], area=2500.0
)


def test_a_placed_channel_passes_the_same_whole_cell_current():
    step = Recording([Sweep(0.1, voltage=np.repeat([-90.0, -10], 100))], clamp="voltage")
    placed = place_channel(CELL, PATCH, name="ka")
    assert placed.parameters["ka.g"].unit == "mS/cm2"
    assert placed.values["ka.g"] == pytest.approx(2.68)
    np.testing.assert_allclose(*(jaxfit.simulate(one, step).current for one in (placed, PATCH)))
    back = place_channel(PATCH, placed, name="channel")
    assert back.values["channel.g"] == pytest.approx(0.067)
    assert back.parameters["channel.g"].bounds == pytest.approx(
        PATCH.parameters["channel.g"].bounds
    )


@pytest.mark.parametrize(("hold", "count"), [("all", 0), ("kinetics", 1), ("none", 13)])
def test_what_stays_free(hold, count):
    placed = place_channel(CELL, PATCH, hold=hold, area=1000)
    assert sum(one.free for one in placed.parameters.values()) == count
    assert placed.values["channel.g"] == pytest.approx(6.7)


def test_a_parameter_shared_with_another_channel_comes_along():
    soma = jaxfit.load_model("soma")
    assert place_channel(CELL, soma, "ka").values["ka.reversal"] == soma.values["k.reversal"]


def test_refusals():
    with pytest.raises(InputError, match="area in um2"):
        place_channel(jaxfit.Neuron("bare", CELL.compartments), PATCH)
    with pytest.raises(InputError, match="Name the channel"):
        place_channel(CELL, "hh")
