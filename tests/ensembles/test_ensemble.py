import csv
import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit import InputError
from jaxfit.analysis.charge import charges
from jaxfit.analysis.noise_shift import noise_shift
from jaxfit.analysis.profiles import profile
from jaxfit.analysis.sloppiness import sloppiness
from jaxfit.ensembles import run
from jaxfit.ensembles.collection import load_ensemble
from jaxfit.ensembles.refit import Refitter
from jaxfit.ensembles.run import ensemble
from jaxfit.ensembles.variations import choose_variation


@pytest.fixture(scope="module")
def single(draws, cell):
    """The first member's data, fitted in the ordinary way from mid-range."""
    return jaxfit.fit(draws.variation.data_of(0, draws.base.recordings), cell)


def test_a_member_is_the_ordinary_fit_of_its_data(draws, single):
    estimates = [single.parameters[name] for name in draws.names]
    errors = np.array([one.stderr for one in estimates])
    assert np.abs((draws.values[0] - [one.value for one in estimates]) / errors).max() < 0.2
    assert draws.stderr[0] == pytest.approx(errors, rel=0.05)
    assert draws.members[0].rmse == pytest.approx(single.rmse, rel=1e-3)


def test_the_coarse_stand_in_finds_the_fine_meshs_minimum(draws):
    quick, plain = (Refitter(draws.base, draws.variation) for _ in range(2))
    plain.stand_in = None
    for index in range(3):
        found, expected = (one.member(index, lambda: None) for one in (quick, plain))
        assert found.rmse == pytest.approx(expected.rmse, rel=3e-4)
        assert found.stderr == pytest.approx(expected.stderr, rel=0.05)
        for name, error in expected.stderr.items():
            assert found.values[name] == pytest.approx(expected.values[name], abs=0.2 * error)


def test_noise_draws_scatter_as_their_standard_errors_say(draws, cell):
    truth = [cell.values[name] for name in draws.names]
    assert len(draws.converged) == 60
    assert draws.sd / np.median(draws.stderr, axis=0) == pytest.approx(1, abs=0.3)
    assert 0.88 < np.mean(np.abs(draws.values - truth) < 1.96 * draws.stderr) < 1
    assert draws.correlation == pytest.approx(np.corrcoef(draws.values.T))
    assert draws.spectrum.sum() == pytest.approx(np.sum((draws.sd / draws.mean) ** 2))


def test_the_predicted_shift_is_the_fitted_one(draws):
    copies = [draws.variation.data_of(index, draws.base.recordings) for index in range(5)]
    fitted = draws.values[:5] - [draws.base.model.values[name] for name in draws.names]
    assert np.abs((noise_shift(draws.base, copies) - fitted) / draws.sd).max() < 0.25


def test_one_fit_gives_the_error_in_charge_that_the_draws_show(draws, single):
    alone, together = charges(single), charges(draws)
    for name, amount in together.total.items():
        assert alone.total[name].error == pytest.approx(amount.error, rel=0.35)
        assert np.isnan(together.per_spike[name].value)


def test_a_profile_and_the_sloppy_directions_agree_with_the_standard_errors(single):
    estimate, found = single.parameters["k.g"], profile(single, "k.g")["k.g"]
    reach = (np.array([found.low, found.high]) - estimate.value) / estimate.stderr
    assert reach == pytest.approx([-1.96, 1.96], abs=0.25)
    directions = sloppiness(single)
    assert directions.rank == directions.determined == 5
    louder = sloppiness(single, noise=0.6).directions[0].stderr
    assert louder == pytest.approx(2 * directions.directions[0].stderr, rel=0.2)


def test_what_the_data_cannot_tell_is_named_and_left_open(single):
    # A current in nA fixes only the products of the area with conductances and capacitance.
    bounds = {"area": (8000, 12500), "capacitance": (0.5, 2)}
    loose = dataclasses.replace(single, model=single.model.with_bounds(bounds), covariance=None)
    found = sloppiness(loose)
    assert (found.rank, found.determined) == (6, 6)
    assert next(iter(found.directions[0].weights)) == "area"
    assert profile(loose, "area")["area"][2:] == (None, None)


def test_results_do_not_depend_on_batching(draws, cell, clean):
    batched = ensemble(clean, cell, noise=0.3, draws=6, batch_size=4)
    assert batched.values == pytest.approx(draws.values[:6], rel=1e-7)


def test_windows_scatter_only_if_the_model_is_wrong(cell, clean):
    right = ensemble(clean, cell, windows=(60, 10))
    wrong = ensemble(clean, cell.with_fixed({"k.n.width": 20}), windows="60:10")
    assert len(right.converged) == len(wrong.converged) == 5
    assert right.mean == pytest.approx([cell.values[name] for name in right.names], rel=1e-4)
    assert wrong.spectrum[0] > 1e4 * right.spectrum[0]
    third = jaxfit.fit(clean.window(20, 80), wrong.base.model, method="shooting")
    assert wrong.members[2].rmse == pytest.approx(third.rmse, rel=0.02)


def test_starts_are_fits_from_their_own_seeds(cell, clean):
    starts = ensemble(clean, cell, starts=2, method="shooting", fix={"k.g": 0.8}, seed=4)
    seed = starts.variation.seed_of(1)
    alone = jaxfit.fit(clean, cell, method="shooting", fix={"k.g": 0.8}, start="random", seed=seed)
    assert starts.members[1].values == alone.model.values
    assert starts.members[0].values != starts.members[1].values


def test_a_failed_member_is_recorded_and_the_rest_go_on(cell, clean, tmp_path):
    found = ensemble(clean.masked("39:81"), cell, windows=(40, 20), out=tmp_path)
    with (tmp_path / "members.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] == "failed" for row in rows] == [False, False, True, False]
    assert "mask" in rows[2]["message"]
    assert rows[2]["rmse"] == rows[2]["k.g"] == ""
    assert float(rows[0]["k.g"]) == found.members[0].values["k.g"]
    assert load_ensemble(tmp_path).values == pytest.approx(found.values, rel=1e-15)


def test_an_error_costs_one_member_and_a_rerun_tries_it_again(cell, clean, tmp_path, monkeypatch):
    real, asked = run.fit_members, []

    def flaky(plan, indices):
        asked.append(list(indices))
        if 1 in indices and broken:
            raise MemoryError("too large")
        return real(plan, indices)

    monkeypatch.setattr(run, "fit_members", flaky)
    broken = True
    first = ensemble(clean, cell, noise=0.3, draws=4, batch_size=4, out=tmp_path)
    assert [one.index for one in first.converged] == [0, 2, 3]
    assert first.members[1].message == "MemoryError: too large"
    broken = False
    asked.clear()
    (tmp_path / "members" / "00003.json").write_text("{")
    assert len(ensemble(clean, cell, noise=0.3, draws=5, batch_size=1, out=tmp_path).converged) == 5
    assert sorted(asked) == [[1], [3], [4]]

    with pytest.raises(InputError, match=r"other data or settings.*--overwrite"):
        ensemble(clean, cell, noise=0.4, draws=5, out=tmp_path)
    ensemble(clean, cell, noise=0.4, draws=2, out=tmp_path, overwrite=True)
    assert len(list((tmp_path / "members").iterdir())) == 2
    (tmp_path / "ensemble.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        load_ensemble(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one kind"),
        ({"starts": 2, "windows": "20:10"}, "one kind"),
        ({"noise": 0.2}, "together"),
        ({"noise": float("nan"), "draws": 2}, "above 0"),
        ({"starts": 0}, "from 1 to"),
        ({"starts": 10**9}, "from 1 to"),
        ({"windows": "20"}, "LENGTH:STRIDE"),
        ({"windows": "20:0"}, "too fine"),
        ({"windows": "500:10"}, "does not fit"),
        ({"starts": 2, "batch_size": 0}, "batch size"),
        ({"starts": 2, "method": "simplex"}, "Unknown method"),
    ],
)
def test_bad_requests_are_refused(cell, clean, options, message):
    with pytest.raises(InputError, match=message):
        ensemble(clean, cell, **options)


@given(length=st.integers(20, 2000), stride=st.integers(1, 500))
def test_windows_fill_the_sweep_and_stay_inside_it(clean, length, stride):
    variation = choose_variation((clean,), 0, None, None, None, (0.05 * length, 0.05 * stride))
    last = variation.data_of(variation.count - 1, (clean,))[0].sweeps[0]
    assert last.start == pytest.approx((variation.count - 1) * variation.stride)
    assert len(last) in (length, length + 1)
    assert last.end + variation.stride > 100


def test_whole_fits_of_a_spiking_cell_do_not_depend_on_batching(hh_twin):
    given = {"starts": 2, "free": "*.g", "method": "shooting"}
    singly, batched = (ensemble(hh_twin[1], "hh", batch_size=size, **given) for size in (1, 2))
    assert len(singly.converged) == 2
    assert batched.values == pytest.approx(singly.values, rel=1e-6)
