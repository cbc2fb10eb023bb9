"""Comparing two fits, or two ensembles, of a model that describes its cell exactly."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

from jaxfit.analysis.charge import Amount, Sampled, base_of
from jaxfit.comparing.common_voltage import CommonVoltage, free_charge, percent, spike_count
from jaxfit.comparing.comparison import EFFECTS, UNKNOWN, Change, Comparison
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations
from jaxfit.recordings import Recording
from jaxfit.results.result import Result

# In ms: how much of a long stimulus stands for the whole.
_EXCERPT = 4000.0


def is_exact(result: Result) -> bool:
    noise = result.scores.get("fitted", {}).get("noise") or 0.0
    return result.details.get("route") != "predictive" and result.rmse <= 0.5 + 1.5 * noise


def compare_exactly(
    before: Result | Sampled,
    after: Result | Sampled,
    stimuli: Sequence[Recording],
    drift: Comparison | None = None,
) -> Comparison:
    """`drift` compares `before` with its repeat. What changed there widens each interval."""
    results, unit = (base_of(before), base_of(after)), stimuli[0].current_unit
    _check_same_model(*results, unit)
    common = CommonVoltage(results[0], stimuli, _EXCERPT)
    runs = common.runs, [results[1].predict(one) for one in stimuli]
    # The recordings measure whole-cell currents, and the two fits may differ in area.
    scaled = all(one.recordings[0].current_unit != one.model.current_unit for one in results)
    areas = [float(one.model.values["area"]) if scaled else 1.0 for one in results]
    old, new = (common.charges(one, areas[0] * scaled) for one in (before, after))
    channels = _changes(old.total, new.total, drift.channels if drift else {})
    for name, one in channels.items():
        free = [area * free_charge(own, name) for area, own in zip(areas, runs, strict=True)]
        channels[name] = one._replace(free_running=percent(free[1], free[0]))
    classes = _changes(old.by_class, new.by_class, drift.classes if drift else {})
    changed = [name for name, one in channels.items() if one.verdict in EFFECTS]
    surest = max(changed, key=lambda name: min(map(abs, channels[name][1:3])), default=None)
    doubts = [
        f"The fit from {when} did not converge, so no change here is reliable."
        for when, result in zip(("before", "after"), results, strict=True)
        if not result.converged
    ]
    return Comparison(
        channels,
        old,
        new,
        (spike_count(runs[0]), spike_count(runs[1])),
        tuple(doubts),
        classes,
        main=surest and common.home_of(surest),
        sensitive_current=common.sensitive_current(old, new),
        current_unit=unit,
    )


def _changes(
    old: Mapping[str, Amount], new: Mapping[str, Amount], drift: Mapping[str, Change]
) -> dict[str, Change]:
    z = NormalDist().inv_cdf((1 + 0.95 ** (1 / max(len(old), 1))) / 2)
    changes = dict.fromkeys(old, UNKNOWN)
    for name in (name for name in old if old[name].value > 0):
        low, high = (100 * (end - 1) for end in ratio_interval(new[name], old[name], z))
        floor = abs(drift[name].change) if name in drift else 0.0
        change = percent(new[name].value, old[name].value)
        changes[name] = Change.of(change, max(-100.0, low - floor), high + floor)
    return changes


def ratio_interval(top: Amount, bottom: Amount, z: float) -> tuple[float, float]:
    """Fieller's interval for the ratio of two independent, positive amounts."""
    room = bottom.value**2 - (z * bottom.error) ** 2
    if not room > 0 or math.isnan(top.error):
        return 0.0, math.inf
    reach = z * math.sqrt((top.value * bottom.error) ** 2 + room * top.error**2)
    product = top.value * bottom.value
    return max(0.0, (product - reach) / room), (product + reach) / room


def _check_same_model(before: Result, after: Result, unit: str) -> None:
    if Equations(before.model, unit) != Equations(after.model, unit):
        raise InputError(
            f"The fits are of different models ({before.model.name!r} and {after.model.name!r} "
            "differ in name, channels, gates or electrode). Fit both recordings with one model."
        )
