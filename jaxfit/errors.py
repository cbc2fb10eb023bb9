"""The error for bad input, and helpers that word it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Something the user supplied cannot be used. The message gives the cause and the remedy."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a name that is not among `known`, suggesting the nearest ones."""
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=3, cutoff=0.6)
    if nearest:
        hint = f"Did you mean {' or '.join(repr(by_lower[match]) for match in nearest)}?"
    else:
        hint = f"Choose from: {', '.join(by_lower.values()) or 'none'}."
    return InputError(f"Unknown {kind} {name!r}. {hint}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]!r}, from the {extra!r} extra. "
            f'In the jaxfit source folder, run: pip install ".[{extra}]"'
        ) from error
