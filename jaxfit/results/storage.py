"""A result on disk: `result.json`, and the arrays that it names in one `.npz` file.

The arrays' file is named after its content and is written first, so a crash at any point leaves
either the old result or the new one.
"""

import dataclasses
import hashlib
import io
import json
import math
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit._files import atomic_path, strict_json, write_text
from jaxfit.errors import InputError
from jaxfit.models.description import from_table, to_table
from jaxfit.models.toml_file import model_text
from jaxfit.recordings import Recording, Sweep

FORMAT_VERSION = 1
INDEX = "result.json"
_ARRAYS_NAME = re.compile(r"arrays-[0-9a-f]{16}\.npz")
_PLAIN = ("status", "method", "message", "scores", "provenance", "details")
_LISTS = ("warnings", "history", "initial_states")


def check_vacant(directory: Path, overwrite: bool) -> None:
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file; give a folder for the result.")
    if (directory / INDEX).exists() and not overwrite:
        raise InputError(
            f"{directory} already holds a result. Choose another folder, or add --overwrite."
        )


def write(result: Any, directory: Path, overwrite: bool) -> Path:
    check_vacant(directory, overwrite)
    arrays = {f"arrays/{name}": np.asarray(array) for name, array in result.arrays.items()}
    if result.covariance is not None:
        arrays["covariance"] = result.covariance
    recordings = [
        _pack(recording, f"recordings/{index}", arrays)
        for index, recording in enumerate(result.recordings)
    ]
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    name = f"arrays-{hashlib.sha256(buffer.getbuffer()).hexdigest()[:16]}.npz"
    index = {
        "format_version": FORMAT_VERSION,
        **{key: getattr(result, key) for key in _PLAIN[:3]},
        "rmse": result.rmse,
        "parameters": {key: dataclasses.asdict(one) for key, one in result.parameters.items()},
        "at_bound": result.at_bound,
        **{key: getattr(result, key) for key in (*_PLAIN[3:], *_LISTS)},
        "model": to_table(result.model),
        "recordings": recordings,
        # Apart from the sweeps, in which earlier releases refuse a key that they do not know.
        "sweep_numbers": [[sweep.number for sweep in one.sweeps] for one in result.recordings],
        "arrays": name,
    }
    with atomic_path(directory / name) as scratch:
        scratch.write_bytes(buffer.getbuffer())
    write_text(directory / INDEX, strict_json(index) + "\n")
    write_text(directory / "model.toml", model_text(result.model))
    for path in directory.iterdir():
        if _ARRAYS_NAME.fullmatch(path.name) and path.name != name:
            path.unlink()
    return directory


def read(directory: Path) -> dict[str, Any]:
    """The fields of the `Result` in a folder."""
    directory = directory.parent if directory.name == INDEX else directory
    index = read_index(directory)
    try:
        if not _ARRAYS_NAME.fullmatch(index["arrays"]):
            raise ValueError("it names no arrays file of its own")
        content = (directory / index["arrays"]).read_bytes()
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        for table, numbers in zip(
            index["recordings"], index.get("sweep_numbers", ()), strict=False
        ):
            for sweep, number in zip(table["sweeps"], numbers, strict=True):
                sweep["number"] = None if number is None else int(number)
        return {
            **{key: index[key] for key in _PLAIN},
            **{key: tuple(index[key]) for key in _LISTS},
            "rmse": math.nan if index["rmse"] is None else index["rmse"],
            "model": from_table(index["model"]),
            "recordings": tuple(_unpack(one, arrays) for one in index["recordings"]),
            "covariance": arrays.get("covariance"),
            "arrays": {
                name.removeprefix("arrays/"): array
                for name, array in arrays.items()
                if name.startswith("arrays/")
            },
        }
    except InputError as error:
        raise InputError(f"{directory}: {error}") from None
    except (
        OSError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise _damaged(directory, error) from None


def read_index(directory: Path) -> dict[str, Any]:
    if not (directory / INDEX).is_file():
        raise InputError(f"{directory} holds no {INDEX}; give the --out folder of a fit.")
    try:
        index = json.loads((directory / INDEX).read_bytes())
        newer = index["format_version"] > FORMAT_VERSION
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise _damaged(directory, error) from None
    if newer:
        raise InputError(
            f"{directory} is in format {index['format_version']}, and this jaxfit reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxfit."
        )
    return dict(index)


def _damaged(directory: Path, error: Exception) -> InputError:
    cause = f"{error} is missing" if isinstance(error, KeyError) else error
    return InputError(
        f"The result in {directory} is damaged ({cause}). Copy the whole folder again, or refit."
    )


def _pack(recording: Recording, prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """A recording as plain values, in which each array is replaced by its key in `arrays`."""

    def stored(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: stored(f"{key}/{name}", row) for name, row in value.items()}
        if isinstance(value, np.ndarray):
            arrays[key] = value
            return key
        return value

    sweeps = [stored(f"{prefix}/{i}", _fields(one)) for i, one in enumerate(recording.sweeps)]
    for sweep in sweeps:
        del sweep["number"]
    return _fields(recording) | {"sweeps": sweeps}


def _unpack(table: dict[str, Any], arrays: dict[str, np.ndarray]) -> Recording:
    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: restored(row) for name, row in value.items()}
        return arrays[value] if isinstance(value, str) else value

    sweeps: Any = [Sweep(**restored(one)) for one in table["sweeps"]]
    return Recording(**table | {"sweeps": sweeps})


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
