"""Saving a long run now and then, so that it can go on from where it stopped."""

import hashlib
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit._files import PathLike, atomic_path, check_writable, strict_json
from jaxfit.errors import InputError
from jaxfit.fitting.provenance import samples_checksum
from jaxfit.fitting.task import Task
from jaxfit.models.description import to_table

FORMAT_VERSION = 1
_EVERY_SECONDS = 30.0

Arrays = dict[str, np.ndarray]


class Checkpoint:
    """`state` is what a run last handed to `keep`, or empty for a new run."""

    def __init__(self, path: Path | None, fingerprint: str):
        self._path, self._fingerprint = path, fingerprint
        self._written = time.monotonic()
        self.state: Arrays = self._read(path) if path and path.exists() else {}

    def keep(self, state: Mapping[str, Any]) -> None:
        """Note a state from which the run could go on."""
        self.state = dict(state)
        if time.monotonic() - self._written > _EVERY_SECONDS:
            self.write()

    def write(self) -> None:
        if self._path is None or not self.state:
            return
        header: dict[str, Any] = {"format_version": FORMAT_VERSION, "run": self._fingerprint}
        with atomic_path(self._path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **header, **self.state)
        self._written = time.monotonic()

    def _read(self, path: Path) -> Arrays:
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                state = dict(file)
            version, fingerprint = int(state.pop("format_version")), str(state.pop("run"))
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
            raise InputError(
                f"{path} is not a checkpoint, or is damaged. Choose another path, or delete it."
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(f"A newer jaxfit wrote the checkpoint {path}. Upgrade jaxfit.")
        if fingerprint != self._fingerprint:
            raise InputError(
                f"The checkpoint {path} is from a run with other data, model, seed or options. "
                "Repeat that run to resume it, or delete the file to start afresh."
            )
        return state


@contextmanager
def checkpointed(path: PathLike | None, task: Task, *settings: Any) -> Iterator[Checkpoint]:
    """Resume from `path` if it exists. It is written if the block fails, and removed if not."""
    if path is not None and not isinstance(path, str | Path):
        raise InputError(f"The checkpoint is {path!r}; give the path of a file.")
    file = None if path is None else Path(path)
    if file is not None:
        check_writable(file.parent)
    data = [(samples_checksum(one), one.current_unit, one.site) for one in task.recordings]
    run = strict_json([to_table(task.model), task.informed, data, settings])
    checkpoint = Checkpoint(file, hashlib.sha256(run.encode()).hexdigest())
    try:
        yield checkpoint
    except BaseException:
        checkpoint.write()
        raise
    if file is not None:
        file.unlink(missing_ok=True)
