"""Twin experiments: how well a fit from a random start recovers each channel's charge."""

import dataclasses
import functools

import numpy as np

import jaxfit
from jaxfit.recordings import stimuli

# In percent.
TOLERANCE = 2.0


def _summed(*parts: jaxfit.Recording) -> jaxfit.Recording:
    current = sum(part.sweeps[0].current for part in parts)
    sweep = dataclasses.replace(parts[0].sweeps[0], current=current)
    return dataclasses.replace(parts[0], sweeps=(sweep,))


def _slow_and_fast(slow: tuple[float, float], fast: float) -> jaxfit.Recording:
    """Long steps for the slow gates, under short ones that vary the approach to each spike."""
    return _summed(
        stimuli.random_steps(1500, amplitudes=slow, lengths=(30, 120), seed=3),
        stimuli.random_steps(1500, amplitudes=(-fast, fast), lengths=(2, 15), seed=4),
    )


def _both_compartments() -> jaxfit.Recording:
    soma, dendrite = (
        stimuli.random_steps(
            1000, amplitudes=(-5, 20), lengths=(2, 50), dt=0.025, seed=seed, unit="uA/cm2"
        )
        for seed in (1, 2)
    )
    others = {"dendrite_current": dendrite.sweeps[0].current}
    sweep = dataclasses.replace(soma.sweeps[0], others=others)
    return dataclasses.replace(soma, sweeps=(sweep,), site="soma")


# Each model's stimulus, and what is recorded beside the somatic voltage. Those of motoneuron and
# b4 follow Vavoulis et al. (2012).
PROTOCOLS = {
    "ca1": (lambda: _slow_and_fast((-0.7, 1.0), 0.4), ()),
    "hvc": (lambda: _slow_and_fast((-0.45, 0.5), 0.25), ()),
    "motoneuron": (_both_compartments, ("dendrite_voltage",)),
    "b4": (lambda: stimuli.random_steps(3500, amplitudes=(-4, 4), lengths=(1, 256), dt=0.05), ()),
}


@functools.cache
def _true_run(name: str) -> jaxfit.Simulation:
    return jaxfit.simulate(jaxfit.load_model(name), PROTOCOLS[name][0](), tolerance=1e-9)


def charges(run: jaxfit.Simulation) -> dict[str, float]:
    """The charge through each channel in either direction, so that a leak's does not cancel."""
    return {name: np.trapezoid(np.abs(row), run.time) for name, row in run.currents.items()}


def twin(name: str, seed: int) -> jaxfit.Case:
    run = _true_run(name)

    def measure(result):
        found = charges(result.fitted()[0])
        errors = [abs(found[channel] / true - 1) for channel, true in charges(run).items()]
        return {"worst_charge_error": 100 * max(errors)}

    return jaxfit.Case(
        run.to_recording(observe=PROTOCOLS[name][1]),
        name,
        truth=jaxfit.load_model(name),
        measure=measure,
        correct=lambda scores: scores["worst_charge_error"] <= TOLERANCE,
    )


PROBLEMS = {name: functools.partial(twin, name) for name in PROTOCOLS}
SEEDS = 10
