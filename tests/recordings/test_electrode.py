import numpy as np
import pytest
from scipy import signal

import jaxfit
from jaxfit.recordings.features import near_spikes


@pytest.mark.parametrize(("resistance", "tau"), [(35.0, 0.4), (8.0, 0.1), (-5.0, 0.8)])
def test_a_known_electrode_is_measured(resistance, tau):
    random = np.random.default_rng(0)
    time, current = 0.1 * np.arange(30_000), 0.05 * random.standard_normal(30_000)
    circuit = signal.StateSpace(
        np.diag([-1 / 22, -1 / tau]), [[300 / 22], [resistance / tau]], [[1, 1]], 0
    )
    voltage = -65 + signal.lsim(circuit, current, time, interp=False)[1]
    sweep = jaxfit.Sweep(0.1, current, voltage + 0.05 * random.standard_normal(30_000))
    measured = jaxfit.calibrate_electrode(jaxfit.Recording((sweep,)))
    assert measured.resistance == pytest.approx(resistance, abs=1)
    assert measured.tau == pytest.approx(tau, rel=0.2)


@pytest.mark.filterwarnings("ignore:Reading `.npy`")
def test_compensation_agrees_with_that_of_rossant_et_al(data):
    folder = data / "recordings" / "electrode"
    current, raw, theirs = (
        np.load(folder / f"{name}.npy") for name in ("current", "trace", "compensatedtrace")
    )
    current, raw, theirs = 1e9 * current, 1e3 * raw, 1e3 * theirs
    measured = jaxfit.calibrate_electrode(jaxfit.Recording((jaxfit.Sweep(0.1, current, raw),)))
    quiet = ~near_spikes(len(raw), jaxfit.find_spikes(theirs, 0.1), 20, 50)
    ours = raw - measured.drop(current, 0.1)
    assert np.std((ours - theirs)[quiet]) < 0.25 * np.std((raw - theirs)[quiet])


def test_an_unrelated_current_is_refused():
    current, voltage = np.random.default_rng(0).standard_normal((2, 5000))
    with pytest.raises(jaxfit.InputError, match="hardly follows"):
        jaxfit.calibrate_electrode(jaxfit.Recording((jaxfit.Sweep(0.1, current, voltage),)))
