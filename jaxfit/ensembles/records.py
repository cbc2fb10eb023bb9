"""The small files by which a run resumes, and the tables that it ends with."""

import csv
import hashlib
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxfit._files import strict_json, write_text
from jaxfit.errors import InputError
from jaxfit.fitting.prepare import load_model
from jaxfit.fitting.provenance import samples_checksum
from jaxfit.models.description import to_table
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording

FORMAT_VERSION = 1


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    write_text(path, strict_json({"format_version": FORMAT_VERSION, **record}) + "\n")


def read_record(path: Path) -> dict[str, Any] | None:
    """None if the file is missing or damaged, so that its work is done again."""
    try:
        record = json.loads(path.read_bytes())
        version = record.pop("format_version")
        newer = version > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    if newer:
        raise InputError(
            f"{path} is in format {version}, and this jaxfit reads up to {FORMAT_VERSION}. "
            "Upgrade jaxfit."
        )
    return dict(record)


def fingerprint(*parts: Any) -> str:
    """A digest of settings, models and recordings, by their content."""

    def plain(part: Any) -> Any:
        if isinstance(part, Recording):
            return [samples_checksum(part), part.clamp, [sweep.holding for sweep in part.sweeps]]
        if isinstance(part, Neuron):
            return to_table(part)
        return part.tolist() if hasattr(part, "tolist") else str(part)

    return hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()


def settled_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `fit` with defaults filled in, and with no file left to be read."""
    given = {name: value for name, value in keywords.items() if value is not None}
    settled = {"method": "auto", "start": "mid", "seed": 0, "fix": {}, "bounds": {}} | given
    if not (isinstance(settled["start"], str) and settled["start"] in ("mid", "random", "model")):
        settled["start"] = load_model(settled["start"])  # type: ignore[arg-type]
    if not isinstance(settled.get("free", ""), str):
        settled["free"] = sorted(settled["free"])  # type: ignore[call-overload]
    return settled


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], columns: Iterable[str]) -> None:
    columns, text = list(columns), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    write_text(path, text.getvalue().encode("utf-8", "replace").decode())


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return ""
    if not (isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))):
        return value
    try:
        float(value)
    except ValueError:
        # A spreadsheet would run it as a formula.
        return f"'{value}"
    return value
