import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, sparse

import jaxfit
from jaxfit import coincidence_factor
from jaxfit.analysis.coincidence import _coincidences
from jaxfit.analysis.scores import score_sweeps
from jaxfit.analysis.uncertainty import autocorrelation_time

TIME = 0.1 * np.arange(10_000)


def with_spikes(*times):
    return -65 + sum((90 * np.exp(-(((TIME - at) / 0.6) ** 2)) for at in times), 0 * TIME)


def test_gamma_is_one_for_a_match_and_zero_on_average_for_chance():
    random = np.random.default_rng(0)
    spikes = 50.0 * np.arange(1, 100)
    assert coincidence_factor(spikes, spikes + 3.9, 5000) == pytest.approx(1)
    by_chance = [coincidence_factor(spikes, random.uniform(0, 5000, 60), 5000) for _ in range(300)]
    assert np.mean(by_chance) == pytest.approx(0, abs=0.015)
    assert coincidence_factor([10, 50], [11], 1000) == pytest.approx(2 * (1 - 0.016) / 3 / 0.992)


@given(*[st.lists(st.integers(0, 60), min_size=1, max_size=12)] * 2)
def test_no_spike_is_matched_twice(first, second):
    first, second = np.sort(first), np.sort(second)
    close = sparse.csr_array(np.abs(first[:, None] - second) <= 4)
    best = (sparse.csgraph.maximum_bipartite_matching(close) >= 0).sum()
    assert _coincidences(first, second, 4) == best


def test_scores_of_repeats_with_known_errors():
    current = np.where((TIME >= 200) & (TIME < 700), 0.1, 0.0)
    repeats = [with_spikes(300, 400, 500, 600), with_spikes(301, 401, 520, 620)]
    predicted = with_spikes(300, 400, 500, 600) + 2
    scores = score_sweeps([(jaxfit.Sweep(0.1, current, one), predicted) for one in repeats])
    half = (2 - 0.032 * 4) / 4 / (1 - 0.032)
    assert scores["reliability"] == pytest.approx(half)
    assert scores["gamma"] == pytest.approx((1 + half) / 2)
    assert scores["subthreshold_rmse"] == pytest.approx(2)
    assert scores["spike_shape"]["predicted"]["peak"] == pytest.approx(27)
    quiet, step = scores["steps"][0], scores["steps"][-1]
    assert (quiet["voltage_recorded"], quiet["voltage_predicted"]) == (-65, -63)
    assert (step["current"], step["rate_recorded"], step["voltage_recorded"]) == (0.1, 8, None)


@pytest.mark.parametrize("kept", [0.0, 0.8, 0.97])
def test_autocorrelation_time_of_an_autoregression(kept):
    noise = signal.lfilter([1], [1, -kept], np.random.default_rng(0).standard_normal(400_000))
    assert autocorrelation_time([noise]) == pytest.approx((1 + kept) / (1 - kept), rel=0.12)
