"""An NMODL file as the syntax tree that NEURON's own parser makes of it."""

import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxfit.errors import InputError, import_extra
from jaxfit.importing.files import PlacedError, at, included, read_bytes

_MEGABYTES = 1
MAX_CODE = 50_000
_REMARK = re.compile(
    r"\bCOMMENT\b.*?(\bENDCOMMENT\b|\Z)|(\bTITLE\b|\bREPRESENTS\b|[:?])[^\n]*", re.S
)
_INCLUDE = re.compile(r'\bINCLUDE\s*"([^"]*)"')


class _Line(NamedTuple):
    path: Path
    number: int
    code: str

    def __str__(self) -> str:
        return f"{self.path}, line {self.number}"


class Source:
    """The `blocks` of a file and of those that it includes."""

    def __init__(self, path: Path):
        self.path, self._library = path, _library()
        self._lines = list(_lines([path], itertools.count()))
        self._bare = ["".join(line.code.split()) for line in self._lines]
        if sum(map(len, self._bare)) > MAX_CODE:
            raise InputError(f"{path} has over {MAX_CODE:,} characters of code; split it.")
        try:
            text = "\n".join(line.code for line in self._lines) + "\n"
            self._tree = self._library.NmodlDriver().parse_string(text)
        except (RuntimeError, ValueError, IndexError) as error:
            found = re.search(r"Error : (.*?) \[Location : (\d+)", str(error), re.S)
            where = self._lines[min(int(found[2]), len(self._lines)) - 1] if found else path
            problem = found[1].partition(", expecting")[0] if found else str(error)[:200]
            raise PlacedError(
                f"{where}: This is not valid NMODL ({problem}); correct it."
            ) from None
        self.blocks = self._tree.blocks

    def text(self, node: Any) -> str:
        """The first line of a node, as the library prints it."""
        return str(self._library.to_nmodl(node)).strip().partition("\n")[0].rstrip(" {")

    def place(self, node: Any) -> "_Place":
        return _Place(self, node)

    def line_of(self, node: Any) -> str:
        # The library does not pass its tokens' positions to Python, so the text is looked up.
        code, wanted = "".join(self._bare).lower(), "".join(self.text(node).split()).lower()
        start = next(
            (code.find(w) for n in range(len(wanted), 0, -1) if (w := wanted[:n]) in code), 0
        )
        ends = itertools.accumulate(map(len, self._bare))
        return next(str(line) for line, end in zip(self._lines, ends, strict=True) if end > start)

    def unsupported(self, node: Any) -> InputError:
        return PlacedError(
            f"{self.line_of(node)}: `{self.text(node)[:60]}` is not supported. Remove it, or write "
            "the mechanism as gates or a kinetic scheme of one density of current."
        )


class _Place(NamedTuple):
    source: Source
    node: Any

    def __str__(self) -> str:
        return self.source.line_of(self.node)


def kind(node: Any) -> str:
    return str(node.get_node_type_name())


def name_of(node: Any) -> str:
    return str(node.get_node_name())


def _library() -> ModuleType:
    # Without a display, NEURON complains as it loads unless it is told to do without.
    is_told = "NEURON_MODULE_OPTIONS" in os.environ or "DISPLAY" in os.environ
    if not is_told:
        os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    try:
        return import_extra("neuron.nmodl.dsl", "import", "Reading NMODL")
    finally:
        if not is_told:
            del os.environ["NEURON_MODULE_OPTIONS"]


def _lines(chain: list[Path], count: Iterator[int]) -> Iterator[_Line]:
    """The code without its remarks. The parser is never left to open a file itself."""
    raw = read_bytes(chain[-1], _MEGABYTES)
    is_wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = raw.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    text = re.sub(r"\r\n?", "\n", text).replace("\x1a", "").replace("\u00a0", " ")
    text = _REMARK.sub(lambda remark: "\n" * remark[0].count("\n"), text)
    for number, code in enumerate(text.split("\n"), 1):
        line = _Line(chain[-1], number, _INCLUDE.sub("", code))
        with at(line):
            if re.search(r"\bVERBATIM\b", code):
                raise InputError(
                    "VERBATIM holds C code, which is never run. Remove the block; if it only "
                    "returns 0, nothing is lost."
                )
            if odd := re.search(r"[^\t\f -~]|\bINCLUDE\b", line.code):
                raise InputError(f"This is not valid NMODL; remove or correct {odd[0]!r}.")
            for name in _INCLUDE.findall(code):
                yield from _lines([*chain, included(name, chain, next(count))], count)
        yield line
