"""Which of the ways that a cell may change accounts best for two recordings."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.comparing.comparison import CLASS_NAMES
from jaxfit.comparing.differences import Kind
from jaxfit.comparing.joint_loss import Explanation, JointLoss
from jaxfit.comparing.settings import SETTINGS


class Account(NamedTuple):
    explanation: Explanation
    # Those that changed, the main one first.
    classes: tuple[str, ...] = ()
    # Why none can be named, although the recordings differ.
    message: str = ""


class Hypotheses:
    """Under each, the shared parameters are refitted and the cell may drift."""

    def __init__(self, loss: JointLoss, homes: Mapping[str, str], by_channel: bool = False):
        """`homes` gives each channel's class. `by_channel` is for a model of the cell's own."""
        self.loss, self._homes, self._by_channel = loss, homes, by_channel
        patience = SETTINGS.channel_patience if by_channel else 1
        self._steps = patience * SETTINGS.later_steps
        frees = self._free("conductance", ()), self._free("conductance", homes)
        self.drift, self.every_conductance = loss.explain_each(
            frees, loss.start, patience * SETTINGS.first_steps
        )
        self._retry_drift(self.every_conductance)

    def gain(self, explanation: Explanation) -> float:
        return self.drift.value - explanation.value

    def account(self, least_gain: float) -> Account:
        if self.gain(self.every_conductance) < least_gain:
            return Account(self.drift)
        if message := self._other_cell(least_gain):
            return Account(self.drift, message=message)
        (name, best), *others = self._ranked("conductance", self._classes, self.every_conductance)
        if self.gain(best) < SETTINGS.beyond_doubt:
            self._retry_drift(best)
        found = self._with_second_class(Account(best, (name,)), least_gain)
        gain = self.gain(found.explanation)
        if message := self._shifted(gain, least_gain) or self._unexplained(found.explanation):
            return Account(self.drift, message=message)
        if gain < least_gain:
            return Account(self.drift)
        close = [(other, one) for other, one in others if not self._leads(found.explanation, one)]
        if close:
            names = " or the ".join(self._suspect(*one) for one in ((name, best), *close))
            return Account(self.drift, message=f"The {names} changed; the data cannot tell which.")
        return found._replace(explanation=self._one_way(found))

    def single_channel(self, account: Account) -> tuple[str, Explanation] | None:
        """One that explains about as much as its class, and clearly more than any other."""
        groups = {name: [name] for name in self._homes}
        (name, best), *others = self._ranked("conductance", groups, account.explanation)
        enough = self.gain(best) >= SETTINGS.enough * self.gain(account.explanation)
        alone = all(self._leads(best, one) for _, one in others)
        return (name, best) if enough and alone and self._homes[name] in account.classes else None

    @functools.cached_property
    def _classes(self) -> dict[str, list[str]]:
        homes = self._homes
        return {home: [name for name in homes if homes[name] == home] for home in homes.values()}

    def _suspect(self, home: str, found: Explanation) -> str:
        """A class; or by channel, the one of it that its explanation can least do without."""
        if not self._by_channel:
            return CLASS_NAMES[home]

        def without(channel: str) -> float:
            return found.forecast(
                found.free & ~self._free("conductance", [channel]) | self.drift.free
            )

        return f"channel {max(self._classes[home], key=without)}"

    def _retry_drift(self, other: Explanation) -> None:
        """Another hypothesis may owe its gain to better shared parameters, which drift can use."""
        if self.gain(other) > SETTINGS.least_gain / 2:
            again = self.loss.explain(self.drift.free, other.point, self._steps)
            self.drift = min(self.drift, again, key=lambda one: one.value)

    def _free(self, kind: Kind, channels: Collection[str]) -> np.ndarray:
        differences = [
            one.kind == "drift" or (one.kind == kind and one.channel in channels)
            for one in self.loss.differences
        ]
        return np.r_[np.ones(self.loss.shared, bool), differences]

    def _ranked(
        self,
        kind: Kind,
        groups: Mapping[str, Sequence[str]],
        start: Explanation,
        count: int = SETTINGS.tried,
        base: Explanation | None = None,
    ) -> list[tuple[str, Explanation]]:
        """The likeliest groups of channels, each freed on top of `base`; the best first."""
        base = base or self.drift
        frees = {name: base.free | self._free(kind, group) for name, group in groups.items()}
        names = [name for name in frees if (frees[name] != base.free).any()]
        names = sorted(names, key=lambda name: self._forecast(frees[name], base, start))[:count]
        found = self.loss.explain_each([frees[n] for n in names], start.point, self._steps)
        return sorted(zip(names, found, strict=True), key=lambda pair: pair[1].value)

    def _forecast(self, free: np.ndarray, base: Explanation, start: Explanation) -> float:
        """A large change looks small from afar, so one that `start` already has comes first."""
        if start is base:
            return base.forecast(free)
        kept = self.loss.linearize(np.where(free, start.point, 0.5)).cost
        return min(base.forecast(free), math.log(kept) + start.barrier)

    def _leads(self, first: Explanation, second: Explanation) -> bool:
        return second.value - first.value > SETTINGS.clear_lead * min(self.gain(first), 1.0)

    def _with_second_class(self, first: Account, least_gain: float) -> Account:
        best, every = first.explanation, self.every_conductance
        needed = max(least_gain, SETTINGS.second_class * self.gain(best))
        if best.value - every.value < needed:
            return first
        for name, both in self._ranked("conductance", self._classes, every, 2, best)[:1]:
            if best.value - both.value >= needed:
                return Account(both, (*first.classes, name))
        return first

    def _one_way(self, account: Account) -> Explanation:
        """A drug moves a class one way: the one that the data can least do without.

        Channels that go the other only make up for the model, and may carry more charge.
        """
        found, free = account.explanation, account.explanation.free
        for name in account.classes:
            own = self._free("conductance", self._classes[name]) & ~self.drift.free
            ways = [free & ~(own & (sign * (found.point - 0.5) < 0)) for sign in (-1, 1)]
            free = min(ways, key=found.forecast)
        if (free == found.free).all():
            return found
        return self.loss.explain(free, found.point, self._steps)

    def _other_cell(self, least_gain: float) -> str:
        every = self.every_conductance
        free = every.free | self._free("size", [""])
        if every.value - every.forecast(free) < least_gain / 4:
            return ""
        resized = self.loss.explain(free, every.point, self._steps)
        before, after = (self.loss.capacitance(resized.point, side) for side in (0, 1))
        alike = max(after / before, before / after) < SETTINGS.other_size
        if alike or every.value - resized.value < least_gain / 2:
            return ""
        return (
            f"These seem to be different cells: the capacitance after is {after / before:.2g} "
            "times that before, which no drug does. Check the files and their units."
        )

    def _shifted(self, gain: float, least_gain: float) -> str:
        for name, one in self._ranked("gating", self._classes, self.drift, 2)[:1]:
            if self.gain(one) > max(least_gain, gain + SETTINGS.gating_lead):
                return (
                    "No change of conductance explains the data. A shift in the gating of the "
                    f"{CLASS_NAMES[name]} explains them better."
                )
        return ""

    def _unexplained(self, explanation: Explanation) -> str:
        if explanation.cost < SETTINGS.unexplained * self.loss.own_cost:
            return ""
        return (
            "No change of conductance explains the data: one model for both recordings fits them "
            f"{explanation.cost / self.loss.own_cost:.1f} times worse than it fits one. The "
            "channels' kinetics may have changed, or these may be different cells."
        )
