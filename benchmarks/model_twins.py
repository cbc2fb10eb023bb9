"""Twin experiments: how well a fit from a random start recovers each channel's charge."""

import argparse
import dataclasses
import time

import numpy as np
from support import print_table

import jaxfit
from jaxfit.recordings import stimuli

TOLERANCE = 0.02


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


def twin(name: str, noise: float = 0.0) -> tuple[jaxfit.Recording, jaxfit.Simulation]:
    stimulus, observe = PROTOCOLS[name]
    truth = jaxfit.simulate(jaxfit.load_model(name), stimulus(), tolerance=1e-9)
    return truth.to_recording(noise, observe=observe), truth


def charges(run: jaxfit.Simulation) -> dict[str, float]:
    """The charge through each channel in either direction, so that a leak's does not cancel."""
    return {name: np.trapezoid(np.abs(row), run.time) for name, row in run.currents.items()}


def trials(name: str, arguments: argparse.Namespace):
    recording, truth = twin(name, arguments.noise)
    expected, passed = charges(truth), 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.runs):
        began = time.perf_counter() if arguments.times else time.process_time()
        result = jaxfit.fit(recording, name, method=arguments.method, start="random", seed=seed)
        seconds = (time.perf_counter() if arguments.times else time.process_time()) - began
        found = charges(result.fitted()[0])
        errors = {channel: abs(found[channel] / charge - 1) for channel, charge in expected.items()}
        worst = max(errors, key=errors.get)
        passed += errors[worst] <= TOLERANCE
        yield name, seed, result.status, result.rmse, worst, 100 * errors[worst], seconds
    yield name, "all", f"{passed} of {arguments.runs} within 2%", "", "", "", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--models", nargs="+", choices=PROTOCOLS, default=["ca1", "motoneuron", "b4"]
    )
    parser.add_argument("--method", default="auto")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--noise", type=float, default=0.0, help="in mV")
    parser.add_argument("--times", action="store_true", help="wall time of one run per model")
    arguments = parser.parse_args()
    arguments.runs = 1 if arguments.times else arguments.runs
    clock = "Seconds" if arguments.times else "CPU seconds"
    print_table(
        ("Model", "Seed", "Status", "RMSE (mV)", "Worst channel", "Its error (%)", clock),
        (row for name in arguments.models for row in trials(name, arguments)),
    )


if __name__ == "__main__":
    main()
