import json
import math

import numpy as np
import pytest

import jaxfit
from jaxfit import Sweep
from jaxfit.analysis.scores import score_sweeps
from jaxfit.results.feature_text import feature_rows

REST, RESISTANCE, HEIGHT = -70.0, 150.0, 100.0
ONSET, END = 101.3, 601.3


def bell(time, at, sigma=0.5, height=HEIGHT):
    return height * np.exp(-0.5 * np.minimum(((time - at) / sigma) ** 2, 200))


def sweep(amplitude, spikes=(), dt=0.1, holding=0.0, rest=REST, sag=0.0, earlier=()):
    """A cell that charges in 10 ms, and sags back in 40 ms by a share of its deflection."""
    time = dt * np.arange(round(800 / dt))
    current, voltage = np.full(len(time), holding), np.full(len(time), rest)
    for size, start, end in ((amplitude, ONSET, END), *earlier):
        current += size * ((time > start - 1e-6) & (time < end - 1e-6))
        for edge, sign in ((start, 1), (end, -1)):
            since = np.maximum(time - edge, 0)
            shape = -np.expm1(-since / 10) + sag * np.expm1(-since / 40)
            voltage += sign * RESISTANCE * min(size, 0.05) * shape
    return Sweep(dt, current, voltage + sum(bell(time, ONSET + at) for at in spikes))


def scored(sweeps, models=None):
    pairs = zip(sweeps, models or sweeps, strict=True)
    return score_sweeps([(cell, model.voltage) for cell, model in pairs])


def features(sweeps):
    return scored(sweeps)["features"]["recorded"]


def regular(count):
    return np.linspace(20, 470, count)


@pytest.mark.parametrize("noise", [0.0, 0.004], ids=["command", "measured"])
def test_a_family_with_known_features(noise):
    slowing = 30 + np.cumsum([0, *20 * 1.5 ** np.arange(4)])
    trains = {-0.1: (), -0.05: (), 0: (), 0.05: (), 0.1: [200], 0.15: slowing, 0.2: regular(9)}
    trains[0.25] = [10, 20]  # Depolarization block.
    sweeps = [sweep(size, spikes, holding=-0.03) for size, spikes in trains.items()]
    for one in sweeps:
        one.current[:] += np.random.default_rng(0).normal(0, noise, len(one))
    found = scored(sweeps)["features"]
    cell = found["recorded"]
    assert (found["holding_current"], found["train_step"]) == pytest.approx((-0.03, 0.15), rel=0.01)
    assert cell.pop("rheobase") == pytest.approx({"low": 0.05, "high": 0.1}, rel=0.01)
    assert cell["latency"] == pytest.approx(30)
    expected = {"rest": REST, "input_resistance": RESISTANCE, "adaptation": 0.5 / 2.5}
    expected |= {"fi_slope": 8 / 0.05, "max_rate": 18, "sag": 0, "spontaneous_rate": 0}
    assert {name: cell[name] for name in expected} == pytest.approx(expected, rel=0.01)


def test_sag_is_that_of_two_exponentials():
    turn = math.log(4 / 0.5) / (1 / 10 - 1 / 40)
    deepest = 1 - math.exp(-turn / 10) - 0.5 * (1 - math.exp(-turn / 40))
    cell = features([sweep(-0.1, sag=0.5), sweep(-0.05, sag=0.5)])
    assert cell["sag"] == pytest.approx(15 * (deepest - 0.5), rel=0.01)
    assert cell["sag_ratio"] == pytest.approx(1 - 0.5 / deepest, rel=0.01)
    assert cell["input_resistance"] == pytest.approx(RESISTANCE / 2, rel=0.01)


def test_what_a_protocol_cannot_show_is_none():
    def unknown(sweeps):
        return {name for name, value in features(sweeps).items() if value is None}

    assert unknown([sweep(0.1, regular(6))]) == {"input_resistance", "sag", "sag_ratio", "fi_slope"}
    assert unknown([sweep(-0.1)]) >= {"rheobase", "latency", "max_rate", "peak", "adaptation"}
    within_a_step = sweep(0.1, regular(6)).slice(2000, 5000)
    assert unknown([within_a_step]) >= {"rest", "rheobase", "latency", "max_rate"}
    noisy = Sweep(0.1, np.random.default_rng(0).normal(0, 0.1, 8000), sweep(0).voltage)
    assert unknown([noisy]) == features([noisy]).keys()


def test_a_rheobase_is_a_bracket():
    def shown(*sweeps):
        return {row[0]: row[1] for row in feature_rows(scored(sweeps))}["Rheobase (pA)"]

    assert shown(sweep(0.05), sweep(0.1)) == "over 100"
    assert shown(sweep(0.1, [50])) == "0 to 100"
    once_in_three = [sweep(0.05, [50]), sweep(0.05), sweep(0.05)]
    assert shown(*once_in_three, sweep(0.1, [50])) == "50 to 100"


def test_a_step_that_follows_a_pre_pulse_directly_is_left_out():
    primed = sweep(-0.1, [560], earlier=[(0.02, END, 790)])
    cell = features([primed, sweep(0.05), sweep(0.1, [50])])
    assert cell["rheobase"] == pytest.approx({"low": 0.05, "high": 0.1})


def test_a_cell_that_fires_at_rest_has_no_rheobase():
    sweeps = [sweep(-0.1, [-80]), sweep(-0.05, [-75]), sweep(0.05, [-85, *regular(8)])]
    cell = features(sweeps)
    assert (cell["rheobase"], cell["latency"]) == (None, None)
    assert cell["spontaneous_rate"] == pytest.approx(10, rel=0.02)
    assert cell["input_resistance"] == pytest.approx(RESISTANCE, rel=0.01)


def gaussian_spike(sigma):
    """Threshold, peak and width, from a Gaussian's own slope."""
    time = np.linspace(-6 * sigma, -sigma, 100_000)
    voltage = bell(time, 0, sigma)
    slope = -time / sigma**2 * voltage
    onset = np.interp(min(20, slope.max() / 2), slope, voltage)
    width = 2 * sigma * math.sqrt(2 * math.log(2 * HEIGHT / (HEIGHT + onset)))
    return REST + onset, REST + HEIGHT, width


def train(dt, sigma, noise=0.0):
    time = dt * np.arange(round(2500 / dt))
    times = 60 + 80.037 * np.arange(30)
    voltage = REST + sum(
        bell(time, at, sigma) - bell(time, at + 6, 0.8, 8 * (sigma < 1)) for at in times
    )
    return Sweep(dt, 0 * time, np.random.default_rng(0).normal(voltage, noise))


@pytest.mark.parametrize(
    ("dt", "sigma", "noise", "within"),
    [(0.02, 0.5, 0, 0.02), (0.25, 0.5, 0, 0.7), (0.05, 0.5, 0.5, 1.0), (0.1, 4.0, 0.1, 1.0)],
    ids=["fine", "4 kHz", "noisy", "slower than 20 mV/ms"],
)
def test_the_shape_of_a_gaussian_spike(dt, sigma, noise, within):
    cell = features([train(dt, sigma, noise)])
    threshold, peak, width = gaussian_spike(sigma)
    assert (cell["threshold"], cell["peak"]) == pytest.approx((threshold, peak), abs=within)
    assert cell["width"] == pytest.approx(width, rel=0.03 * within)
    assert cell["trough"] == pytest.approx(
        REST + (bell(10, 0, sigma) if sigma > 1 else -8), abs=within
    )


def test_noise_alone_brings_no_measure_near_its_limit():
    measures = scored([train(0.02, 0.5, 1.5)], [train(0.02, 0.5)])["measures"]
    assert len(measures) == 7
    assert all(one["error"] < one["limit"] / 3 for one in measures.values())


def test_masked_samples_count_for_nothing():
    clean = [sweep(-0.1), sweep(0.1, regular(6))]
    masked = jaxfit.Recording(clean).masked("60:70,232:238").sweeps
    spoiled = [
        Sweep(0.1, one.current, np.where(one.mask, -120, one.voltage), mask=one.mask)
        for one in masked
    ]
    scores = scored(spoiled, clean)
    assert all(one["error"] == 0 for one in scores["measures"].values())
    assert scores["features"]["recorded"] == scores["features"]["predicted"]
    assert scores["features"]["recorded"]["latency"] is None


def test_level_and_count_have_their_closed_forms():
    cell = [sweep(0.1, regular(10)), sweep(0.2, regular(20))]
    count = scored(cell, cell[::-1])["measures"]["count"]
    assert count == {"recorded": 30, "predicted": 30, "error": 20, "limit": 4, "within": False}
    shifted = Sweep(0.1, voltage=REST + np.repeat([0, 0, 0, 0, 0, 8, 0, 60], 1000))
    level = scored([sweep(0)], [shifted])["measures"]["level"]
    assert level["error"] == pytest.approx(math.sqrt((8**2 + 40**2) / 8))


@pytest.mark.parametrize(
    ("recorded", "predicted", "within"),
    [(2, 3, True), (2, 4, False), (1, 0, False), (0, 1, False), (20, 17, True), (20, 16, False)],
)
def test_a_spike_is_allowed_for_when_there_are_few(recorded, predicted, within):
    scores = scored([sweep(0.1, regular(recorded))], [sweep(0.1, regular(predicted))])
    assert scores["measures"]["count"]["within"] is within


def test_a_run_that_blew_up_has_no_features():
    cell = [sweep(-0.1), sweep(0.1, regular(6))]
    found = scored(cell, [Sweep(0.1, voltage=np.full(8000, np.nan))] * 2)["features"]
    assert set(found["predicted"].values()) == {None}
    assert json.loads(json.dumps(found, allow_nan=False)) == found


def test_a_drift_is_unusual_and_one_odd_sweep_is_not():
    (said,) = scored([sweep(-0.1, rest=rest) for rest in np.linspace(-55, -71, 9)])["unusual"]
    assert "drifts from -57 to -69 mV" in said
    assert not scored([sweep(-0.1, rest=rest) for rest in [-50.0] + [-70.0] * 8])["unusual"]


FAMILIES = {
    "recordings/steps/171116sh_0018.abf": "",
    "recordings/steps/171116sh_0019.abf": "",
    "recordings/steps/190619B_0003.abf": "plateau",
    "recordings/steps/2019_07_24_0055_fsi.abf": "",
    "recordings/steps/b6.npz": "",
    "recordings/steps/layer5_C060109A1.npz": "",
    "recordings/steps/layer5_C061128A1.npz": "",
    "recordings/steps/olm1.npz": "",
    "recordings/steps/olm2.npz": "",
    "recordings/raphe/DRN159_5ht_steps.abf": "",
    "recordings/repeats/2023_01_13_04_0005.abf": "",
    "formats/abf/17o05028_ic_steps.abf": "drifts",
}


@pytest.mark.parametrize(("file", "word"), FAMILIES.items())
def test_only_unusual_cells_are_called_so(data, file, word):
    said = scored(jaxfit.read(data / file).sweeps)["unusual"]
    assert [word in sentence for sentence in said] == [True] * bool(word)


@pytest.mark.parametrize(
    ("other", "misses"),
    [("pyramid_repeat", set()), ("pyramid_sk", {"count"}), ("pyramid_kv3", {"width"})],
)
def test_a_repeat_passes_for_the_cell_and_a_block_does_not(data, other, misses):
    cell, second = (jaxfit.read(data / f"blocks/{name}.npz") for name in ("pyramid_control", other))
    measures = scored(cell.sweeps, second.sweeps)["measures"]
    found = {name for name, one in measures.items() if not one["within"]}
    assert found >= misses if misses else not found
