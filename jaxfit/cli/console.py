"""Talking to the user: messages go to standard error, and results to standard output."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from jaxfit._files import PathLike, strict_json
from jaxfit.errors import InputError

# Markup is off, so that a file or channel named "[bold]" or "Vm [mV]" is shown as it is.
console = Console(stderr=True, markup=False, highlight=False, emoji=False)
stdout = Console(markup=False, highlight=False, emoji=False)

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON to standard output.")]


def plain(text: object, style: str = "") -> Text:
    """Text that no terminal takes for a command, whatever a file put in it."""
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(text)), style)


def say(message: str) -> None:
    console.print(plain(message), soft_wrap=True)


def warn(message: str) -> None:
    console.print(plain("Warning: ", "yellow") + plain(message), soft_wrap=True)


def print_json(data: Any) -> None:
    """Print strict JSON, with null for NaN and infinity."""
    print(strict_json(data))


def guard_output(path: PathLike, overwrite: bool, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse to replace a file or a filled folder unasked, or an input at all."""
    target = Path(path)
    if not os.path.exists(target):
        return
    if any(each and os.path.exists(each) and target.samefile(each) for each in inputs):
        raise InputError(
            f"{target} is also an input, and is never overwritten. Choose another path."
        )
    if not overwrite and not (target.is_dir() and not any(target.iterdir())):
        raise InputError(f"{target} already exists. Choose another path, or add --overwrite.")
