import numpy as np
import pytest

from jaxfit import InputError, stimuli


def test_steps_switch_on_their_samples():
    family = stimuli.steps([1, -2], start=0.3, stop=0.6, duration=0.8, dt=0.1, holding=0.5)
    assert family.sweeps[1].current.tolist() == [0.5] * 3 + [-1.5] * 3 + [0.5] * 3
    assert [sweep.holding for sweep in family.sweeps] == [0.5, 0.5]


def test_random_steps_keep_to_their_ranges():
    current = (
        stimuli.random_steps(5000, amplitudes=(-1, 3), lengths=(4, 9), dt=0.1).sweeps[0].current
    )
    lengths = 0.1 * np.diff(np.flatnonzero(np.diff(current)))
    assert [lengths.min(), lengths.max()] == pytest.approx([4, 9], abs=0.15)
    assert [current.min(), current.max()] == pytest.approx([-1, 3], abs=0.05)


def test_noise_has_its_mean_deviation_and_time_constant():
    current = stimuli.ornstein_uhlenbeck(1e5, mean=2, sd=0.5, tau=3, dt=0.5).sweeps[0].current
    assert (current.mean(), current.std()) == pytest.approx((2, 0.5), abs=0.01)
    assert np.corrcoef(current[6:], current[:-6])[0, 1] == pytest.approx(np.exp(-1), abs=0.02)


def test_lorenz_switches_irregularly_between_two_lobes():
    first, again, other = (
        stimuli.lorenz(2000, amplitudes=(-1, 1), dt=0.2, seed=seed).sweeps[0].current
        for seed in (0, 0, 1)
    )
    stays = np.diff(np.flatnonzero(np.diff(first > 0)))
    assert stays.max() > 3 * stays.min()
    assert (first.min(), first.max()) == pytest.approx((-1, 1))
    assert np.array_equal(first, again)
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.5


def test_an_absurd_length_is_refused():
    with pytest.raises(InputError, match="cannot be made"):
        stimuli.random_steps(1e12, amplitudes=(0, 1))
