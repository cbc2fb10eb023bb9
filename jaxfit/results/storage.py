"""A result on disk: `result.json`, and the arrays that it names in one `.npz` file.

The arrays' file is named after its content and is written first, so a crash at any point leaves
either the old result or the new one. No file is replaced or deleted unless an earlier result
wrote it and it is unchanged.
"""

import dataclasses
import hashlib
import io
import itertools
import json
import logging
import math
import os
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit._files import atomic_path, strict_json, write_text
from jaxfit.errors import InputError
from jaxfit.models.description import from_table, to_table
from jaxfit.models.toml_file import model_text
from jaxfit.recordings import Recording, Sweep
from jaxfit.results.findings import Finding

FORMAT_VERSION = 1
INDEX, MODEL = "result.json", "model.toml"
_FITTED_MODEL = re.compile(r"model(-fitted(-\d+)?)?\.toml")
_ARRAYS_NAME = re.compile(r"arrays-[0-9a-f]{16}\.npz")
_PLAIN = ("status", "method", "message", "scores", "provenance", "details")
_LISTS = ("warnings", "history", "initial_states")


def check_vacant(directory: Path, overwrite: bool) -> None:
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file; give a folder for the result.")
    if not os.path.lexists(directory / INDEX):
        return
    if not _is_index(directory / INDEX):
        raise InputError(
            f"{directory / INDEX} is not a jaxfit result, and is never overwritten. Move it, or "
            "choose another folder."
        )
    if not overwrite:
        raise InputError(
            f"{directory} already holds a result. Choose another folder, or add --overwrite."
        )


def remove(directory: Path) -> None:
    """Delete the result in a folder, if there is one, and nothing else."""
    if _is_index(directory / INDEX):
        for path in (_own_model(directory), _own_arrays(directory), directory / INDEX):
            if path:
                path.unlink(missing_ok=True)


def _is_index(path: Path) -> bool:
    with suppress(InputError):
        return "model" in read_index(path.parent)
    # A damaged result is known by its beginning.
    with suppress(OSError), path.open("rb") as file:
        return bool(re.match(rb'\s*{\s*"format_version": *\d+,\s*"status"', file.read(200)))
    return False


def _own_model(directory: Path) -> Path | None:
    """The model file that the folder's result wrote, unless someone has changed it since."""
    with suppress(InputError, OSError, KeyError, TypeError, UnicodeError):
        index = read_index(directory)
        name = index.get("model_file", MODEL)
        if _FITTED_MODEL.fullmatch(name):
            written = model_text(from_table(index["model"]))
            if (directory / name).read_text(encoding="utf-8") == written:
                return directory / name
    return None


def _own_arrays(directory: Path) -> Path | None:
    with suppress(InputError, KeyError, TypeError):
        if _ARRAYS_NAME.fullmatch(name := read_index(directory)["arrays"]):
            return directory / name
    return None


def _vacant_model_name(directory: Path, replaced: Path | None) -> str:
    numbered = (f"model-fitted-{number}.toml" for number in itertools.count(2))
    return next(
        name
        for name in itertools.chain((MODEL, "model-fitted.toml"), numbered)
        if directory / name == replaced or not os.path.lexists(directory / name)
    )


def write(result: Any, directory: Path, overwrite: bool) -> Path:
    check_vacant(directory, overwrite)
    old_model, old_arrays = _own_model(directory), _own_arrays(directory)
    model_file = _vacant_model_name(directory, old_model)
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
        "findings": {key: one._asdict() for key, one in result.findings.items()},
        "parameters": {key: dataclasses.asdict(one) for key, one in result.parameters.items()},
        "at_bound": result.at_bound,
        **{key: getattr(result, key) for key in (*_PLAIN[3:], *_LISTS)},
        "model": to_table(result.model),
        "recordings": recordings,
        # Apart from the sweeps, in which earlier releases refuse a key that they do not know.
        "sweep_numbers": [[sweep.number for sweep in one.sweeps] for one in result.recordings],
        "sweep_names": [[sweep.name for sweep in one.sweeps] for one in result.recordings],
        "arrays": name,
        "model_file": model_file,
    }
    with atomic_path(directory / name) as scratch:
        scratch.write_bytes(buffer.getbuffer())
    # Before the index goes, which is all that shows whose it is.
    if old_model:
        old_model.unlink()
    write_text(directory / INDEX, strict_json(index) + "\n")
    write_text(directory / model_file, model_text(result.model))
    if old_arrays and old_arrays.name != name:
        old_arrays.unlink(missing_ok=True)
    if model_file != MODEL:
        logging.getLogger(__name__).warning(
            f"{directory / MODEL} is not as a result wrote it, so it was kept. The fitted model "
            f"is in {model_file}."
        )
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
        for field, kind in (("number", int), ("name", str)):
            stored = index.get(f"sweep_{field}s", ())
            for table, values in zip(index["recordings"], stored, strict=False):
                for sweep, value in zip(table["sweeps"], values, strict=True):
                    sweep[field] = None if value is None else kind(value)
        return {
            **{key: index[key] for key in _PLAIN},
            **{key: tuple(index[key]) for key in _LISTS},
            "rmse": math.nan if index["rmse"] is None else index["rmse"],
            "model": from_table(index["model"]),
            "recordings": tuple(_unpack(one, arrays) for one in index["recordings"]),
            "findings": {key: Finding(**one) for key, one in index.get("findings", {}).items()},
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
        del sweep["number"], sweep["name"]
    return _fields(recording) | {"sweeps": sweeps}


def _unpack(table: dict[str, Any], arrays: dict[str, np.ndarray]) -> Recording:
    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: restored(row) for name, row in value.items()}
        return arrays[value] if isinstance(value, str) else value

    # Any text but a sweep's name is the key of an array.
    sweeps: Any = [Sweep(name=one.pop("name", ""), **restored(one)) for one in table["sweeps"]]
    return Recording(**table | {"sweeps": sweeps})


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
