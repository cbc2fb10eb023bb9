"""What is needed to repeat a fit."""

import hashlib
import json
import platform
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import jax

from jaxfit._files import strict_json
from jaxfit._version import __version__
from jaxfit.recordings import Recording

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy")


def environment() -> dict[str, Any]:
    versions = {"jaxfit": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "device": jax.default_backend(),
    }


def provenance(
    recordings: Sequence[Recording], seed: int, options: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    return {
        **environment(),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": round(seconds, 2),
        "seed": int(seed),
        "options": {name: _storable(value) for name, value in options.items()},
        "inputs": [
            {
                "source": one.source,
                "sha256": one.checksum or samples_checksum(one),
                "junction_potential": one.junction_potential,
            }
            for one in recordings
        ],
    }


def samples_checksum(recording: Recording) -> str:
    digest = hashlib.sha256()
    for sweep in recording.sweeps:
        for row in (sweep.time, sweep.current, sweep.voltage, sweep.mask, *sweep.others.values()):
            digest.update(b"" if row is None else row.tobytes())
    return digest.hexdigest()


def _storable(value: Any) -> Any:
    try:
        return json.loads(strict_json(value))
    except TypeError:
        return repr(value)
