"""Once a model's structure has been fitted, nothing else may make JAX trace again."""

from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxfit
from jaxfit.simulation.predict import predict


@contextmanager
def traces():
    names = []

    def note(event, seconds, fun_name="", **_):
        # Lowering, unlike tracing, happens once for each program that is run.
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def twin(model, duration, dt, seed):
    stimulus = jaxfit.stimuli.random_steps(
        duration, amplitudes=(-8, 12), dt=dt, unit="uA/cm2", seed=seed
    )
    return predict(model, stimulus).to_recording(noise=0.2, seed=seed)


def test_the_probe_sees_a_new_shape_and_not_a_known_one():
    double = jax.jit(lambda x: 2 * x)
    with traces() as names:
        for size in (3, 3, 4):
            double(np.ones(size))
    assert len(names) == 2


def test_other_lengths_rates_values_bounds_and_seeds_reuse_the_first_fit(tmp_path):
    model = jaxfit.load_model("hh").with_free("*.g")
    jaxfit.write_report(jaxfit.fit(twin(model, 120, 0.05, 3), model), tmp_path)
    with traces() as names:
        other = model.with_values({"na.g": 100.0}).with_bounds({"k.g": (5, 80)})
        result = jaxfit.fit(twin(other, 330, 0.02, 4), other, start="random", seed=1)
        jaxfit.write_report(result, tmp_path)
    assert result.converged
    assert names == []


def test_a_fit_compiles_each_of_its_programs_once():
    # A structure that no other test has compiled.
    model = jaxfit.load_model("hh").with_power("k.n", 3).with_free(["na.g", "k.g"])
    recording = twin(model, 100, 0.05, 3)
    with traces() as names:
        jaxfit.fit(recording, model)
    assert "jit(accumulate)" in names
    # JAX's own small operations are compiled for each shape.
    own = {name for name in names if not hasattr(jax.lax, name[4:-1])}
    assert [name for name in own if names.count(name) > 1] == []


@pytest.mark.parametrize("change", [{"block": 64}, {"block": 1}])
def test_the_block_of_rpda_is_not_compiled_in(hh_twin, change):
    model, recording = hh_twin
    first = jaxfit.rpda_loss(model, recording, block=4)
    first.linearize(first.start())
    with traces() as names:
        second = jaxfit.rpda_loss(model, recording, **change)
        second.linearize(second.start())
    assert names == []


def test_a_voltage_clamp_of_another_length_reuses_the_first_fit():
    herg = jaxfit.load_model("herg")

    def fit(count):
        levels = np.r_[-80, np.random.default_rng(count).uniform(-120, 40, count)]
        command = jaxfit.Recording([jaxfit.Sweep(1.0, voltage=levels.repeat(200))], clamp="voltage")
        return jaxfit.fit(jaxfit.simulate(herg, command).to_recording(0.01), "herg", starts=3)

    fit(8)
    with traces() as names:
        fit(21)
    assert names == []
