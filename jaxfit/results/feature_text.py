"""The cell's measures and features beside the model's, in words and as a table."""

from collections.abc import Mapping
from typing import Any

Scores = Mapping[str, Any]

MEASURE_NAMES = {
    "count": "spike count",
    "level": "voltage level",
    "rest": "rest",
    "threshold": "spike threshold",
    "peak": "spike peak",
    "trough": "spike trough",
    "width": "spike width",
}
# Each feature's name, unit and format. A unit in braces depends on that of the current.
_FEATURES = {
    "count": ("Spike count", "", "d"),
    "level": ("Voltage level", "mV", ".1f"),
    "rest": ("Rest", "mV", ".1f"),
    "threshold": ("Spike threshold", "mV", ".1f"),
    "peak": ("Spike peak", "mV", ".1f"),
    "trough": ("Spike trough", "mV", ".1f"),
    "width": ("Spike width", "ms", ".2f"),
    "spontaneous_rate": ("Firing at rest", "Hz", ".1f"),
    "rheobase": ("Rheobase", "{current}", ""),
    "input_resistance": ("Input resistance", "{resistance}", ""),
    "sag": ("Sag", "mV", ".1f"),
    "sag_ratio": ("Sag ratio", "", ".2f"),
    "latency": ("Latency", "ms", ".1f"),
    "adaptation": ("Adaptation index", "", ".3f"),
    "fi_slope": ("f-I slope", "{gain}", ""),
    "max_rate": ("Highest rate", "Hz", ".1f"),
}
_UNITS = {
    "nA": {"current": "pA", "resistance": "MΩ", "gain": "Hz/nA"},
    "uA/cm2": {"current": "µA/cm²", "resistance": "kΩ·cm²", "gain": "Hz·cm²/µA"},
}
# The key of the current at which a feature was measured.
_MEASURED_AT = {
    "rest": "holding_current",
    "sag": "sag_step",
    "latency": "train_step",
    "adaptation": "train_step",
}
UNKNOWN = "–"


def feature_rows(scores: Scores) -> list[tuple[str, ...]]:
    """Headings, then whatever either trace gives; nothing for scores that have no features."""
    features, measures = scores.get("features"), scores.get("measures", {})
    if not features:
        return []
    unit, rows = features["current_unit"], []
    for name in _FEATURES:
        measure = measures.get(name)
        values = [
            measure[source] if measure else features[source].get(name)
            for source in ("recorded", "predicted")
        ]
        if values == [None, None] or (name == "spontaneous_rate" and not any(values)):
            continue
        label = feature_label(name, unit, features.get(_MEASURED_AT.get(name)))
        judged = ("", "", "")
        if measure:
            judged = (*_error_and_limit(name, measure), "within" if measure["within"] else "misses")
        rows.append((label, *(feature_value(name, value, unit) for value in values), *judged))
    table = [("Feature", "Cell", "Model", "Off by", "Limit", ""), *rows] if rows else []
    return table if measures else [row[:3] for row in table]


def feature_label(name: str, current_unit: str, at: float | None = None) -> str:
    """With its unit, and the current `at` which it was measured."""
    label, unit, _ = _FEATURES[name]
    units = _UNITS[current_unit]
    # A measured current is never exactly zero.
    if at is not None and abs(at) >= 1e-3:
        label += f" at {_current(at, current_unit)} {units['current']}"
    return f"{label} ({unit.format(**units)})" if unit else label


def feature_value(name: str, value: Any, current_unit: str) -> str:
    if value is None:
        return UNKNOWN
    if name == "rheobase":
        low = _current(value["low"], current_unit)
        if value["high"] is None:
            return f"over {low}"
        return f"{low} to {_current(value['high'], current_unit)}"
    style = _FEATURES[name][2]
    return format(value, style if style == "d" else f"z{style}") if style else _three_digits(value)


def miss_in_words(name: str, measure: Mapping[str, Any]) -> str:
    """As in "spike peak 5.2 mV for the cell's 30.6 (off by 25.4 mV, limit 5 mV)"."""
    _, unit, style = _FEATURES[name]
    model, cell = (format(measure[source], style) for source in ("predicted", "recorded"))
    error, limit = _error_and_limit(name, measure)
    figure = f"{model} {unit}".rstrip() + " on average" * (name == "level")
    how = {"count": " summed over sweeps", "level": " RMS"}.get(name, "")
    return (
        f"{MEASURE_NAMES[name]} {figure} for the cell's {cell} (off by {error}{how}, limit {limit})"
    )


def _error_and_limit(name: str, measure: Mapping[str, Any]) -> tuple[str, str]:
    error, limit = measure["error"], measure["limit"]
    if name == "count":
        return str(error), str(limit)
    scale, unit, decimals = (100, "%", 0) if name == "width" else (1, " mV", 1)
    error, limit = scale * error, scale * limit
    # A near miss must not read as equal to its limit.
    while not measure["within"] and round(error, decimals) <= limit and decimals < 4:
        decimals += 1
    return f"{error:.{decimals}f}{unit}", f"{limit:g}{unit}"


def _current(value: float, unit: str) -> str:
    return _three_digits(1e3 * value if unit == "nA" else value)


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
