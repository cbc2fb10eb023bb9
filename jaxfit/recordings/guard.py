"""Does the response answer the stimulus? One check for every format.

At each abrupt change of the stimulus, the response's departure from its course over 1 to 16 ms is
compared with its departures just before. These are warned of, the last three in current clamp only:

- Timing: the response suits the stimulus shifted by 3 ms to 1 s much better.
- Sign: the voltage falls where the current rises.
- Size: the voltage hardly moves, or a family's sweeps do not respond in proportion to their steps.
- Cause: the voltage jumps by 15 mV, or spikes leap from rest, while the current is steady.

Ramps and slow waves have no edges, and are judged by their correlation with the voltage. On a
mismatch the file's other commands, measured channels, templates and cells are tried, apart from
what the user chose. Only the sweeps and times that are kept are judged, and of more than 300 sweeps
an even sample.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxfit.recordings.edges import Course
from jaxfit.recordings.recording import Recording, Samples, sweep_numbers
from jaxfit.recordings.sizes import out_of_proportion
from jaxfit.recordings.uncaused import uncaused_response
from jaxfit.recordings.units import other_quantity

# In ms: the largest shift looked for, and the lags that filters and an electrode account for.
_LONGEST_SHIFT = 1000.0
_EARLIEST, _LATEST = -1.0, 3.0
# The mV by which even a very large cell departs in 8 ms, for each unit of current.
_LEAST_GAIN = {"nA": 4.0, "uA/cm2": 0.5}
# A noisy stimulus with smaller edges than this may be only the amplifier's hum.
_FAINTEST = {"nA": 0.01, "uA/cm2": 0.1}
# Edges are counted by weight, and a measured step's two are not quite equal.
_TWO_EDGES = 1.5
_MOST_SWEEPS = 300

_REVERSED = "it falls where the stimulus rises, so the sign is wrong"
_UNMOVED = "it hardly moves where the stimulus changes, as if that were mistimed or another cell's"


class Guard:
    """The evidence on one recording. Too little of it is not a mismatch."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        numbered = list(zip(sweep_numbers(recording), recording.sweeps, strict=True))
        self._courses = {
            number: Course(sweep, recording.clamp)
            for number, sweep in numbered[:: 1 + (len(numbered) - 1) // _MOST_SWEEPS]
            if sweep.current is not None and sweep.voltage is not None and len(sweep) >= 20
        }

    @cached_property
    def mismatch(self) -> str | None:
        """How the response fails to answer the stimulus, as the end of a sentence."""
        if not self._courses:
            return None
        if found := self._at_edges(self._pooled, 1.0) if self._pooled else self._without_edges():
            return found
        for number, course in self._courses.items() if len(self._courses) > 1 else ():
            # Among many sweeps one looks odd by chance, so each has to be twice as clear.
            own = _evidence([course])
            if own and own.count >= _TWO_EDGES and (found := self._at_edges(own, 2.0)):
                return f"in sweep {number} {found}"
        if self._recording.clamp == "voltage":
            return None
        return out_of_proportion(self._courses) or uncaused_response(self._courses)

    @property
    def gain(self) -> float:
        """The response to a unit of stimulus, or 0 unless it clearly follows the edges."""
        pooled = self._pooled
        if not pooled or pooled.on_time < max(pooled.chance, 0.45 * pooled.shifted):
            return 0.0
        moved = sum(np.abs(one.departure(2)[one.edges[0]]).sum() for one in pooled.courses)
        return float(moved / np.abs(pooled.changes).sum())

    def warnings(self) -> list[str]:
        if self.mismatch is None:
            return []
        return [
            f"The {other_quantity(self._recording.clamp)} does not answer the stimulus, "
            f"{self._recording.stimulus_source}: {self.mismatch}. Look at `jaxfit inspect --plot`, "
            "and give the right one with --stimulus, --stimulus-channel or --steps."
        ]

    @cached_property
    def _pooled(self) -> "_Evidence | None":
        return _evidence(list(self._courses.values()))

    def _at_edges(self, evidence: "_Evidence", caution: float) -> str | None:
        chance = caution * evidence.chance
        if self._recording.clamp == "voltage":
            # A subtracted current may take either sign at a step, or none.
            is_clear = evidence.count >= _TWO_EDGES and evidence.shifted > 2 + chance
            return _shifted(evidence.shift) if is_clear and evidence.is_shifted else None
        reversal = -evidence.opposed
        if reversal > max(chance, 0.7 * evidence.shifted, 1.5 * evidence.on_time):
            return _REVERSED
        if evidence.shifted > 1.2 * chance and evidence.is_shifted:
            # Some lag out of thousands suits a few edges by chance.
            is_sure = evidence.count >= 4 or evidence.shifted > 2
            return _shifted(evidence.shift) if is_sure else _UNMOVED
        unit = self._recording.current_unit
        least, found = np.concatenate(
            [_responses(one, unit) for one in evidence.courses], axis=1
        ).mean(axis=1)
        is_weak = evidence.on_time < evidence.chance or (
            found < least / 4 and evidence.on_time < 1.5
        )
        is_rich = evidence.count >= 20 and np.abs(evidence.changes).mean() > _FAINTEST[unit]
        if (least > 3 * caution and is_weak) or (is_rich and evidence.on_time < 0.2):
            return _UNMOVED
        return None

    def _without_edges(self) -> str | None:
        """Ramps and slow waves are judged by their correlation with the voltage."""
        driven = [one for one in self._courses.values() if one.is_driven]
        if self._recording.clamp == "voltage" or not driven:
            return None
        means = np.array([(one.stimulus.mean(), np.median(one.response)) for one in driven]).T
        is_family = len(driven) >= 4 and np.ptp(means[0]) > 0 and np.ptp(means[1]) > 5
        if is_family and np.corrcoef(means)[0, 1] < -0.9:
            return _REVERSED
        first = driven[0]
        reach = first.blocks(_LONGEST_SHIFT)
        products, powers = np.zeros(2 * reach + 1), np.zeros(2)
        for course in (one for one in driven if one.dt == first.dt):
            clipped = np.minimum(course.response, np.percentile(course.response, 90))
            pair = np.array([course.stimulus - course.stimulus.mean(), clipped - clipped.mean()])
            size = 1 << (len(course) + 2 * reach).bit_length()
            current, voltage = np.fft.rfft(pair, size)
            products += np.roll(np.fft.irfft(voltage * current.conj()), reach)[: 2 * reach + 1]
            powers += np.sum(pair**2, axis=1)
        # A voltage that moves by less than this only drifts.
        if powers[1] < 1.0**2 * sum(map(len, driven)):
            return None
        correlation = products / np.sqrt(powers.prod())
        prompt = correlation[reach : reach + first.blocks(30)]
        if prompt.max() > 0.4 * max(correlation.max(), -prompt.min()):
            return None
        if -prompt.min() > max(0.6, correlation.max() - 0.05):
            return _REVERSED
        shift = first.dt * (int(correlation.argmax()) - reach)
        return _shifted(shift) if correlation.max() > 0.6 and shift < 0 else None


def _responses(course: Course, unit: str) -> Samples:
    """The least that a cell would do at each edge, and what this did, in standard deviations."""
    departure = course.departure(8)
    # A spike just before an edge hides any response.
    least = np.where(course.near_spike(-16, 1), 0, _LEAST_GAIN[unit] * course.change(8))
    return np.abs([least, departure])[:, course.edges[0]] / course.scatter(departure)


def _shifted(shift: float) -> str:
    return f"it answers {abs(shift):.0f} ms too {'late' if shift > 0 else 'early'}"


@dataclass(frozen=True)
class _Evidence:
    """The response's mean surprise at the edges, in the direction of each."""

    courses: list[Course]
    changes: Samples
    # How many edges of equal size would weigh as much.
    count: float
    # The most and the least, at the edges' own times.
    on_time: float
    opposed: float
    # The most at any other lag, and that lag in ms.
    shifted: float
    shift: float

    @property
    def chance(self) -> float:
        """What an unrelated response seldom exceeds."""
        return 0.3 + 0.6 / np.sqrt(self.count)

    @property
    def is_shifted(self) -> bool:
        return self.on_time < 0.5 * self.shifted


def _evidence(courses: list[Course]) -> _Evidence | None:
    courses = [one for one in courses if len(one.edges[0])]
    if not courses:
        return None
    first = courses[0]
    lags = first.dt * np.arange(-first.blocks(_LONGEST_SHIFT), first.blocks(_LONGEST_SHIFT) + 1)
    totals = np.zeros((2, len(lags)))
    for course in courses:
        blocks, changes = course.edges
        # Beyond the sweep's ends lies the zero that is added to each.
        where = 1 + blocks[:, None] + np.rint(lags / course.dt).astype(np.intp)
        for total, surprise in zip(totals, course.surprise, strict=True):
            rows = np.pad(surprise, 1).take(where, mode="clip")
            total += changes @ rows if first.clamp == "current" else np.abs(changes) @ np.abs(rows)
    changes = np.concatenate([one.edges[1] for one in courses])
    count = float(np.abs(changes).sum() ** 2 / (changes @ changes))
    everywhere, between_spikes = totals / np.abs(changes).sum()
    is_prompt = (lags >= min(_EARLIEST, -first.dt)) & (lags <= max(_LATEST, first.dt))
    # Some lag puts any few edges on a spike.
    elsewhere = np.where(is_prompt, -np.inf, everywhere if count >= 4 else between_spikes)
    best = int(elsewhere.argmax())
    prompt = everywhere[is_prompt]
    return _Evidence(
        courses, changes, count, prompt.max(), prompt.min(), elsewhere[best], lags[best]
    )
