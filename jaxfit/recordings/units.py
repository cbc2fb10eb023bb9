"""Units as people write them, and their size in jaxfit's own."""

import re
import unicodedata
from dataclasses import dataclass

from jaxfit.errors import InputError


@dataclass(frozen=True)
class Unit:
    symbol: str
    quantity: str
    # One of this unit, in `base`.
    factor: float
    base: str


def _family(quantity: str, base: str, factors: dict[str, float]) -> list[Unit]:
    return [Unit(symbol, quantity, factor, base) for symbol, factor in factors.items()]


_UNITS = [
    *_family("time", "ms", {"us": 1e-3, "ms": 1, "s": 1e3, "min": 6e4}),
    *_family("voltage", "mV", {"uV": 1e-3, "mV": 1, "V": 1e3}),
    *_family("current", "nA", {"fA": 1e-6, "pA": 1e-3, "nA": 1, "uA": 1e3, "mA": 1e6, "A": 1e9}),
    *_family("current", "uA/cm2", {"nA/cm2": 1e-3, "uA/cm2": 1, "mA/cm2": 1e3, "A/m2": 100}),
    *_family("calcium", "uM", {"nM": 1e-3, "uM": 1, "mM": 1e3}),
]
# Case carries no information: no cell is recorded in megavolts or petaamperes.
_BY_SPELLING = {unit.symbol.lower(): unit for unit in _UNITS}
_WORDS = (
    ("^milli", "m"),
    ("^micro", "u"),
    ("^nano", "n"),
    ("^pico", "p"),
    ("^femto", "f"),
    ("volts?$", "v"),
    ("amp(ere)?s?(?=$|/)", "a"),
    ("sec(ond)?s?$", "s"),
    ("^minutes?$", "min"),
    (r"[·*.]?(c?m)-2$", r"/\1-2"),
    (r"(?<=m)-2$", "2"),
    ("_?per_?|_(?=c?m2)", "/"),
)


def find_unit(text: str | None) -> Unit | None:
    """The unit that `text` spells, as in "mV", "µA/cm²" or "seconds", if it spells one."""
    spelling = unicodedata.normalize("NFKC", text or "").replace("μ", "u").replace("−", "-")
    spelling = re.sub(r"[\s^\0]|\*\*", "", spelling).lower()
    for pattern, replacement in _WORDS:
        spelling = re.sub(pattern, replacement, spelling)
    return _BY_SPELLING.get(spelling)


def units_of(quantity: str) -> list[Unit]:
    return [unit for unit in _UNITS if unit.quantity == quantity]


def require_unit(text: str, quantity: str) -> Unit:
    unit = find_unit(text)
    if unit is None or unit.quantity != quantity:
        known = ", ".join(unit.symbol for unit in units_of(quantity))
        raise InputError(f"{text!r} is not a unit of {quantity}. Choose from: {known}.")
    return unit


def other_quantity(quantity: str) -> str:
    """What is measured while `quantity` is clamped, and the reverse."""
    return "voltage" if quantity == "current" else "current"
