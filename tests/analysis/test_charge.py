import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfit
from jaxfit import stimuli
from jaxfit.analysis.charge import Amount, charges, waveform_for
from jaxfit.comparing.compare import compare
from jaxfit.comparing.exact import ratio_interval
from jaxfit.report.charge import sections

STIMULUS = stimuli.steps(3.0, start=10, stop=70, duration=80, dt=0.04, unit="uA/cm2")


def fit_of(stimulus=STIMULUS, **values):
    """As if na.g were known to 2% and k.g to 1%."""
    model = jaxfit.load_model("hh").with_free(["na.g", "k.g"])
    model = model.with_values({f"{name}.g": value for name, value in values.items()})
    covariance = np.diag([0.02 * model.values["na.g"], 0.01 * model.values["k.g"]]) ** 2
    return jaxfit.Result(model, "none", "converged", "", 0.0, (stimulus,), covariance)


def test_charge_is_the_integral_of_the_simulated_current():
    found = charges(fit_of())
    run = fit_of().predict(
        stimuli.steps(3.0, start=10, stop=70, duration=80, dt=0.002, unit="uA/cm2")
    )
    peaks = run.time[jaxfit.find_spikes(run.voltage, 0.002)]
    peaks = peaks[(peaks > 3) & (peaks < 73)]
    near = (np.abs(run.time[:, None] - peaks - 2) < 5).any(axis=1)
    assert len(peaks) == len(found.spike_times) > 2
    for name, current in run.currents.items():
        flow = 0.002 * np.abs(current)
        assert found.total[name].value == pytest.approx(flow.sum(), rel=3e-3)
        assert found.per_spike[name].value == pytest.approx(flow[near].sum() / len(peaks), rel=3e-3)


def test_a_conductance_passes_its_relative_error_to_its_own_channel():
    found = charges(fit_of())
    shares = {name: one.error / one.value for name, one in found.per_spike.items()}
    assert shares == pytest.approx({"leak": 0, "na": 0.02, "k": 0.01}, abs=1e-6)
    band = found.currents["na"]
    assert band.high - band.centre == pytest.approx(1.96 * 0.02 * np.abs(band.centre), rel=1e-4)


def test_the_report_copes_without_a_covariance():
    result = dataclasses.replace(fit_of(), covariance=None)
    (section,) = sections(result, result.fitted())
    assert [(row[0], row[2]) for row in section.table[1:]] == [
        ("leak", "–"),
        ("na", "–"),
        ("k", "–"),
    ]


def test_a_long_recording_is_cut_to_its_active_and_hyperpolarized_parts():
    steps = stimuli.steps([-2, -9, -2, 9, -2], start=0, stop=80, duration=80, unit="uA/cm2")
    runs = fit_of(steps).fitted()
    waveform = waveform_for(fit_of(steps), runs, longest=100)
    assert waveform.dt.sum() <= 125
    assert waveform.voltage.min() == pytest.approx(runs[0].voltage.min(), abs=1)
    assert len(waveform.peaks) >= 3


def test_a_block_is_assigned_to_its_channel_alone():
    found = compare(fit_of(), fit_of(na=60)).channels
    assert [one.change for one in found.values()] == pytest.approx([0, -50, 0], abs=1e-9)
    assert [one.verdict for one in found.values()] == ["unchanged", "reduced", "unchanged"]
    assert found["k"].free_running < -20
    whole = compare(fit_of(), fit_of(na=60))
    assert (whole.main, whole.classes["sodium"].change) == ("sodium", pytest.approx(-50))
    assert whole.sensitive_current == pytest.approx(whole.before.currents["na"].centre / 2)
    # Šidák's z for three intervals, times the error of a ratio of two amounts known to 2%.
    assert found["na"].high - found["na"].low == pytest.approx(
        100 * 2.388 * 0.02 * 2**0.5, rel=0.01
    )


def test_fits_of_different_models_are_not_compared():
    other = dataclasses.replace(fit_of(), model=fit_of().model.with_power("na.m", 2))
    with pytest.raises(jaxfit.InputError, match="different models"):
        compare(fit_of(), other)


@given(*[st.floats(0.01, 10)] * 4)
def test_at_the_ends_of_a_ratios_interval_the_miss_is_z_errors(top, top_error, bottom, error):
    low, high = ratio_interval(Amount(top, top_error), Amount(bottom, error), 2.0)
    assert low <= top / bottom <= high
    for end in {low, high} - {0, np.inf}:
        assert abs(top - end * bottom) == pytest.approx(2 * np.hypot(top_error, end * error))


def test_charge_survives_an_upstroke_that_falls_between_samples():
    def result(dt):
        step = stimuli.steps(10, start=0, stop=40, duration=40, dt=dt, unit="uA/cm2")
        return jaxfit.Result(jaxfit.load_model("motoneuron"), "", "converged", "", 0.0, (step,))

    found, (fine,) = charges(result(0.1)), result(0.0005).fitted()
    assert len(found.spike_times) > 0
    for name, current in fine.currents.items():
        assert found.total[name].value == pytest.approx(0.0005 * np.abs(current).sum(), rel=0.03)
