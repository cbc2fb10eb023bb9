"""Searching for the stimulus that says most about chosen parameters."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxfit._parallel import parallel_map
from jaxfit.analysis.information import Subject, plausible_cells
from jaxfit.analysis.protocols import Protocol, mutated, random_protocol
from jaxfit.errors import InputError
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording, Sweep

MAX_DURATION, MAX_CELLS = 5000.0, 64
# In ms: the steps of the search, and those of the figures that are reported.
_COARSE, _FINE = 0.05, 0.025
# The search keeps this many mV inside the limits, to allow for its coarse steps.
_MARGIN = 1.0
# A norm this high follows the worst error, yet still rewards gains in the next few.
_NORM = 4
# Offspring tried at once. It is fixed, so that the answer does not depend on the cores.
_BROOD = 4
_BROKEN = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    stimulus: Recording
    # The chosen parameters' expected standard errors over their sizes, averaged over the cells.
    errors: dict[str, float]
    # The same for the best of the random protocols with which the search began.
    random_errors: dict[str, float]
    # The lowest and the highest that any of the cells reaches, in mV.
    voltages: tuple[float, float]

    def __repr__(self) -> str:
        worst = max(self.errors, key=self.errors.__getitem__)
        return f"<Design whose worst error is {self.errors[worst]:.1%}, for {worst}>"


class _Trial(NamedTuple):
    protocol: Protocol
    # For each cell: the logarithm of its errors' norm, and more if it leaves the voltage limits.
    scores: np.ndarray

    @property
    def score(self) -> float:
        return float(self.scores.mean())


def design(
    model: Neuron | Sequence[Neuron],
    *,
    amplitudes: tuple[float, float],
    duration: float = 200.0,
    voltages: tuple[float, float] = (-120.0, 60.0),
    parameters: str | Iterable[str] = "*",
    current_unit: str | None = None,
    noise: float = 0.25,
    dt: float = 0.02,
    cells: int = 4,
    spread: float = 0.1,
    trials: int = 1000,
    seed: int = 0,
    on_trial: Callable[[int], None] | None = None,
) -> Design:
    """Current steps that minimize the worst relative standard error of `parameters`.

    Args:
        model: Around it, `cells` plausible cells are drawn, with an SD of `spread` times each
            value (10 mV times `spread` for voltages). A list gives the cells themselves.
        amplitudes: The lowest and highest current, in `current_unit`: nA if the model takes it.
        duration: Of the stimulus, in ms.
        voltages: No cell may leave this range, in mV.
        parameters: Names or globs. The other free parameters count as unknown too.
        noise: Expected in the voltage, in mV, when it is sampled every `dt` ms.
        trials: How many protocols the search may try.
        seed: Of the cells and of the search.
        on_trial: Called with the number of protocols tried so far.

    Returns:
        The `stimulus`, the relative `errors` to expect of it, the `random_errors` of the best
        random protocol, and the range of `voltages` (mV) that it reaches.
    """
    _check(amplitudes, voltages, duration, dt, noise, spread)
    count = cells if isinstance(model, Neuron) else len(model)
    if not (1 <= count <= MAX_CELLS and trials >= 1 and seed >= 0):
        raise InputError(f"Give 1 to {MAX_CELLS} cells, 1 or more trials, and a seed of 0 or more.")
    random = np.random.default_rng(seed)
    models = plausible_cells(model, cells, spread, random) if isinstance(model, Neuron) else model
    unit = current_unit or ("nA" if models[0].area is not None else models[0].current_unit)
    subjects = [Subject(one, unit) for one in models]
    if any(one.names != subjects[0].names for one in subjects):
        raise InputError("The cells differ in their free parameters; give fits of one model.")
    names = [name for name in models[0].matching(parameters) if name in subjects[0].names]
    if not names:
        raise InputError("None of those parameters is free; choose some that have bounds.")
    chosen = [subjects[0].names.index(name) for name in names]

    def attempt(protocol: Protocol, rival: _Trial | None) -> _Trial:
        current = protocol.samples(amplitudes, _COARSE, duration)
        scores = np.full(len(subjects), np.inf)
        for at, subject in enumerate(subjects):
            errors, reached = subject.forecast(
                current, _COARSE, noise * math.sqrt(dt / _COARSE), _COARSE
            )
            excess = _excess(reached, voltages, _MARGIN)
            scores[at] = math.log(np.linalg.norm(errors[chosen], _NORM))
            scores[at] += _BROKEN + excess if excess else 0.0
            # Most changes are for the worse, which the first cell or two already show.
            if rival and (scores - rival.scores)[: at + 1].sum() > 0.03:
                break
        return _Trial(protocol, scores)

    rest = float(np.clip(-amplitudes[0] / (amplitudes[1] - amplitudes[0]), 0, 1))
    firsts = [random_protocol(duration, rest, random) for _ in range(max(1, trials // 20))]
    first = best = min(parallel_map(lambda p: attempt(p, None), firsts), key=lambda t: t.score)
    for done in range(len(firsts), trials, _BROOD):
        if on_trial is not None:
            on_trial(done)
        brood = [mutated(best.protocol, random) for _ in range(_BROOD)]
        tried = parallel_map(lambda p, rival=best: attempt(p, rival), brood)  # type: ignore[misc]
        best = min(*tried, best, key=lambda trial: trial.score)

    def judged(trial: _Trial) -> tuple[np.ndarray, dict[str, float], np.ndarray]:
        current = trial.protocol.samples(amplitudes, dt, duration)
        errors, reached = zip(
            *(s.forecast(current, dt, noise, _FINE) for s in subjects), strict=True
        )
        mean = np.mean(errors, axis=0)[chosen].tolist()
        return current, dict(zip(names, mean, strict=True)), np.array(reached)

    current, errors, reached = judged(best)
    extremes = float(reached.min()), float(reached.max())
    if _excess(extremes, voltages, 0.0):
        raise InputError(
            f"No stimulus was found that keeps the voltage between {voltages[0]:g} and "
            f"{voltages[1]:g} mV; the best reaches {extremes[0]:.4g} to {extremes[1]:.4g}. "
            "Widen the voltage limits, or narrow the amplitudes."
        )
    sweep = Sweep(dt, current=current, holding=0.0)
    stimulus = Recording((sweep,), current_unit=unit, source="design", stimulus_source="generated")  # type: ignore[arg-type]
    return Design(stimulus, errors, judged(first)[1], extremes)


def _excess(reached: tuple[float, float], limits: tuple[float, float], margin: float) -> float:
    if not np.isfinite(reached).all():
        return 1e6
    return max(0.0, limits[0] + margin - reached[0]) + max(0.0, reached[1] - limits[1] + margin)


def _check(
    amplitudes: tuple[float, float],
    voltages: tuple[float, float],
    duration: float,
    dt: float,
    noise: float,
    spread: float,
) -> None:
    for name, (low, high) in (("amplitude", amplitudes), ("voltage", voltages)):
        if not -1e6 < low < high < 1e6:
            raise InputError(f"The {name} limits are {low:g}:{high:g}; give LOW:HIGH, low first.")
    if not 5 <= duration <= MAX_DURATION:
        raise InputError(f"The duration is {duration:g} ms; choose from 5 to {MAX_DURATION:g}.")
    if not 0.002 <= dt <= 0.25:
        raise InputError(f"The sampling interval is {dt:g} ms; choose from 0.002 to 0.25.")
    if not (0 < noise < math.inf and 0 <= spread <= 1):
        raise InputError("Give a noise above 0 mV, and a spread from 0 to 1.")
