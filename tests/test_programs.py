"""Traced programs are found again by a later process, and never when they might be stale."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxfit
from jaxfit._compile import compiled
from jaxfit._programs import kept
from jaxfit.models.equations import Equations, value_vector
from jaxfit.simulation.steady import state_at

SETTLE = state_at.__wrapped__


@pytest.fixture
def programs(tmp_path):
    """The files in a cache that starts empty."""
    jax.numpy.zeros(1) + 1  # JAX opens its own cache at the first use, and keeps that folder.
    usual = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield lambda: sorted(tmp_path.glob("programs/*"))
    jax.config.update("jax_compilation_cache_dir", usual)


def settled(model, wrap=lambda function: kept(function, ())):
    """A new `jit` knows nothing of the last, as in a new process."""
    given = Equations(model, "uA/cm2"), value_vector(model), np.float64(-50), np.zeros(1)
    return jax.jit(wrap(SETTLE))(*given)


def test_a_program_serves_other_values_but_not_other_equations(programs):
    hh = jaxfit.load_model("hh")
    settled(hh)
    (first,) = programs()
    stamp, shifted = first.stat().st_mtime_ns, hh.with_values({"k.n.v_half": -45.0})
    found, expected = settled(shifted), settled(shifted, jax.jit)
    assert (programs(), first.stat().st_mtime_ns) == ([first], stamp)
    assert type(found) is type(expected)
    np.testing.assert_allclose(found.gates, expected.gates, rtol=1e-12)
    settled(hh.with_power("k.n", 3))
    assert len(programs()) == 2


def test_a_damaged_program_is_made_anew(programs):
    expected = settled(jaxfit.load_model("hh"))
    (path,) = programs()
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    np.testing.assert_array_equal(settled(jaxfit.load_model("hh")).gates, expected.gates)
    assert path.stat().st_size > 0.9 * len(whole)


def test_a_users_own_kinetics_are_never_kept(programs):
    class Mine(jaxfit.Boltzmann):
        pass

    channel = jaxfit.Channel("k", 1.0, -90.0, [jaxfit.Gate("n", Mine(-50.0, 10.0, 1.0, 2.0, 0.5))])
    model = jaxfit.load_model("hh").with_channel(channel)
    assert 0.5 in settled(model).gates
    assert programs() == []


def test_threads_that_begin_together_trace_a_program_once(programs, monkeypatch):
    traces, placing = [], jax.device_put

    def slowly(*args):
        time.sleep(0.2)
        return placing(*args)

    @compiled()
    def doubled(x):
        traces.append(x)
        return 2 * x

    monkeypatch.setattr(jax, "device_put", slowly)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(doubled, np.arange(2.0))) == [0, 2]
    assert len(traces) == 1
