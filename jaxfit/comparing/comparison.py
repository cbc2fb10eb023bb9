"""What a comparison found."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jaxfit.analysis.charge import Charges

Verdict = Literal["reduced", "increased", "unchanged", "undetermined"]
EFFECTS = ("reduced", "increased")
CLASS_NAMES = {
    "sodium": "sodium current",
    "repolarizing": "repolarizing current",
    "slow_outward": "slow outward current",
    "subthreshold_inward": "subthreshold inward current",
    "sag": "sag current",
    "passive": "passive current",
}
# In percent. A smaller change is not called an effect, and an interval within the wider limit
# rules one out.
_LEAST_EFFECT, _NO_EFFECT = 5.0, 20.0


class Change(NamedTuple):
    """Of the charge of a channel or of a class of current, in percent: -50 is a block of half."""

    change: float
    low: float
    high: float
    verdict: Verdict
    # With each model running freely, which adds the effects of one channel on the others.
    free_running: float

    @classmethod
    def of(cls, change: float, low: float, high: float, free_running: float = math.nan) -> "Change":
        verdict: Verdict = "unchanged" if max(-low, high) <= _NO_EFFECT else "undetermined"
        if abs(change) >= _LEAST_EFFECT and (high < 0 or low > 0):
            verdict = "reduced" if change < 0 else "increased"
        return cls(float(change), float(low), float(high), verdict, float(free_running))

    def in_words(self) -> str:
        least, most = sorted(map(abs, (self.low, self.high)))
        return f"{self.verdict} by {abs(self.change):.0f}% ({least:.0f} to {most:.0f}%)"


UNKNOWN = Change(math.nan, -100.0, math.inf, "undetermined", math.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Intervals are at 95%. With an exact model, those of all channels hold together."""

    channels: dict[str, Change]
    # Both under the voltage of the model from before.
    before: Charges
    after: Charges
    # Running freely: before, and after.
    spikes: tuple[int, int]
    warnings: tuple[str, ...]
    classes: dict[str, Change] = field(default_factory=dict)
    # The class that best explains the change, if any does.
    main: str | None = None
    # Why no effect can be given, if that is so.
    message: str = ""
    # Whether the model only approximates the cell, so that its channels stand in for the cell's.
    approximate: bool = False
    # The current before less that after, at `before.time` and in the unit of the stimulus.
    sensitive_current: np.ndarray = field(default_factory=lambda: np.empty(0))
    current_unit: str = ""

    def __str__(self) -> str:
        if self.message:
            return self.message
        effects = [
            f"{name} is {one.in_words()}"
            for name, one in sorted(self.channels.items(), key=lambda pair: pair[1].change)
            if one.verdict in EFFECTS
        ]
        named = [f"The charge of {'; '.join(effects)}."] * bool(effects)
        if self.approximate:
            said = [
                f"The {CLASS_NAMES[name]} is {self.classes[name].in_words()}."
                for name in sorted(self.classes, key=lambda name: name != self.main)
                if self.classes[name].verdict in EFFECTS
            ]
            return " ".join(said + named) or "No class of current changed by more than drift."
        unknown = [name for name, one in self.channels.items() if one.verdict == "undetermined"]
        found = named[0] if named else "No channel shows an effect."
        return found + (f" The data cannot tell for {', '.join(unknown)}." if unknown else "")

    def __repr__(self) -> str:
        return f"<Comparison: {self}>"
