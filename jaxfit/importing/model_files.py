"""A neuron from a file of any kind."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from jaxfit.errors import InputError
from jaxfit.importing.currents import free_conductance, plain_name
from jaxfit.importing.files import tell, telling_once
from jaxfit.importing.listed_files import imported_channels, with_files_read
from jaxfit.importing.neuroml_cell import cells_in, read_cell
from jaxfit.importing.neuroml_channels import channel_in
from jaxfit.importing.neuroml_document import Document
from jaxfit.importing.nmodl_mechanism import is_switched_off
from jaxfit.importing.setting import Setting
from jaxfit.models.compartment import Compartment
from jaxfit.models.library.patch import conductance, patch
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter
from jaxfit.models.toml_file import read_model
from jaxfit.recordings import Recording

NEUROML = (".nml", ".xml")
# In mV: the bounds of the reversal potential of a NeuroML channel, which does not state one.
_REVERSALS = {"na": (20, 90), "k": (-115, -55), "ca": (30, 150)}
_ANY_REVERSAL = (-100, 50)
# In um2: the area of a channel's membrane, on which 1 mS/cm2 is 0.1 uS.
_AREA = 1e4


@telling_once()
def read_model_file(path: Path, recordings: Sequence[Recording], passive_load: bool) -> Neuron:
    suffix = path.suffix.lower()
    document = Document(path) if suffix in NEUROML else None
    if document is not None and cells_in(document):
        return read_cell(document, passive_load)
    if passive_load:
        raise InputError(f"{path} has no cell to put on a passive load; give a NeuroML cell.")
    if document is None and suffix != ".mod":
        return read_model(path, functools.partial(with_files_read, folder=path.parent))
    if document is None:
        setting = Setting(plain_name(path.stem), has_g=is_switched_off(path))
        model = _membrane(path, setting, None, recordings)
        if setting.has_g:
            tell(f"{path} has a conductance of 0, so that is left to be fitted.")
        return model
    element = channel_in(document)
    reversal = Parameter(bounds=_REVERSALS.get(element.get("species") or "", _ANY_REVERSAL))
    tell(f"{path} states no conductance or reversal potential, so both are left to be fitted.")
    setting = Setting(plain_name(element["id"]), has_g=True, has_reversal=True)
    return _membrane(path, setting, reversal, recordings)


def _membrane(
    path: Path, setting: Setting, reversal: Parameter | None, recordings: Sequence[Recording]
) -> Neuron:
    """The file's channels alone. A clamp's recordings size their conductance, as for `herg`."""
    channels = [one for current in imported_channels(path, setting) for one in current.channels]
    is_clamped = any(one.clamp == "voltage" for one in recordings)
    changed = []
    for index, channel in enumerate(channels):
        changes: dict[str, object] = {}
        if reversal is not None:
            changes["reversal"] = f"{setting.name}.reversal" if index else reversal
        g = getattr(channel, channel.strength)
        if setting.has_g and g.free:
            changes["g"] = g = free_conductance(1.0)
        if is_clamped and g.free:
            scale = 1.0 if recordings[0].current_unit == "uA/cm2" else _AREA / 1e5
            changes["g"] = conductance(g.value * scale, recordings)
        changed.append(dataclasses.replace(channel, **changes))  # type: ignore[arg-type]
    if is_clamped:
        return patch(setting.name, changed, recordings)  # type: ignore[arg-type]
    area = Parameter(_AREA, (_AREA / 30, _AREA * 30), "log")
    return Neuron(setting.name, (Compartment("soma", tuple(changed), Parameter(1.0)),), area)
