import csv
import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit import InputError


def test_rvlm_has_the_published_parameters(data):
    with (data / "twin" / "rvlm_parameters.csv").open() as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    free = {name: one for name, one in jaxfit.load_model("rvlm").parameters.items() if one.free}
    assert free.keys() == rows.keys()
    for name, row in rows.items():
        expected = (row["unit"], float(row["value"]), (float(row["lower"]), float(row["upper"])))
        assert (free[name].unit, free[name].value, free[name].bounds) == expected
        assert free[name].scale == row["scale"]


def test_edits_return_a_new_model():
    model = jaxfit.load_model("rvlm")
    edited = model.with_free("*.g").with_fixed({"k.g": 5.0}).with_bounds({"area": (0.5, 9e4)})
    assert [n for n, p in edited.parameters.items() if p.free] == [
        "leak.g",
        "nat.g",
        "hcn.g",
        "area",
    ]
    assert (edited.values["k.g"], model.values["k.g"]) == (5.0, 6.9)
    assert model.with_power("nat.m", 2).channels["nat"].gates[0].power == 2
    assert model.with_bounds({"k.g": (0, 9)}).parameters["k.g"].scale == "linear"


def test_a_shared_reversal_is_one_parameter_and_outlives_its_owner(every_part):
    moved = every_part.with_values({"k.reversal": -90.0})
    assert "sk.reversal" not in moved.parameters
    assert moved.channels["sk"].reversal.value == -90
    heir = moved.without_channel("k").parameters["sk.reversal"]
    assert (heir.value, heir.free) == (-90, True)


def test_whole_cell_models_label_their_units():
    soma = jaxfit.Compartment("soma", [jaxfit.Channel("leak", 0.01, -70)], 0.1)
    units = {
        n: p.unit for n, p in jaxfit.Neuron("c", [soma], units="whole-cell").parameters.items()
    }
    assert units == {"leak.g": "uS", "leak.reversal": "mV", "capacitance": "nF"}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.with_values({"nat.gg": 1}), "Did you mean 'nat.g'"),
        (lambda m: m.with_bounds({"k.g": (9, 1)}), "k.g: The bounds 9 to 1 are inverted"),
        (lambda m: m.with_bounds({"nat.m.width": (-5, 5)}), "must be non-zero"),
        (lambda m: m.with_values({"k.n.tau_min": -1}), "must be positive"),
        (lambda m: m.with_values({"k.g": np.nan}), "not a finite number"),
        (lambda m: m.with_free("capacitance"), "needs bounds"),
        (lambda m: m.with_power("nat.x", 2), "Unknown gate"),
        (lambda m: m.with_power("nat.m", 2.5), "whole number"),
        (lambda m: m.with_channel(jaxfit.Channel("a", 1, "kk.reversal")), "'k.reversal'"),
        (lambda m: m.with_channel(jaxfit.Channel("a", 1, "k.g")), "is in mV"),
        (lambda m: m.with_channel(jaxfit.Channel("a b", 1, 0)), "cannot be used"),
        (lambda m: dataclasses.replace(m, units="whole-cell"), "has no area"),
        (lambda m: jaxfit.load_model("rvml"), "Did you mean 'rvlm'"),
    ],
)
def test_bad_edits_name_their_cause(edit, message):
    with pytest.raises(InputError, match=message):
        edit(jaxfit.load_model("rvlm"))


def test_soma_bounds_follow_the_cell(hh_twin):
    (sweep,) = hh_twin[1].sweeps

    def bounds(voltage, current):
        recording = jaxfit.Recording(
            (dataclasses.replace(sweep, voltage=voltage, current=current),)
        )
        return {n: p.bounds for n, p in jaxfit.load_model("soma", recording).parameters.items()}

    usual = bounds(sweep.voltage, 0.1 * sweep.current)
    other = bounds(sweep.voltage - 12, 0.5 * sweep.current)
    for name in ("leak.reversal", "nat.reversal", "nat.m.v_half"):
        np.testing.assert_allclose(other[name], np.array(usual[name]) - 12, atol=0.11)
    np.testing.assert_allclose(other["area"], 5 * np.array(usual["area"]), rtol=0.01)
