"""Reading the files of an import, and saying where in them something is."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from jaxfit.errors import InputError

MAX_FILES = 200
_told: ContextVar[set[str] | None] = ContextVar("told", default=None)


class PlacedError(InputError):
    """It already names its file and line."""


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"There is no file {path}; check the path.")
        if path.stat().st_size > megabytes * 1_000_000:
            raise InputError(f"{path} is over {megabytes} MB, the limit for its kind; shorten it.")
        return path.read_bytes()
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Check the path.") from None


def included(name: str, chain: Sequence[Path], count: int) -> Path:
    """The file that the last of `chain` includes by `name`, after `count` others."""
    if "://" in name or "\0" in name:
        raise InputError(f"The include of {name!r} is not a file. Save it, and include it by path.")
    path = chain[-1].parent / name.replace("\\", "/")
    if not path.exists():
        raise InputError(f"The included file {path} is missing; put it there.")
    if any(path.samefile(one) for one in chain):
        loop = " -> ".join(one.name for one in (*chain, path))
        raise InputError(f"The includes form a loop: {loop}. Remove one of them.")
    if count >= MAX_FILES:
        raise InputError(f"Over {MAX_FILES} files are included; include only those of one cell.")
    return path


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put `place` in front of an error that has none. It is spelled only if it is needed."""
    try:
        yield
    except PlacedError:
        raise
    except InputError as error:
        raise PlacedError(f"{place}: {error}") from None
    except RecursionError:
        raise PlacedError(
            f"{place}: This is nested too deeply, or in a loop; simplify it."
        ) from None


def tell(message: str) -> None:
    """Say where the model departs from its files."""
    told = _told.get()
    if told is None or message not in told:
        logging.getLogger(__name__).warning(message)
    if told is not None:
        told.add(message)


@contextmanager
def telling_once() -> Iterator[None]:
    """A channel is read again for each compartment that has it."""
    token = _told.set(set())
    try:
        yield
    finally:
        _told.reset(token)
