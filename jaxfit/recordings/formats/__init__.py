"""One reader per format. A new one is a module with a `read` function and a line in `FORMATS`."""

import importlib
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Series
from jaxfit.recordings.decoding import decode_head, is_text
from jaxfit.recordings.formats import folders, objects
from jaxfit.recordings.limits import check_file, check_sweeps
from jaxfit.recordings.options import Options


@dataclass(frozen=True)
class Format:
    name: str
    # "module.function", taking a path and the options and returning a list of series.
    reader: str
    # A pattern that the file's first bytes match.
    signature: bytes
    suffixes: tuple[str, ...] = ()


FORMATS = (
    Format("ABF", "abf.read", rb"ABF[ 2]", (".abf",)),
    Format("NWB", "nwb.read", rb"\x89HDF", (".nwb",)),
    Format("MATLAB v7.3", "matlab.read_hdf5", rb"MATLAB 7\.3 MAT-file"),
    Format(
        "MATLAB", "matlab.read", rb"MATLAB 5\.0 MAT-file|.{124}(\x00\x01IM|\x01\x00MI)", (".mat",)
    ),
    Format("NumPy", "numpy_files.read_npy", rb"\x93NUMPY", (".npy",)),
    Format(
        "NumPy archive", "numpy_files.read_npz", rb"PK\x03\x04.{26}[^\0]{1,200}\.npy", (".npz",)
    ),
    Format("Excel", "excel.read", rb"PK\x03\x04.*(xl/|\[Content_Types\]|docProps/)", (".xlsx",)),
    Format("HEKA", "heka.read", rb"DAT[12A]\0\0\0\0"),
    Format("AxoGraph", "neo_files.read_axograph", rb"(axgx|AxGr)\0", (".axgx", ".axgd")),
    Format("WinWCP", "neo_files.read_winwcp", rb"VER=\d[^\0]*\nNC=", (".wcp",)),
    Format("Spike2", "neo_files.read_spike2", rb"..\(C\) CED 87", (".smr",)),
    Format("Igor", "igor.read", rb"[\2\3\5]\0(?!\0{6})|\0[\2\3\5]", (".ibw",)),
)
_SUFFIXES = {".csv", ".tsv", ".txt", ".asc", ".dat", ".atf", ".pxp"}.union(
    *(each.suffixes for each in FORMATS)
)
_TEXT = Format("text", "text.read", b"")
_ATF = Format("ATF", "text.read_atf", b"")
_PACKED_IGOR = Format("Igor", "igor.read_packed", b"")
_UNSUPPORTED = (
    (rb"S64[^\0]*\0", "a 64-bit Spike2 file (.smrx). Export it from Spike2 as .smr or text"),
    (rb"\xd0\xcf\x11\xe0", "an old Excel (.xls) or Office file. Save it as xlsx or CSV"),
    (rb"\x1f\x8b|PK\x03\x04|BZh|\xfd7zXZ|7z\xbc\xaf", "a compressed archive. Unpack it first"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data. Fetch it with git lfs pull"),
    (rb"(?i)\s*<(!doctype|html|\?xml)", "a web page or XML. Download the data file itself"),
    (rb"%PDF|\x89PNG|\xff\xd8\xff|GIF8", "a picture or document. Give the recording itself"),
)


def load(source: Any, options: Options) -> list[Series]:
    """Every series in a file, a folder or a Python object."""
    if not isinstance(source, str | os.PathLike):
        return _with_signals(objects.read(source, options))
    if os.path.isdir(source):
        return folders.read(recordings_in(Path(source)), options, load)
    return _with_signals(_load_file(Path(source), options))


def entries(folder: Path) -> list[Path]:
    """What a folder holds, apart from hidden and lock files."""
    try:
        return sorted(one for one in folder.iterdir() if not one.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}. Check access.") from None


def is_recording(path: Path) -> bool:
    """By its name alone, since a folder holds other files too."""
    is_notes = path.stem.lower() in ("readme", "license", "notes", "manifest")
    return path.suffix.lower() in _SUFFIXES and not is_notes and path.is_file()


def recordings_in(folder: Path) -> list[Path]:
    return list(filter(is_recording, entries(folder)))


def _with_signals(found: list[Series]) -> list[Series]:
    for series in found:
        series.channels = [
            channel
            for channel in series.channels
            if any(len(trace.values) for trace in channel.traces)
        ]
        check_sweeps(max((len(channel.traces) for channel in series.channels), default=0))
    found = [series for series in found if series.channels]
    if not found:
        raise InputError("It holds no sampled signals. Check that this is the right file.")
    return found


def identify(path: Path) -> Format:
    """The format of a file, by its content. The suffix only words the error."""
    check_file(path)
    with path.open("rb") as file:
        head = file.read(4096)
    # A packed experiment is a bare list of records, with no signature.
    if path.suffix.lower() == ".pxp" and not is_text(head):
        return _PACKED_IGOR
    for candidate in FORMATS:
        if re.match(candidate.signature, head, re.DOTALL):
            return candidate
    for signature, advice in _UNSUPPORTED:
        if re.match(signature, head):
            raise InputError(f"It is {advice}.")
    named = next((each for each in FORMATS if path.suffix.lower() in each.suffixes), None)
    if is_text(head) and (named is None or re.search(r"\d\s*[\r\n]", decode_head(head))):
        return _ATF if re.match(r"ATF\s", decode_head(head)) else _TEXT
    if named:
        raise InputError(
            f"It is named like a file in {named.name} format, but its content is not that. "
            "Save or copy it again."
        )
    known = ", ".join(each.name for each in FORMATS)
    raise InputError(f"It is neither text nor in a known format ({known}). Export it as CSV.")


def _load_file(path: Path, options: Options) -> list[Series]:
    file_format = identify(path)
    module, function = file_format.reader.split(".")
    reader = getattr(importlib.import_module(f"{__name__}.{module}"), function)
    # The libraries meet a damaged file with whatever exception their parser happens to hit.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return reader(path, options)
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"Cannot read it as {file_format.name}: it is truncated, damaged or an unsupported "
            f"variant ({detail}). Copy it again, or export it as CSV."
        ) from error
