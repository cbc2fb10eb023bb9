"""Which stimulus and template belong to each response of an NWB file."""

import re
from collections import Counter
from typing import Any, NamedTuple


class Part(NamedTuple):
    """A patch-clamp series, and the rows of it that belong to one sweep."""

    stored: Any
    rows: slice = slice(None)

    def extent(self) -> tuple[float, float]:
        """Its start and end, in seconds of the session."""
        first, stop, _ = self.rows.indices(len(self.stored.data))
        if not self.stored.rate:
            return float(self.stored.timestamps[first]), float(self.stored.timestamps[stop - 1])
        start, rate = float(self.stored.starting_time or 0), float(self.stored.rate)
        return start + first / rate, start + stop / rate


class StoredSweep(NamedTuple):
    response: Part
    stimulus: Part | None
    template: Part | None


def stored_sweeps(content: Any, patch_clamp_series: Any) -> list[StoredSweep]:
    responses, stimuli, templates = (
        sorted((one for one in group.values() if isinstance(one, patch_clamp_series)), key=_order)
        for group in (content.acquisition, content.stimulus, content.stimulus_template)
    )
    sweeps = _listed(content.intracellular_recordings) or _matched(responses, stimuli)
    return [
        sweep if sweep.template else sweep._replace(template=_template(sweep, templates))
        for sweep in sweeps
    ]


def _listed(table: Any) -> list[StoredSweep]:
    """The rows of the intracellular recordings table, which newer files have."""
    if table is None:
        return []

    def parts(category: str, column: str) -> list[Part | None]:
        if column not in table.category_tables[category].colnames:
            return [None] * len(table)
        return [
            Part(stored, slice(first, first + count)) if stored is not None and first >= 0 else None
            for first, count, stored in table.category_tables[category][column].data[:]
        ]

    columns = parts("stimuli", "stimulus"), parts("stimuli", "stimulus_template")
    rows = zip(parts("responses", "response"), *columns, strict=True)
    return [StoredSweep(response, *driven) for response, *driven in rows if response]


def _matched(responses: list[Any], stimuli: list[Any]) -> list[StoredSweep]:
    """By electrode and sweep number; without numbers, in order or else by overlap in time."""

    def keyed(group: list[Any]) -> dict[tuple[Any, ...], Part]:
        seen: Counter[tuple[str, Any]] = Counter()
        found = {}
        for each in group:
            seen[key := (each.electrode.name, each.sweep_number)] += 1
            found[*key, seen[key]] = Part(each)
        return found

    def simultaneous(response: Part) -> Part | None:
        start, end = response.extent()
        found = [
            part
            for (electrode, *_), part in offered.items()
            if electrode == response.stored.electrode.name
            and min(end, part.extent()[1]) - max(start, part.extent()[0]) > 1e-6
        ]
        return found[0] if len(found) == 1 else None

    offered, is_complete = keyed(stimuli), len(stimuli) == len(responses)
    return [
        StoredSweep(
            part,
            offered.get(key) if is_complete or key[1] is not None else simultaneous(part),
            None,
        )
        for key, part in keyed(responses).items()
    ]


def _template(sweep: StoredSweep, templates: list[Any]) -> Part | None:
    """The one template with the response's number, or else with its protocol."""
    response = sweep.response.stored
    if response.neurodata_type == "IZeroClampSeries":
        return None
    offered = [
        each
        for each in templates
        if each.electrode.name == response.electrode.name and each.unit != response.unit
    ]
    numbered = [one for one in offered if one.sweep_number is not None]
    found = [one for one in numbered if one.sweep_number == response.sweep_number] or [
        one
        for one in offered
        if one not in numbered
        and response.stimulus_description in (one.stimulus_description, one.name)
    ]
    return Part(found[0]) if len(found) == 1 else None


def _order(stored: Any) -> tuple[int, float, str]:
    padded = re.sub(r"\d+", lambda digits: digits[0].zfill(12), stored.name)
    return int(stored.sweep_number or 0), float(stored.starting_time or 0), padded
