import numpy as np
import pytest

import jaxfit
from jaxfit.analysis.scores import score_sweeps

efel = pytest.importorskip("efel")

# The file, and a time in ms that lies within each sweep's main step.
FAMILIES = [
    ("recordings/steps/171116sh_0018.abf", 400),
    ("recordings/steps/olm1.npz", 2000),
    ("recordings/steps/b6.npz", 2000),
    ("recordings/steps/layer5_C060109A1.npz", 2000),
    ("recordings/raphe/DRN159_5ht_steps.abf", 2600),
    ("blocks/pyramid_control.npz", 300),
]
NAMES = [
    *("voltage_base", "steady_state_voltage_stimend", "sag_amplitude", "sag_ratio1"),
    *("spike_count_stimint", "time_to_first_spike", "adaptation_index"),
    *("AP_begin_voltage", "peak_voltage", "AP_duration_half_width"),
]


@pytest.fixture(scope="module", params=FAMILIES, ids=lambda family: family[0])
def both(request, data):
    """Our features; and eFEL's for each sweep, with the amplitude and duration of its step."""
    file, inside = request.param
    sweeps = jaxfit.read(data / file).sweeps
    strongest = max(sweeps, key=lambda one: one.current[one.samples_before(inside)])
    edges = strongest.time[1:][np.diff(strongest.current) != 0]
    start, end = edges[edges < inside][-1], edges[edges > inside][0]
    efel.reset()
    # eFEL loses count of the spikes if a sample equals its threshold.
    settings = {"Threshold": -15.001, "DerivativeThreshold": 20.0, "interp_step": strongest.dt}
    for name, value in (settings | {"spike_skipf": 0.0, "max_spike_skip": 0}).items():
        efel.set_setting(name, value)
    traces = [
        {"T": s.time, "V": s.voltage, "stim_start": [start], "stim_end": [end]} for s in sweeps
    ]
    rows = efel.get_feature_values(traces, NAMES, raise_warnings=False)
    for row, one in zip(rows, sweeps, strict=True):
        row["step"] = one.current[one.samples_before(inside)] - one.current[0]
        row["rate"] = 1e3 * row["spike_count_stimint"][0] / (end - start)
    ours = score_sweeps([(one, one.voltage) for one in sweeps])["features"]
    return ours | ours["recorded"], rows, strongest.dt


def median(rows, name, step=None):
    chosen = [row for row in rows if step is None or abs(row["step"] - step) < 2e-3]
    return np.median(np.concatenate([row[name] for row in chosen if row[name] is not None]))


def test_rest_and_hyperpolarizing_steps(both):
    ours, rows, _ = both
    assert ours["rest"] == pytest.approx(median(rows, "voltage_base"), abs=0.6)
    below = [row for row in rows if row["step"] < -1e-3]
    if not below:
        assert (ours["input_resistance"], ours["sag"]) == (None, None)
        return
    steps = np.array([[row["step"]] for row in below])
    moved = [row["steady_state_voltage_stimend"][0] - row["voltage_base"][0] for row in below]
    assert ours["input_resistance"] == pytest.approx(np.linalg.lstsq(steps, moved)[0][0], rel=0.06)
    assert ours["sag"] == pytest.approx(median(rows, "sag_amplitude", steps.min()), abs=0.7)
    assert ours["sag_ratio"] == pytest.approx(median(rows, "sag_ratio1", steps.min()), abs=0.04)


def test_firing(both):
    ours, rows, dt = both
    firing = np.array([(row["step"], row["rate"]) for row in rows if row["rate"]])
    assert ours["rheobase"]["high"] == pytest.approx(firing[:, 0].min(), abs=2e-3)
    assert ours["max_rate"] == pytest.approx(firing[:, 1].max(), rel=0.02)
    assert ours["fi_slope"] == pytest.approx(np.polyfit(*firing.T, 1)[0], rel=0.05)
    step = ours["train_step"]
    assert ours["latency"] == pytest.approx(
        median(rows, "time_to_first_spike", step), abs=1.01 * dt
    )
    assert ours["adaptation"] == pytest.approx(median(rows, "adaptation_index", step), abs=0.002)


def test_spike_shape(both):
    """eFEL keeps to the samples, so it can differ by what happens between two of them."""
    ours, rows, dt = both
    assert ours["threshold"] == pytest.approx(median(rows, "AP_begin_voltage"), abs=20 * dt + 0.5)
    assert -0.2 < ours["peak"] - median(rows, "peak_voltage") < 1.5
    assert ours["width"] == pytest.approx(median(rows, "AP_duration_half_width"), abs=dt)
