"""Stimuli made of steps, and the small changes by which a search moves among them."""

from typing import NamedTuple

import numpy as np

# In ms. An electrode and a cell's capacitance blur anything shorter.
SHORTEST = 0.5
_FIRST_STEPS, _MOST_STEPS = 14, 80


class Protocol(NamedTuple):
    """Levels from 0 to 1 across the allowed amplitudes, and lengths in ticks of `SHORTEST`."""

    levels: np.ndarray
    lengths: np.ndarray

    def samples(self, amplitudes: tuple[float, float], dt: float, duration: float) -> np.ndarray:
        """The current at each sample, ending on 0 where that is allowed."""
        time = dt * (np.arange(round(duration / dt)) + 0.5)
        ends = np.cumsum(self.lengths) * duration / self.lengths.sum()
        low, high = amplitudes
        current = low + (high - low) * self.levels[np.searchsorted(ends, time)]
        return np.append(current, 0.0).clip(low, high)


def random_protocol(duration: float, rest: float, random: np.random.Generator) -> Protocol:
    """`rest` is the level of no current. Some protocols stay near it, lest all break a limit."""
    ticks = max(2, round(duration / SHORTEST))
    count = min(ticks, _FIRST_STEPS)
    lengths = 1 + random.multinomial(ticks - count, random.dirichlet(np.ones(count)))
    reach = min(1.0, 10 ** random.uniform(-1.5, 1.0))
    return Protocol(rest + reach * (random.beta(0.6, 0.6, count) - rest), lengths)


def mutated(protocol: Protocol, random: np.random.Generator) -> Protocol:
    levels, lengths = protocol.levels.tolist(), protocol.lengths.tolist()
    for _ in range(random.geometric(0.6)):
        here, there = random.integers(len(levels), size=2)
        move = random.choice(["level", "nudge", "trade", "split", "merge", "move"])
        share = max(1, round(lengths[here] * random.uniform(0, 0.7) ** 2 * 2))
        if move == "level":
            levels[here] = random.uniform(-0.2, 1.2)
        elif move == "trade" and lengths[here] > share:
            lengths[here] -= share
            lengths[there] += share
        elif move == "split" and lengths[here] > share and len(levels) < _MOST_STEPS:
            lengths[here] -= share
            at = here + random.integers(2)
            levels.insert(at, random.uniform(-0.2, 1.2))
            lengths.insert(at, share)
        elif move == "merge" and len(levels) > 2:
            levels.pop(here)
            freed = lengths.pop(here)
            lengths[there % len(lengths)] += freed
        elif move == "move":
            levels.insert(there, levels.pop(here))
            lengths.insert(there, lengths.pop(here))
        else:
            levels[here] += random.normal(0, 0.08)
    return Protocol(np.clip(levels, 0, 1), np.array(lengths))
