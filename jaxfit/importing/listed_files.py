"""The channels and pools that a model file takes from other files, as tables like its own.

Beside `file`, a path from the model file's folder, such a table may have:

- `id`: which component, if a NeuroML file has several.
- `g` and `reversal`, in jaxfit's units and in place of the file's. A NeuroML channel has neither,
  so it needs both; a calcium channel beside a pool needs no `reversal`.
- `parameters`: of NMODL, any `PARAMETER` or ion variable, in the file's units; one with bounds
  stays a parameter of the gates. Of NeuroML, `cao` (mM) and `vShift` (mV).
- `gates.NAME`: `v_shift`, `time_scale`, `q10` and `q10_celsius`.

Imported calcium channels feed the pool, unless it names its `sources`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfit.errors import InputError
from jaxfit.importing import neuroml_channels, nmodl_mechanism
from jaxfit.importing.neuroml_document import Document
from jaxfit.importing.setting import Imported, Setting
from jaxfit.models import description
from jaxfit.models.description import Table, keyed, named_parameters, within

_CHANNEL_KEYS = ("file", "id", "g", "reversal", "parameters", "gates")
_POOL_KEYS = ("file", "id", "parameters", "sources", "influx", "tau", "rest", "initial")


def with_files_read(table: Table, folder: Path) -> Table:
    """Paths are relative to `folder`. What is malformed is left for the model's own checks."""
    top = keyed(table)
    area = _value(top, "area")
    top = _compartment(top, folder, "", area, top)
    if isinstance(others := top.get("compartments"), Mapping):
        top["compartments"] = dict(others)
        for name, own in others.items():
            with within(f"compartments.{name}"):
                size = _value({"size": 1.0} | keyed(own), "size")
                own = _compartment(
                    keyed(own), folder, f"{name}.", area and size and area * size, top
                )
                top["compartments"][name] = own
    return top


def _value(table: Table, key: str) -> float | None:
    return float(named_parameters({key: table[key]})[key].value) if key in table else None


def _names_file(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "file" in keyed(entry)


def _compartment(table: Table, folder: Path, prefix: str, area: float | None, top: Table) -> Table:
    pool, sources = table.get("calcium"), []
    is_whole_cell = str(top.get("units")).strip().lower() == "whole-cell"
    if isinstance(listed := table.get("channels"), Mapping):
        channels: Table = {}
        for name, entry in listed.items():
            made = {name: entry}
            with within(f"channels.{name}"):
                if _names_file(entry):
                    entry = keyed(entry, _CHANNEL_KEYS)
                    if is_whole_cell and "g" not in entry:
                        raise InputError("The file's conductance is per area; give g in uS.")
                    made, carriers = _channels(
                        entry, folder, Setting(name, prefix, pool is not None)
                    )
                    sources += carriers
                if taken := sorted(made.keys() & channels.keys()):
                    raise InputError(f"Two channels are named {taken[0]!r}; rename one.")
            channels |= made
        table = table | {"channels": channels}
    if not isinstance(pool, Mapping):
        return table
    with within("calcium"):
        if _names_file(pool) and is_whole_cell:
            raise InputError(
                "A pool's file is per area; write the pool out, or use a per-area model."
            )
        pool = _pool(keyed(pool, _POOL_KEYS), folder, area) if _names_file(pool) else keyed(pool)
    return table | {"calcium": {"sources": sources} | pool if sources else pool}


def _path(entry: Table, folder: Path) -> Path:
    path = folder / str(entry["file"]).replace("\\", "/")
    if path.suffix.lower() not in (".mod", ".nml", ".xml"):
        raise InputError(
            f"The file {entry['file']!r} is of no known kind; give a .mod or .nml file."
        )
    return path


def imported_channels(path: Path, setting: Setting, name: str | None = None) -> list[Imported]:
    if path.suffix.lower() == ".mod":
        return nmodl_mechanism.read_channels(path, setting)
    return [neuroml_channels.read_channel(path, name, setting)]


def _channels(entry: Table, folder: Path, setting: Setting) -> tuple[Table, list[str]]:
    """The tables of the channels, and the names of those that carry calcium."""
    given = {key: entry[key] for key in ("g", "reversal") if key in entry}
    if str(given.get("reversal")).strip().lower() == "nernst":
        del given["reversal"]
    parameters = named_parameters(entry.get("parameters", {}))
    if any(one.same_as for one in parameters.values()):
        raise InputError("A parameter of a file cannot follow another; give a value or bounds.")
    setting = setting._replace(
        has_g="g" in given, has_reversal="reversal" in given, parameters=parameters
    )
    currents = imported_channels(_path(entry, folder), setting, entry.get("id"))
    if given and len(currents) > 1:
        raise InputError("The file has several currents; set their values under parameters.")
    tables = {c.name: description.channel_table(c) for one in currents for c in one.channels}
    for index, (name, table) in enumerate(tables.items()):
        if "reversal" in given and abs(table.get("reversal", 0)) >= 1000:
            raise InputError("The file's current is not ohmic, so it has no reversal; remove that.")
        if "reversal" in given:
            follows = index and not isinstance(given["reversal"], str)
            reversal = f"{setting.prefix}{setting.name}.reversal" if follows else given["reversal"]
            kept = {key: table[key] for key in ("g", "gates") if key in table}
            tables[name] = table = kept | {"reversal": reversal}
        if "g" in given and (not index or isinstance(given["g"], str)):
            table["g"] = given["g"]
    _share_parameters(tables, setting)
    _adjust_gates(tables, entry.get("gates", {}))
    return tables, [c.name for one in currents if one.carries_calcium for c in one.channels]


def _share_parameters(tables: Table, setting: Setting) -> None:
    """A parameter with bounds belongs to the first gate that uses it, and the others follow."""
    owners: dict[str, str] = {}
    for channel, table in tables.items():
        for name, gate in table.get("gates", {}).items():
            for key in gate.get("parameters", {}):
                if key in owners:
                    gate["parameters"][key] = owners[key]
                owners.setdefault(key, f"{setting.prefix}{channel}.{name}.{key}")
    for key, one in setting.parameters.items():
        if one.bounds and key not in owners:
            raise InputError(f"The parameter {key} has bounds but no effect; remove it.")


def _adjust_gates(tables: Table, changes: Any) -> None:
    gates = [pair for table in tables.values() for pair in table.get("gates", {}).items()]
    for name, change in keyed(changes, {name for name, _ in gates}).items():
        with within(f"gates.{name}"):
            for gate in (gate for own, gate in gates if own == name):
                gate |= keyed(change, sorted(description.GATE_KEYS))


def _pool(entry: Table, folder: Path, area: float | None) -> Table:
    path, parameters = _path(entry, folder), named_parameters(entry.get("parameters", {}))
    is_mod = path.suffix.lower() == ".mod"
    if any(one.bounds or one.same_as or not is_mod for one in parameters.values()):
        raise InputError(
            "Only an NMODL pool takes parameters, as numbers; set influx, tau or rest."
        )
    if is_mod:
        pool = nmodl_mechanism.read_pool(path, parameters)
    else:
        document = Document(path)
        element = neuroml_channels.pool_in(document, entry.get("id"))
        pool = neuroml_channels.calcium_pool(document, element, area, None)
    own = {key: value for key, value in entry.items() if key not in ("file", "id", "parameters")}
    return description.fields_table(pool, skip="sources") | own
