"""How the members of an ensemble differ: in their start, their noise or their window."""

import dataclasses
import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings import Recording, Sweep

MAX_MEMBERS = 100_000
_FEWEST_SAMPLES = 20


@dataclass(frozen=True)
class Variation:
    """Member `index` depends on this and on `index` alone, never on how members are run."""

    kind: Literal["starts", "noise", "windows"]
    count: int
    seed: int
    # In the response's unit.
    noise: float = 0.0
    # In ms.
    length: float = 0.0
    stride: float = 0.0

    def seed_of(self, index: int) -> int:
        return int(np.random.SeedSequence(self.seed, spawn_key=(index,)).generate_state(1)[0])

    def first_sample(self, index: int, sweep: Sweep) -> int:
        return round(index * self.stride / sweep.dt)

    def data_of(self, index: int, recordings: tuple[Recording, ...]) -> tuple[Recording, ...]:
        random = np.random.default_rng(self.seed_of(index))

        def noisy(row: Any) -> np.ndarray:
            return row + self.noise * random.standard_normal(len(row))

        def varied(sweep: Sweep, clamp: str) -> Sweep:
            if self.kind == "windows":
                first = self.first_sample(index, sweep)
                return sweep.slice(first, first + round(self.length / sweep.dt) + 1)
            if clamp == "voltage":
                return dataclasses.replace(sweep, current=noisy(sweep.current))
            others = {
                name: noisy(row) if name.endswith("_voltage") else row
                for name, row in sweep.others.items()
            }
            return dataclasses.replace(sweep, voltage=noisy(sweep.voltage), others=others)

        if self.kind == "starts":
            return recordings
        return tuple(
            dataclasses.replace(one, sweeps=tuple(varied(s, one.clamp) for s in one.sweeps))
            for one in recordings
        )

    def __str__(self) -> str:
        if self.kind == "windows":
            return f"windows of {self.length:g} ms, {self.stride:g} ms apart"
        return "random starts" if self.kind == "starts" else f"draws of noise (SD {self.noise:g})"


def choose_variation(
    recordings: tuple[Recording, ...],
    seed: int,
    starts: int | None,
    noise: float | None,
    draws: int | None,
    windows: str | tuple[float, float] | None,
) -> Variation:
    noisy = noise is not None or draws is not None
    if (starts is not None) + noisy + (windows is not None) != 1:
        raise InputError(
            "Choose one kind of ensemble: --starts N, --noise MV with --draws N, "
            "or --windows LENGTH:STRIDE."
        )
    if starts is not None:
        return Variation("starts", _count("--starts", starts), seed)
    if windows is not None:
        return _windows(recordings, seed, windows)
    if noise is None or draws is None:
        raise InputError("Give --noise and --draws together, as in --noise 0.25 --draws 100.")
    if not (isinstance(noise, Real) and 0 < noise < math.inf):
        raise InputError(f"--noise is {noise!r}; give a standard deviation above 0, such as 0.25.")
    return Variation("noise", _count("--draws", draws), seed, noise=float(noise))


def _count(flag: str, count: int) -> int:
    if not isinstance(count, Integral) or not 1 <= count <= MAX_MEMBERS:
        raise InputError(f"{flag} is {count!r}; give a whole number from 1 to {MAX_MEMBERS:,}.")
    return int(count)


def _windows(recordings: tuple[Recording, ...], seed: int, windows: Any) -> Variation:
    try:
        length, stride = map(float, windows.split(":") if isinstance(windows, str) else windows)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read --windows {windows!r}. Give LENGTH:STRIDE in ms, as in 200:40."
        ) from None
    sweeps = [sweep for recording in recordings for sweep in recording.sweeps]
    dt, shortest = max(s.dt for s in sweeps), min(s.end - s.start for s in sweeps)
    if not (length >= _FEWEST_SAMPLES * dt and dt * (1 - 1e-9) <= stride < math.inf):
        raise InputError(
            f"--windows {length:g}:{stride:g} is too fine; give a length of at least "
            f"{_FEWEST_SAMPLES * dt:g} ms and a stride of at least {dt:g} ms."
        )
    # A sweep of 200 ms often ends one sample short of that time.
    room = shortest + 1.001 * min(s.dt for s in sweeps) - length
    if room < 0:
        raise InputError(
            f"A window of {length:g} ms does not fit in a sweep of {shortest:g} ms; shorten it."
        )
    count = int(room / stride) + 1
    if count > MAX_MEMBERS:
        raise InputError(f"That makes {count:,} windows, over {MAX_MEMBERS:,}; widen the stride.")
    return Variation("windows", count, seed, length=length, stride=stride)
