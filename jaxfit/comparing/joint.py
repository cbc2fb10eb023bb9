"""Comparing two recordings by one fit to both, where the model only approximates the cell."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxfit.analysis.current_classes import CLASSES
from jaxfit.analysis.jackknife import jackknife_covariance, leaving_out
from jaxfit.comparing.common_voltage import CommonVoltage, free_charge, percent, spike_count
from jaxfit.comparing.comparison import EFFECTS, UNKNOWN, Change, Comparison
from jaxfit.comparing.differences import differences, strength_names
from jaxfit.comparing.hypotheses import Account, Hypotheses
from jaxfit.comparing.joint_loss import Explanation, JointLoss
from jaxfit.comparing.likeness import unlikeness
from jaxfit.comparing.settings import SETTINGS
from jaxfit.comparing.sides import side_losses
from jaxfit.losses.locked.loss import total
from jaxfit.losses.problem import Problem
from jaxfit.models.library.soma import is_general
from jaxfit.recordings import Recording
from jaxfit.results.result import Result


class JointComparer:
    """Compares the recordings of a fit, the anchor, with others of the same cell."""

    def __init__(self, anchor: Result, stimuli: Sequence[Recording]):
        self._anchor = dataclasses.replace(anchor, covariance=None)
        self._own = Problem(anchor.model, anchor.recordings)
        self._common = CommonVoltage(anchor, stimuli, SETTINGS.excerpt)
        self._strengths = [strength_names(anchor.model)[name] for name in self._common.channels]
        self._by_channel = not is_general(anchor.model)
        self._least_gain, self._drift = SETTINGS.least_gain, np.zeros(len(CLASSES))
        self._warnings = [] if anchor.converged else [f"The model is doubtful. {anchor.message}"]

    def allow_for(self, repeat: Sequence[Recording]) -> None:
        """Whatever differs in a repeat of the anchor's condition is no effect."""
        other = Problem(self._anchor.model, repeat)
        if message := unlikeness(self._own.traces, other.traces):
            self._warnings.append(f"The repeat is not used. {message}")
            return
        tried = self._hypotheses(other, 0)
        gain = tried.gain(tried.every_conductance)
        self._least_gain = max(self._least_gain, SETTINGS.over_repeat * gain)
        self._drift = np.abs(
            self._moves(tried.loss, tried.every_conductance, self._common.shares)[0]
        )
        if gain > SETTINGS.least_gain:
            self._warnings.append(
                "The cell changed between its controls, which hides small effects."
            )

    def compare(self, recordings: Sequence[Recording], anchor_side: int = 0) -> Comparison:
        other, common = Problem(self._anchor.model, recordings), self._common
        classes, channels = dict.fromkeys(CLASSES, UNKNOWN), dict.fromkeys(common.channels, UNKNOWN)
        if message := unlikeness(*[self._own.traces, other.traces][:: 1 - 2 * anchor_side]):
            return self._comparison(np.ones((2, len(channels))), channels, classes, None, message)
        tried = self._hypotheses(other, anchor_side)
        account = tried.account(self._least_gain)
        if not account.message:
            changed = [name in account.classes for name in CLASSES]
            found = self._changes(tried, account.explanation, common.shares, changed, self._drift)
            classes = dict(zip(CLASSES, found, strict=True))
        if not account.message and self._by_channel:
            channels = self._channels(tried, account)
        main = next((name for name in account.classes if classes[name].verdict in EFFECTS), None)
        factors = np.array([self._factors(tried.loss, account.explanation, s)[0] for s in (0, 1)])
        factors = factors if main else np.ones_like(factors)
        return self._comparison(factors, channels, classes, main, account.message)

    def _hypotheses(self, other: Problem, anchor_side: int) -> Hypotheses:
        common, holding = self._common, self._own.traces[0].holding
        passive = [
            name for name, is_it in zip(common.channels, common.roles.passive, strict=True) if is_it
        ]
        listed = differences(self._anchor.model, passive, common.passive_share(holding))
        sides = side_losses(*[self._own, other][:: 1 - 2 * anchor_side])
        homes = {name: common.home_of(name) for name in common.channels}
        return Hypotheses(JointLoss(sides, listed, anchor_side), homes, self._by_channel)

    def _channels(self, tried: Hypotheses, account: Account) -> dict[str, Change]:
        names = self._common.channels
        single = tried.single_channel(account) if account.classes else None
        named, explanation = single or ("", account.explanation)
        changed = [name == named for name in names]
        drift = [self._drift[CLASSES.index(self._common.home_of(name))] for name in names]
        found = self._changes(tried, explanation, np.eye(len(names)), changed, np.array(drift))
        return dict(zip(names, found, strict=True))

    def _changes(
        self,
        tried: Hypotheses,
        chosen: Explanation,
        weights: np.ndarray,
        changed: Sequence[bool],
        drift: np.ndarray,
    ) -> list[Change]:
        """Of each weighted sum of the channels' charges.

        One that is not among those `changed` keeps 0 within its interval, and all else that the
        data allow when every conductance is free.
        """
        move, error = self._moves_and_errors(tried.loss, chosen, weights)
        loose, loose_error = self._moves_and_errors(tried.loss, tried.every_conductance, weights)
        reach = 1.96 * np.sqrt(loose_error**2 + SETTINGS.drift**2) + drift
        low, high = (
            np.minimum(loose - reach, move.clip(max=0)),
            np.maximum(loose + reach, move.clip(0)),
        )
        # The gain has shown the sign of a change. The errors widen its size as a factor.
        size, sign = np.abs(move).clip(1e-9), np.sign(move)
        spread = np.exp(np.hypot(math.log(SETTINGS.size_error), (1.96 * error / size).clip(max=2)))
        ends = size / spread - drift, np.maximum(size, sign * loose) * spread + drift
        low, high = np.where(changed, np.sort(sign * np.array(ends), axis=0), [low, high])
        rows = 100 * np.expm1(np.array([move, low, high]).clip(max=50)).T
        return [
            Change.of(*row) if own.any() else UNKNOWN
            for row, own in zip(rows, weights, strict=True)
        ]

    def _factors(
        self, loss: JointLoss, at: Explanation, side: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's strength on one side over that in the shared model, with its slopes."""
        rows = [self._own.equations.names.index(name) for name in self._strengths]
        (values, slopes), (own, own_slopes) = (
            loss.values(at.point, s) for s in (side, loss.anchor)
        )
        values, own = values[rows].clip(1e-300), own[rows].clip(1e-300)
        relative = slopes[rows] / values[:, None] - own_slopes[rows] / own[:, None]
        return values / own, (values / own)[:, None] * relative

    def _moves(
        self, loss: JointLoss, at: Explanation, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of each sum's change, with its slopes."""
        (old, old_slopes), (new, new_slopes) = (self._factors(loss, at, side) for side in (0, 1))
        old, new = ((weights @ one).clip(1e-300)[:, None] for one in (old, new))
        return np.log(new / old)[:, 0], weights @ new_slopes / new - weights @ old_slopes / old

    def _moves_and_errors(
        self, loss: JointLoss, at: Explanation, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        moves, slopes = self._moves(loss, at, weights)
        slopes = slopes[:, at.free]
        return moves, np.sqrt(np.einsum("ij,jk,ik->i", slopes, _covariance(loss, at), slopes))

    def _comparison(
        self,
        factors: np.ndarray,
        channels: dict[str, Change],
        classes: dict[str, Change],
        main: str | None,
        message: str,
    ) -> Comparison:
        common, model = self._common, self._anchor.model
        own = np.array([float(model.values[name]) for name in self._strengths])
        sides = [
            dataclasses.replace(
                self._anchor,
                model=model.with_values(dict(zip(self._strengths, own * row, strict=True))),
            )
            for row in factors
        ]
        old, new = map(common.charges, sides)
        runs = [
            common.runs if (row == 1).all() else [side.predict(one) for one in common.stimuli]
            for side, row in zip(sides, factors, strict=True)
        ]
        for name, one in channels.items():
            if one.verdict in EFFECTS:
                free = percent(free_charge(runs[1], name), free_charge(runs[0], name))
                channels[name] = one._replace(free_running=free)
        return Comparison(
            channels,
            old,
            new,
            (spike_count(runs[0]), spike_count(runs[1])),
            tuple(self._warnings),
            classes,
            main,
            message,
            approximate=True,
            sensitive_current=common.sensitive_current(old, new),
            current_unit=common.stimuli[0].current_unit,
        )


def _covariance(loss: JointLoss, at: Explanation) -> np.ndarray:
    """Of the free coordinates: from other sweeps, and from the valley of nearly equal cost."""
    block = np.ix_(at.free, at.free)
    parts = [
        one._replace(gradient=one.gradient[at.free], curvature=one.curvature[block])
        for one in loss.parts(at.point)
    ]
    held, whole = np.asarray(at.objective.curvature)[block], total(parts)
    steps = leaving_out(parts, whole.cost * held - whole.curvature)
    few = special.stdtrit(len(parts) - 1, 0.975) / 1.96
    return few**2 * jackknife_covariance(steps) + 2 * SETTINGS.equal_cost * np.linalg.inv(held)
