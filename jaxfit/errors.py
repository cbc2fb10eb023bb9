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
    """Import an optional dependency, or say whether it is missing or broken, and what to run."""
    package, command = module.partition(".")[0], f'".[{extra}]"'
    try:
        return importlib.import_module(module)
    # A package that does not suit the installed JAX or NumPy can fail with any error.
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            trouble = f"from the {extra!r} extra"
        else:
            trouble = f"which is installed but fails to load ({type(error).__name__}: {error})"
            command = f"--upgrade --upgrade-strategy eager {command}"
        raise InputError(
            f"{purpose} needs the package {package!r}, {trouble}. "
            f"In the jaxfit source folder, run: pip install {command}"
        ) from error
