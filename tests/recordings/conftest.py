"""A small simulated cell, written without jaxfit so that it is an independent answer."""

import math
from types import SimpleNamespace

import numpy as np
import pytest


def squid_axon(current, dt):
    """Hodgkin and Huxley's equations for 100 pF of membrane; current in nA."""

    def linoid(x):
        return x / (1 - math.exp(-x)) if x else 1.0

    v, m, h, n = -65.0, 0.053, 0.596, 0.318
    step, voltage = dt / 4, []
    for level in current:
        voltage.append(v)
        for _ in range(4):
            ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
            m += step * (linoid((v + 40) / 10) * (1 - m) - 4 * math.exp(-(v + 65) / 18) * m)
            h += step * (
                0.07 * math.exp(-(v + 65) / 20) * (1 - h) - h / (1 + math.exp(-(v + 35) / 10))
            )
            n += step * (0.1 * linoid((v + 55) / 10) * (1 - n) - math.exp(-(v + 65) / 80) / 8 * n)
            v += step * (10 * level - ionic)
    return np.array(voltage)


@pytest.fixture(scope="session")
def axon():
    return squid_axon


@pytest.fixture(scope="session")
def cell():
    """60 ms at 20 kHz, with a step that evokes three spikes."""
    time = np.round(0.05 * np.arange(1200), 2)
    current = np.where((time >= 10) & (time < 50), 1.25, 0.0)
    return SimpleNamespace(dt=0.05, time=time, current=current, voltage=squid_axon(current, 0.05))


@pytest.fixture(scope="session")
def assert_is_cell(cell):
    def check(recording, sweeps=1, tolerance=1e-9):
        assert (recording.clamp, len(recording.sweeps)) == ("current", sweeps)
        for sweep in recording.sweeps:
            assert sweep.dt == pytest.approx(cell.dt, rel=1e-6)
            np.testing.assert_allclose(sweep.voltage, cell.voltage, rtol=0, atol=100 * tolerance)
            np.testing.assert_allclose(sweep.current, cell.current, rtol=0, atol=tolerance)

    return check
