"""What a file's name says of its place in a family: "X_IDrest_ch1_326.ibw", "cell3_19v.dat"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

# "ch1" is one word, and so is "Step2" unless its number is the name's last.
_CHANNEL = r"(?:ch(?:an(?:nel)?)?|adc?|dac?)[ _-]?\d+"
_WORD = re.compile(rf"(?<![^\W\d_]){_CHANNEL}|[^\W\d_]+|(?:(?<=[_ =])-)?\d+(?:\.\d+)?", re.I)
_QUANTITIES = {
    "voltage": r"v|vm|vmon|volts?|voltage",
    "current": r"i|im|imon|current",
    None: r"stim|stimulus|cmd|command|resp|response",
}
_COUNTERS = r"sweep|sw|trace|trial|episode|run|rep|no|pa|na|mv"


@dataclass(frozen=True)
class FileName:
    # The words that differ between the channels of one sweep, and what they say it measures.
    channel: str
    quantity: str | None
    protocol: tuple[str, ...]
    numbers: tuple[float, ...]

    @property
    def sweep_number(self) -> int | None:
        last = self.numbers[-1] if self.numbers else -1.0
        return int(last) if last >= 0 and last.is_integer() else None


def parse_name(path: Path, channel_words: frozenset[tuple[int, str]] = frozenset()) -> FileName:
    """`channel_words` are further words, by their places, that are known to name a channel."""
    matches = list(_WORD.finditer(path.stem))
    last_number = max((i for i, word in enumerate(matches) if _is_number(word[0])), default=-1)
    channel, protocol, numbers, quantity = [], [""], [], None
    for place, match in enumerate(matches):
        word = match[0]
        named = [kind for kind, pattern in _QUANTITIES.items() if re.fullmatch(pattern, word, re.I)]
        if named or re.fullmatch(_CHANNEL, word, re.I) or (place, word) in channel_words:
            channel.append(word)
            quantity = named[0] if named else quantity
        elif not _is_number(word):
            protocol += [] if re.fullmatch(_COUNTERS, word, re.I) else [word]
        elif (
            place < last_number
            and protocol[-1]
            and path.stem[: match.start()].endswith(protocol[-1])
        ):
            protocol[-1] += word
        else:
            numbers.append(float(word))
    return FileName(" ".join(channel), quantity, tuple(protocol[1:]), tuple(numbers))


def telling_words(quantities: Mapping[Path, str | None]) -> frozenset[tuple[int, str]]:
    """The words that differ exactly as the files' quantities do, as in "soma_3" and "inj_3"."""
    shared: dict[str | None, set[tuple[int, str]]] = {}
    for path, quantity in quantities.items():
        words = set(enumerate(_WORD.findall(path.stem)))
        shared[quantity] = shared.get(quantity, words) & words
    if not {"voltage", "current"} <= shared.keys():
        return frozenset()
    voltage, current = dict(shared["voltage"]), dict(shared["current"])
    places = [
        place for place in voltage.keys() & current.keys() if voltage[place] != current[place]
    ]
    return frozenset((place, words[place]) for place in places for words in (voltage, current))


def are_channels_apart(paths: list[Path]) -> bool:
    """Whether some of the names are those of one sweep's channels."""
    names = set(map(parse_name, paths))
    return len({(name.protocol, name.numbers) for name in names}) < len(names)


def _is_number(word: str) -> bool:
    return word.lstrip("-")[0].isdigit()
