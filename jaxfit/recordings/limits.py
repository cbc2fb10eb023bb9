"""How much one file may hold. Readers check before they load.

A file may be 2 GiB and hold 100 million values in 10,000 sweeps or columns, counting all channels.
So may a folder, in up to 10,000 files. A workbook may unpack to 256 MiB. A MATLAB v5 struct or cell
array is measured only once loaded.
"""

import stat
from pathlib import Path

from jaxfit.errors import InputError

MAX_BYTES = 2 * 1024**3
# Over all channels and sweeps, a time column included.
MAX_VALUES = 100_000_000
MAX_SWEEPS = 10_000

_REMEDY = "Export the sweeps or the stretch that you need to a smaller file."


def check_file(path: Path) -> None:
    """Refuse a path that is missing, unreadable, empty or too large."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if path.is_dir() else "a pipe or device"
            raise InputError(f"{path} is {kind}. Give the path of a file.")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    if status.st_size == 0:
        raise InputError(f"{path} is empty. Save or copy it again.")
    if status.st_size > MAX_BYTES:
        raise InputError(
            f"{path} is {status.st_size / 1024**3:.1f} GiB, over the limit of "
            f"{MAX_BYTES / 1024**3:g} GiB. {_REMEDY}"
        )


def check_complete(path: Path, needed: int) -> None:
    if (size := path.stat().st_size) < needed:
        raise InputError(
            f"It is truncated: its header describes {needed:,} bytes, but there are {size:,}. "
            "Copy it again."
        )


def check_values(count: float) -> None:
    if count > MAX_VALUES:
        raise InputError(
            f"It holds about {count:,.0f} values, over the limit of {MAX_VALUES:,}. {_REMEDY}"
        )


def check_sweeps(count: int) -> None:
    if count > MAX_SWEEPS:
        raise InputError(
            f"It holds {count:,} sweeps or columns, over the limit of {MAX_SWEEPS:,}. {_REMEDY}"
        )
