"""What a column's heading says: "Time (s)", "Vm [mV]", "I_pA", "soma_voltage_mV"."""

import re
import unicodedata
from dataclasses import dataclass

from jaxfit.recordings.options import NUMBER
from jaxfit.recordings.units import find_unit

_NAMES = {
    "time": r"t|times?|timestamps?|zeit|temps|tiempo",
    "voltage": r"v|v_?m(em|on)?|v(cmd|com|hold|soma)|volt(age)?s?|potential",
    "current": r"i|i_?m(em|on)?|i(inj|app|ext|stim|cmd|com)|currents?",
    "calcium": r"calcium",
}
# Columns that describe the recording and are not signals.
_ROLES = {
    "sweep": r"(sweep|episode|trial)s?( (number|no|num|id|index))?",
    "mask": r"mask",
    "holding": r"holding",
    "junction_potential": r"junction potential",
    "voltage_clamp": r"voltage clamp",
}
_BRACKETS = re.compile(r"[(\[{<]\s*(?:in )?([^()\[\]{}<>]*?)\s*[)\]}>]")
# A word, or a whole ratio such as uA/cm2, pA/pF or mV/ms. But "t/ms" is a name and its unit.
_WORD = re.compile(
    r"(?<![^\W\d_])(?:[fpnuμm]?A|[mu]V)\s*"
    r"(?:(?:/|_per_)\s*(?:[^\W\d_]+\^?2|[pnuμ]F|m?s)|[_*·.]?c?m\^?-?2)(?![^\W_])|[^\W\d_]+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Label:
    name: str = ""
    unit: str = ""
    # "time", "voltage", "current", "calcium", or one of the describing roles.
    kind: str | None = None
    # A heading such as "-80" or "50 pA" is the level of that column's step.
    level: str | None = None

    @property
    def stem(self) -> str:
        """The name without its numbering, which the sweeps of one channel share."""
        return re.sub(rf"{NUMBER}|[\W_]", "", self.name).casefold()


def parse_label(heading: str, unit: str = "") -> Label:
    """Read a heading, and the entry of a units row beneath it where there is one."""
    text = " ".join(unicodedata.normalize("NFKC", heading).replace("−", "-").split()).strip("\"' ")
    # Splitting a name into words also splits its unit: "Voltage M V".
    text = re.sub(r"(?i)(?<=\w )([mnpu]) (?=[AV]$|A/)", r"\1", text)
    level = re.fullmatch(rf"({NUMBER})\s*(\S*)", re.sub(r"(?<=\d),(?=\d)", ".", text))
    if level and (not level[2] or find_unit(level[2])):
        below = find_unit(unit)
        return Label("", unit, below.quantity if below else None, level[1] + level[2])
    name, written = _split_unit(text)
    written = unit or written
    words = " ".join(re.findall(r"[^\W_]+", name)).lower()
    for role, pattern in _ROLES.items():
        is_signal = role in ("sweep", "mask", "voltage_clamp") and find_unit(written)
        if re.fullmatch(pattern, words) and not is_signal:
            return Label(name, written, role)
    known = find_unit(written)
    return Label(name, written, known.quantity if known else _named_quantity(name))


def _named_quantity(name: str) -> str | None:
    words = re.findall(r"[^\W\d_]+", name.lower())
    for quantity, pattern in _NAMES.items():
        # A single letter names a quantity only where it leads the heading.
        if any(re.fullmatch(pattern, w) for i, w in enumerate(words) if len(w) > 1 or i == 0):
            return quantity
    return None


def _split_unit(text: str) -> tuple[str, str]:
    brackets = list(_BRACKETS.finditer(text))
    for match in reversed(brackets):
        if find_unit(match[1]):
            return _without(text, match), match[1]
    for match in reversed(list(_WORD.finditer(text))):
        unit, name = find_unit(match[0]), _without(text, match)
        if unit is None and not match[0].isalpha():
            return name, match[0]
        follows_number = re.search(r"\d ?$", text[: match.start()])
        # "Na" is sodium, "min" a minimum, and the unit of "50 pA" belongs to a level.
        is_word = match[0] == "Na" or (
            match[0].lower() == "min" and _named_quantity(name) != "time"
        )
        if unit is None or follows_number or is_word:
            continue
        if len(match[0]) == 1 and _named_quantity(name) != unit.quantity and text != "s":
            continue
        if _named_quantity(name) == "time" and unit.quantity != "time":
            continue
        return name or text, match[0]
    # "VmV", "timeMs", "IpA"
    joined = re.fullmatch(r"(\w+?)([mnpuμ][AV]|Ms|Sec|Mv|Pa)", text)
    if joined and _named_quantity(joined[1]):
        return joined[1], joined[2]
    if brackets and not re.fullmatch(r"\d*", brackets[-1][1]):
        return _without(text, brackets[-1]), brackets[-1][1]
    return text, ""


def _without(text: str, match: re.Match[str]) -> str:
    before = re.sub(r"( in)?[\s_/,.:(\[-]*$", "", text[: match.start()])
    return (before + text[match.end() :]).strip(" _.)]")
