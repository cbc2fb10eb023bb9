"""Findings compared between groups of cells, with each cell as one unit.

Voltages are compared in mV, and all else as ratios of geometric means. The intervals are Welch's,
with Bonferroni's correction, and hold together at 95% for each label.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jaxfit.results.findings import Finding

# A label with more values than this, such as a date, does not sort cells into groups.
_MOST_GROUPS = 6
_FEWEST_CELLS = 3


class GroupDifference(NamedTuple):
    """A group against another: in mV for a voltage, and else in percent of the geometric mean."""

    label: str
    reference: str
    group: str
    finding: str
    unit: str
    reference_cells: int
    group_cells: int
    reference_mean: float
    group_mean: float
    difference: float
    low: float
    high: float
    difference_unit: str
    verdict: Literal["higher", "lower", "not shown"]


def group_differences(
    labels: Sequence[Mapping[str, str]], findings: Sequence[Mapping[str, Finding]]
) -> list[GroupDifference]:
    """From each cell's labels and findings. Welch's intervals, which hold together for a label."""
    found = []
    for label in dict.fromkeys(key for own in labels for key in own):
        groups: dict[str, dict[tuple[str, str], list[float]]] = {}
        for own, measured in zip(labels, findings, strict=True):
            group = groups.setdefault(own[label], {}) if own.get(label) else {}
            for name, one in measured.items():
                if one.low is not None and one.high is not None:
                    group.setdefault((name, one.unit), []).append(one.value)
        pairs = [
            (first, second, key)
            for first, second in itertools.combinations(groups, 2)
            for key in groups[first]
            if min(len(groups[one].get(key, ())) for one in (first, second)) >= _FEWEST_CELLS
        ] * (len(groups) <= _MOST_GROUPS)
        for first, second, key in pairs:
            values = np.array(groups[first][key]), np.array(groups[second][key])
            found.append(_difference((label, first, second, *key), values, 0.05 / len(pairs)))
    return found


def _difference(
    names: tuple[str, str, str, str, str], values: tuple[np.ndarray, np.ndarray], risk: float
) -> GroupDifference:
    linear = names[-1] == "mV"
    rows = [one if linear else np.log(one) for one in values]
    counts = np.array([len(one) for one in rows])
    means = np.array([one.mean() for one in rows])
    variances = np.array([one.var(ddof=1) for one in rows]).clip(1e-30) / counts
    freedom = variances.sum() ** 2 / np.sum(variances**2 / (counts - 1))
    reach = special.stdtrit(freedom, 1 - risk / 2) * math.sqrt(variances.sum())
    change, low, high = means[1] - means[0] + np.array([0, -reach, reach])
    shown = [float(one if linear else 100 * np.expm1(one)) for one in (change, low, high)]
    return GroupDifference(
        *names,
        *counts.tolist(),
        *(means if linear else np.exp(means)).tolist(),
        *shown,  # type: ignore[call-arg]
        "mV" if linear else "%",
        "higher" if low > 0 else "lower" if high < 0 else "not shown",
    )
