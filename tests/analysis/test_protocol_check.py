import numpy as np
import pytest

import jaxfit
from jaxfit import InputError, Recording, Sweep
from jaxfit.analysis.protocol_check import check_protocol

PAPER = jaxfit.load_model("csercsik")
LEVELS = range(-86, -13, 8)


def steps(levels=LEVELS, holding=-92.0, duration=100):
    rows = [np.repeat([holding, level, holding], [20, 2 * duration, 20]) for level in levels]
    return Recording([Sweep(0.5, voltage=row) for row in rows], clamp="voltage")


def unmet(*arguments):
    return {one.name: one.advice for one in check_protocol(*arguments) if not one.met}


def test_each_criterion_fails_alone_with_its_advice():
    high = steps(holding=-20.0)
    assert unmet([steps(), high], PAPER) == {}
    assert "higher holding" in unmet(steps(), PAPER)["holding"]
    assert "lower holding" in unmet(high, PAPER)["holding"]
    few = unmet([steps(LEVELS[:6]), steps(LEVELS[:6], -20.0)], PAPER)
    assert list(few) == ["levels"]
    assert "Add 4 more" in few["levels"]
    # The slowest time constant is 15.9 ms.
    assert unmet([steps(duration=40), high], PAPER) == {
        "settling": "Lengthen the steps to 80 ms or more."
    }


@pytest.mark.parametrize(("duration", "settles"), [(30, False), (150, True)])
def test_a_recorded_current_shows_settling_without_a_model(duration, settles):
    data = jaxfit.simulate(PAPER, steps(duration=duration)).to_recording(noise=0.005)
    assert ("settling" not in unmet(data)) == settles


def test_other_stimuli():
    ramp = Recording([Sweep(0.5, voltage=np.linspace(-80, 20, 500))], clamp="voltage")
    assert "any waveform" in unmet(ramp, PAPER)["levels"]
    with pytest.raises(InputError, match="voltage commands"):
        check_protocol(Recording([Sweep(0.5, current=np.zeros(9))]), PAPER)
