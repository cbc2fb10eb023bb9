"""Whether the sweeps of a step family respond in proportion to their steps."""

from collections.abc import Mapping

import numpy as np

from jaxfit.recordings.edges import Course, block_means
from jaxfit.recordings.recording import Samples

# In ms. So soon after a step the membrane is still passive, and its response is linear.
_EARLY_SPANS = (2.0, 4.0, 8.0)
_FEWEST_SWEEPS = 4


def out_of_proportion(courses: Mapping[int, Course]) -> str | None:
    """Names a sweep whose response to the family's first step does not suit that step's size."""
    lead = max(courses.values(), key=lambda one: np.abs(one.all_edges[1]).max(initial=0))
    family = {
        number: one
        for number, one in courses.items()
        if (one.dt, len(one)) == (lead.dt, len(lead)) and not one.is_missing.any()
    }
    edges = [*lead.all_edges[0], len(lead)]
    if len(family) < 2 or len(edges) > 20:
        return None
    for before, onset, end in zip([0, *edges], edges, edges[1:], strict=False):
        steps = _Steps(family, max(before, onset - lead.blocks(50)), onset, end)
        if found := steps.out_of_order() or steps.out_of_line():
            return f"at {lead.time(onset):g} ms {found}, as if the stimuli were of other sweeps"
    return None


class _Steps:
    """The sweeps that hold one shared level from `start` to `onset`, and their own until `end`."""

    def __init__(self, family: Mapping[int, Course], start: int, onset: int, end: int) -> None:
        self.onset, self.courses = onset, {}
        # A block that an edge falls in belongs to neither side.
        self.before, self.after = slice(start + 1, onset - 1), slice(onset + 1, end - 1)
        self.sizes = np.empty(0)
        if min(onset - start, end - onset) < 10:
            return
        sides = np.array(
            [
                [
                    (side.mean(), block_means(side, 8).std())
                    for side in (one.stimulus[self.before], one.stimulus[self.after])
                ]
                for one in family.values()
            ]
        )
        levels, ripples = sides[..., 0], sides[..., 1]
        sizes = levels[:, 1] - levels[:, 0]
        tolerance = 0.05 * np.abs(sizes).max()
        kept = np.abs(levels[:, 0] - np.median(levels[:, 0])) <= tolerance / 2
        kept &= ripples.max(axis=1) <= tolerance
        self.courses = {n: one for (n, one), keep in zip(family.items(), kept, strict=True) if keep}
        self.sizes = sizes[kept]

    def out_of_order(self) -> str | None:
        """More current never gives a much lower mean voltage, whether or not the cell fires."""
        if len(self.courses) < 2:
            return None
        means = np.array([one.response[self.after].mean() for one in self.courses.values()])
        rests = np.array([np.median(one.response[self.before]) for one in self.courses.values()])
        # It has to hold both as measured and from each sweep's own rest, which may drift.
        deficit = np.minimum(*(row[None, :] - row[:, None] for row in (means, means - rests)))
        is_larger = self.sizes[:, None] - self.sizes[None, :] > 0.1 * np.abs(self.sizes).max()
        deficit = np.where(is_larger, deficit, 0)
        if deficit.max() < max(3.0, 0.15 * np.ptp(means)):
            return None
        larger, smaller = np.take(list(self.courses), divmod(int(deficit.argmax()), len(means)))
        return (
            f"sweep {larger} gets more current than sweep {smaller} but stays "
            f"{deficit.max():.0f} mV lower"
        )

    def out_of_line(self) -> str | None:
        """Before any spike, the voltage departs in proportion to the step."""
        for span in _EARLY_SPANS:
            rows = [
                (number, size, *_departure(one, self.onset, span))
                for (number, one), size in zip(self.courses.items(), self.sizes, strict=True)
                if one.blocks(2 * span) <= self.onset - self.before.start
                and one.blocks(span) <= self.after.stop - self.onset
                and not one.near_spike(-2 * span - 30, span + 10)[self.onset]
            ]
            if len(rows) < _FEWEST_SWEEPS:
                continue
            numbers, sizes, departures, scatters = np.array(rows).T
            large = np.abs(sizes) > 0.3 * np.abs(sizes).max()
            if large.sum() < 2:
                continue
            expected = sizes * np.median(departures[large] / sizes[large])
            allowed = 6 * scatters + 0.4 * np.maximum(np.abs(departures), np.abs(expected))
            worst = int(np.argmax(excess := np.abs(departures - expected) / allowed))
            if _is_offset(sizes, departures, scatters):
                return "every sweep moves as its neighbour's step would move it"
            if excess[worst] > 1:
                return (
                    f"sweep {numbers[worst]:.0f} moves by {departures[worst]:.2g} mV where the "
                    f"other sweeps imply {expected[worst]:.2g}"
                )
        return None


def _is_offset(sizes: Samples, departures: Samples, scatters: Samples) -> bool:
    """Whether the response vanishes at another sweep's step, and clearly not at a step of 0."""
    spacing = float(np.median(np.diff(np.sort(sizes))))
    if not spacing > 0.02 * np.ptp(sizes) or np.abs(sizes).min() > 1.5 * spacing:
        return False
    design = np.column_stack([np.ones(len(sizes)), sizes])
    intercept, slope = line = np.linalg.lstsq(design, departures)[0]
    noise = max(np.std(departures - design @ line, ddof=2), np.median(scatters))
    error = noise * np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    return bool(slope > 0 and abs(intercept) > max(5 * error, 0.7 * slope * spacing))


def _departure(course: Course, block: int, span: float) -> tuple[float, float]:
    """The departure at one block, and how large it is by chance."""
    departure = course.departure(span)
    return departure[block], max(course.scatter(departure), 0.05)
