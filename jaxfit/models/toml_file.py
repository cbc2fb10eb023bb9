"""Models as TOML files."""

import logging
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from jaxfit._files import PathLike, write_text
from jaxfit.errors import InputError
from jaxfit.models.description import Table, from_table, to_table
from jaxfit.models.neuron import Neuron
from jaxfit.recordings.decoding import decode_file

MAX_BYTES = 1_000_000


def read_model(path: PathLike, complete: Callable[[Table], Table] = dict) -> Neuron:
    """`complete` fills in the parts that the file takes from others."""
    path = Path(path)
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, too large for a model; give a TOML model file.")
    decoded = decode_file(path)
    try:
        model = parse_model(decoded.text, path.stem, complete)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if doubt := decoded.doubt(name for name in (model.name, *model.values) if name != path.stem):
        logging.getLogger(__name__).warning(f"{path}: {doubt}")
    return model


def parse_model(
    text: str, default_name: str = "model", complete: Callable[[Table], Table] = dict
) -> Neuron:
    # Pasting from a paper or a word processor brings these in; TOML has no use for them.
    plain = text.translate(str.maketrans({"−": "-", "\u00a0": " ", "\x1a": None}))
    try:
        table = tomllib.loads(plain)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"This is not valid TOML: {error}. Correct that line; "
            "`jaxfit models rvlm --toml` prints an example."
        ) from None
    return from_table(complete(table), default_name)


def model_text(model: Neuron) -> str:
    """TOML with one line for each parameter, so that it is easy to edit."""
    return "\n".join(_lines(to_table(model), ())).strip() + "\n"


def save_model(model: Neuron, path: PathLike) -> None:
    """Write a model as TOML, with its values and bounds."""
    write_text(path, model_text(model))


def _lines(table: dict[str, Any], path: tuple[str, ...]) -> list[str]:
    nested = {
        key: one for key, one in table.items() if isinstance(one, dict) and "value" not in one
    }
    lines = [f"{_key(key)} = {_inline(one)}" for key, one in table.items() if key not in nested]
    if lines and path:
        lines = ["", f"[{'.'.join(path)}]", *lines]
    return lines + [line for key, one in nested.items() for line in _lines(one, (*path, key))]


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key(key)} = {_inline(one)}" for key, one in value.items()) + " }"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()
