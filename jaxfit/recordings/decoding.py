"""The one place where bytes become text."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxfit._files import PathLike
from jaxfit.errors import InputError
from jaxfit.recordings.limits import check_file

_HEAD_BYTES = 65536
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# The micro sign is the one character outside ASCII that changes what a number means, and a
# statistical guess from a few bytes gets it wrong. Code pages are told by how they write it.
_MICRO_SIGNS = (
    (b"\x83\xca", "cp932"),
    (b"\xa6\xcc", "gb18030"),
    (b"\xa5\xec", "cp949"),
    (b"\xb5", "cp1252"),
    (b"\xe6", "cp850"),
)


class Decoded(NamedTuple):
    text: str
    # The legacy code page that was guessed; None for Unicode, which needs no guess.
    code_page: str | None

    def doubt(self, names: Iterable[str]) -> str | None:
        """A warning, if any of these names from the text depends on the guess."""
        # The micro sign is what the guess goes by.
        unsure = [name for name in names if not re.sub("[µμ]", "", name).isascii()]
        if not (self.code_page and unsure):
            return None
        return (
            f"It is not Unicode, so its code page was guessed ({self.code_page}), which gives the "
            f"name {unsure[0]!r}. If that is wrong, save it as UTF-8."
        )


def read_text(path: PathLike) -> str:
    """A text file's content, with "\\n" line ends and no byte-order mark."""
    return decode_file(path).text


def decode_file(path: PathLike) -> Decoded:
    check_file(Path(path))
    data = Path(path).read_bytes()
    if not is_text(data):
        raise InputError(f"{path} is not a text file. Check the path, or save it as plain text.")
    try:
        text, code_page = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} ends or breaks in the middle of a {error.encoding} character, so it is "
            "probably truncated. Save or copy it again."
        ) from error
    del data
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    # Copied from a page, with the marks of its code block.
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*$", "", text)
    # Files joined end to end carry a mark each, and DOS ends a file with Ctrl-Z.
    return Decoded(text.replace("\ufeff", "").removesuffix("\x1a"), code_page)


def is_text(data: bytes) -> bool:
    """Whether a file that begins with `data` is text in some encoding."""
    return not _CONTROL.search(decode_head(data))


def decode_head(data: bytes) -> str:
    """The beginning of a file, decoded well enough to recognise its format."""
    head = data[:_HEAD_BYTES]
    return head.decode(_wide_encoding(head) or "utf-8-sig", errors="replace")


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII UTF-16 shows itself by a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(data: bytes) -> Decoded:
    if encoding := _wide_encoding(data[:_HEAD_BYTES]):
        return Decoded(data.decode(encoding), None)
    try:
        return Decoded(data.decode("utf-8"), None)
    except UnicodeDecodeError:
        data = data.removeprefix(codecs.BOM_UTF8)
        # UTF-8 with a stray byte: no code page gives more of its sequences than it breaks.
        text = data.decode("utf-8", errors="replace")
        broken = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", errors="ignore")) > 3 * broken:
            return Decoded(text, "utf-8, with a stray byte")
        code_page = _code_page(data[:_HEAD_BYTES])
        return Decoded(data.decode(code_page, errors="replace"), code_page)


def _code_page(head: bytes) -> str:
    for micro, encoding in _MICRO_SIGNS:
        if re.search(rb"(?<![A-Za-z\x80-\xff])" + micro + rb"[AVSFMsm](?![a-z])", head):
            return encoding
    # Western text has its accented letters one or two at a time; other scripts come in runs.
    lines = [line for line in head.splitlines() if re.search(rb"[\x80-\xff]{3}", line)]
    if not lines:
        return "cp1252"
    from charset_normalizer import from_bytes

    guess = from_bytes(b"\n".join(lines), cp_exclusion=["utf_16_le", "utf_16_be"]).best()
    ascii_text = "0123456789,;.-\t\n"
    if guess and ascii_text.encode().decode(guess.encoding, errors="replace") == ascii_text:
        return guess.encoding
    return "cp1252"
