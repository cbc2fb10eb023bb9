"""Names that are safe in a model, in generated code and as files."""

import re
import unicodedata
from collections.abc import Iterable


def identifier(text: str, fallback: str = "cell") -> str:
    """Any text as a name that every language and file system takes."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:64]
    return name if name[:1].isalpha() else f"{fallback}_{name}".rstrip("_")


class Names:
    """Hands out identifiers, none twice. Case does not tell them apart, as in some file systems."""

    def __init__(self, taken: Iterable[str] = ()):
        self._taken = {name.lower() for name in taken}

    def new(self, wanted: str) -> str:
        name = base = identifier(wanted, "x")
        count = 1
        while name.lower() in self._taken:
            count += 1
            name = f"{base}_{count}"
        self._taken.add(name.lower())
        return name
