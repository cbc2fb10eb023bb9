import dataclasses

import pytest

from jaxfit.report.verdict import error_note, verdict

GOOD = {
    "rmse": 6.0,
    "noise": 0.2,
    "gamma": 0.85,
    "spikes_recorded": 50,
    "spikes_predicted": 53,
    "subthreshold_rmse": 1.5,
    "subthreshold_sd": 10.0,
}


@pytest.mark.parametrize(
    ("changes", "tone", "words"),
    [
        ({}, "good", "The model predicts the"),
        ({"gamma": 0.55}, "doubtful", "spike timing"),
        ({"gamma": 0.55, "reliability": 0.6}, "good", "well"),
        ({"gamma": 0.1}, "bad", "poorly"),
        ({"gamma": 0.1, "steps": [{"rate_recorded": 45, "duration": 1000}]}, "good", "well"),
        (
            {"sweeps": [{"spikes_recorded": 25, "spikes_predicted": n} for n in (0, 53)]},
            "bad",
            "number",
        ),
        ({"spikes_predicted": 68}, "doubtful", "number of spikes"),
        ({"spikes_recorded": 0, "gamma": 0.0}, "bad", "number of spikes"),
        ({"subthreshold_rmse": 6.0, "subthreshold_sd": 24.0}, "doubtful", "subthreshold voltage"),
        ({"subthreshold_rmse": 9.0}, "bad", "subthreshold voltage"),
    ],
)
def test_unseen_data_decide_the_headline(family, changes, tone, words):
    held_out = dataclasses.replace(family, scores={"fitted": GOOD, "held_out": GOOD | changes})
    predicted = dataclasses.replace(family, scores={"fitted": GOOD, "held_out": GOOD})
    for found, sentences in (verdict(held_out), verdict(predicted, GOOD | changes)):
        assert found == tone
        assert words in sentences[0]
        assert sentences[-1] == "These data do not need the channel k."


def test_a_clamped_current_is_judged_against_its_spread(family):
    close = {"rmse": 0.1, "sd": 1.0, "noise": 0.01, "unit": "nA"}
    assert verdict(family, close)[0] == "good"
    tone, sentences = verdict(family, close | {"rmse": 0.9})
    assert tone == "bad"
    assert "On the other recording, the model is within 0.9 nA RMS." in sentences


def test_a_refit_after_the_held_out_score_is_disclosed(family):
    refitted = dataclasses.replace(family, details={"refitted_on_all": True})
    assert verdict(refitted)[1][2].startswith("Before a last refit on all the data")
    assert verdict(family)[1][2].startswith("On a part that the fit left out")


def test_a_fit_alone_claims_no_prediction(family):
    result = dataclasses.replace(family, scores={"fitted": GOOD}, rmse=6.0)
    assert verdict(result)[1][0] == "The model follows the fitted data well."
    assert "down to its noise" in verdict(dataclasses.replace(result, rmse=0.21))[1][0]


@pytest.mark.parametrize("status", ["not_converged", "interrupted"])
def test_good_scores_do_not_excuse_an_unfinished_fit(family, status):
    result = dataclasses.replace(family, status=status, scores={"fitted": GOOD})
    assert verdict(result, GOOD)[0] != "good"
    assert "neither values nor errors" in error_note(result)


def test_white_noise_errors_are_called_lower_bounds(family):
    assert "lower bounds" in error_note(dataclasses.replace(family, details={}))
    exact = dataclasses.replace(family, details={"route": "exact", "correlation_samples": 1.0})
    assert "lower bounds" not in error_note(exact)


def test_a_notebook_shows_scores_and_parameters_as_text(family):
    shown = family._repr_html_()
    assert "&lt;b&gt;mine&lt;/b&gt; by auto: converged" in shown
    assert "<img" not in shown
    assert all(f">{text}<" in shown for text in (*family.free, "Held out", "1 fixed"))


@pytest.mark.parametrize(("error", "tone"), [(8.0, "doubtful"), (25.0, "bad")])
def test_a_spike_of_the_wrong_shape_is_no_good_prediction(family, error, tone):
    peak = {"recorded": 30.0, "predicted": 30 - error, "error": error, "limit": 5, "within": False}
    found, sentences = verdict(family, GOOD | {"measures": {"peak": peak}})
    assert found == tone
    assert sentences[0].endswith("it is off in the spike peak.")
    assert f"spike peak {30 - error} mV for the cell's 30.0" in " ".join(sentences)
