"""A NeuroML file and those that it includes, as elements that know their file and line.

libNeuroML's own loader passes over what its schema lacks, such as a component of a custom type, and
expands entities. So the XML is read here, and libNeuroML is handed the morphology.
"""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxfit.errors import InputError, import_extra, unknown_name
from jaxfit.importing.files import PlacedError, at, included, read_bytes

_MEGABYTES = 20
_REMARKS = ("notes", "annotation", "property")
# These define the standard types, which are built in.
_STANDARD_FILES = [f"{name}.xml" for name in ("Cells", "Channels", "Networks", "NeuroML2CoreTypes")]
# Each unit's size in SI, by dimension.
_UNITS: dict[str, dict[str, float]] = {
    "none": {"": 1},
    "time": {"s": 1, "ms": 1e-3, "min": 60, "hour": 3600},
    "per_time": {"per_s": 1, "Hz": 1, "per_ms": 1e3, "per_min": 1 / 60, "per_hour": 1 / 3600},
    "length": {"m": 1, "cm": 1e-2, "um": 1e-6},
    "area": {"m2": 1, "cm2": 1e-4, "um2": 1e-12},
    "volume": {"m3": 1, "cm3": 1e-6, "litre": 1e-3, "um3": 1e-18},
    "voltage": {"V": 1, "mV": 1e-3},
    "per_voltage": {"per_V": 1, "per_mV": 1e3},
    "conductance": {"S": 1, "mS": 1e-3, "uS": 1e-6, "nS": 1e-9, "pS": 1e-12},
    "conductanceDensity": {"S_per_m2": 1, "mS_per_cm2": 10, "S_per_cm2": 1e4, "uS_per_cm2": 1e-2},
    "specificCapacitance": {"F_per_m2": 1, "uF_per_cm2": 1e-2},
    "resistivity": {"ohm_m": 1, "kohm_cm": 10, "ohm_cm": 1e-2},
    "charge": {"C": 1, "e": 1.602176634e-19},
    "charge_per_mole": {"C_per_mol": 1, "nA_ms_per_amol": 1e6, "pC_per_umol": 1e-6},
    "current": {"A": 1, "uA": 1e-6, "nA": 1e-9, "pA": 1e-12},
    "currentDensity": {"A_per_m2": 1, "uA_per_cm2": 1e-2, "mA_per_cm2": 10},
    "concentration": {"mol_per_m3": 1, "mol_per_cm3": 1e6, "M": 1e3, "mM": 1},
    "substance": {"mol": 1},
    "permeability": {"m_per_s": 1, "cm_per_s": 1e-2, "um_per_ms": 1e-3, "cm_per_ms": 10},
    "temperature": {"K": 1, "degC": 1},
    "idealGasConstantDims": {"J_per_K_per_mol": 1, "fJ_per_K_per_umol": 1e-9},
    "rho_factor": {
        "mol_per_m_per_A_per_s": 1,
        "mol_per_cm_per_uA_per_ms": 1e11,
        "umol_per_cm_per_nA_per_ms": 1e8,
    },
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*(\w*)\s*")


class Element:
    """As a string it is its place."""

    def __init__(self, node: Any, path: Path):
        self.node, self.path = node, path
        self.tag: str = node.tag.rpartition("}")[2]

    def __str__(self) -> str:
        return f"{self.path}, line {self.node.sourceline}"

    def __getitem__(self, attribute: str) -> str:
        if (value := self.get(attribute)) is None:
            raise self.refusal(f"<{self.tag}> has no {attribute}; add it.")
        return value

    def get(self, attribute: str) -> str | None:
        return self.node.get(attribute)

    @property
    def type(self) -> str:
        return self.get("type") or self.tag

    def children(self, *tags: str) -> list["Element"]:
        """Those with these tags; with none, all but the remarks."""
        found = (Element(node, self.path) for node in self.node if isinstance(node.tag, str))
        return [one for one in found if (one.tag in tags if tags else one.tag not in _REMARKS)]

    def child(self, tag: str) -> "Element":
        found = self.children(tag)
        if len(found) != 1:
            raise self.refusal(f"<{self.tag}> has {len(found)} of <{tag}>; give it one.")
        return found[0]

    def allow_only(self, tags: Collection[str]) -> None:
        for one in self.children():
            if one.tag not in tags:
                raise one.unsupported()

    def quantity(self, attribute: str, dimension: str) -> float:
        """In SI."""
        text, units = self[attribute], _UNITS.get(dimension)
        if units is None:
            raise self.refusal(f"The dimension {dimension!r} is not supported; use NeuroML's own.")
        found = _QUANTITY.fullmatch(text) if len(text) < 100 else None
        if not found or (found[2] not in units and (found[2] or float(found[1]))):
            wanted = "no unit" if dimension == "none" else " or ".join(units)
            raise self.refusal(f"{attribute} is {text[:40]!r}; give a number with {wanted}.")
        return float(found[1]) * units.get(found[2], 1.0) + 273.15 * (found[2] == "degC")

    def refusal(self, message: str) -> InputError:
        return PlacedError(f"{self}: {message}")

    def unsupported(self) -> InputError:
        typed = f' type="{self.type}"' * (self.type != self.tag)
        return self.refusal(f"<{self.tag}{typed}> is not supported here; remove or replace it.")


class Document:
    def __init__(self, path: Path):
        self._etree = import_extra("lxml.etree", "import", "Reading NeuroML")
        self._read: set[Path] = set()
        # Those at the top of every file.
        self.elements: list[Element] = []
        self.path = path
        self._include([path])
        self.types = {one["name"]: one for one in self.elements if one.tag == "ComponentType"}

    def find(self, user: Element, attribute: str) -> Element:
        """The component that an attribute names."""
        name = user[attribute]
        found = [one for one in self.elements if one.get("id") == name]
        if len(found) > 1:
            raise found[1].refusal(f"The id {name!r} is also used in {found[0]}; rename one.")
        if not found:
            known = filter(None, (one.get("id") for one in self.elements))
            raise user.refusal(f"{unknown_name(attribute, name, known)} Is its file included?")
        return found[0]

    def _include(self, chain: list[Path]) -> None:
        self._read.add(chain[-1].resolve())
        for one in self._root(chain[-1]).children():
            if one.tag not in ("include", "Include"):
                self.elements.append(one)
                continue
            name = one.get("file") or one["href"]
            if name.rpartition("/")[2] in _STANDARD_FILES:
                continue
            with at(one):
                path = included(name, chain, len(self._read))
                if path.resolve() not in self._read:
                    self._include([*chain, path])

    def _root(self, path: Path) -> Element:
        raw = read_bytes(path, _MEGABYTES)
        # Without the zeros of a wide encoding.
        narrow = raw.replace(b"\0", b"")
        if declared := re.search(rb"<!ENTITY", narrow) or re.search(rb"<!DOCTYPE", narrow):
            line = narrow.count(b"\n", 0, declared.start()) + 1
            raise PlacedError(
                f"{path}, line {line}: {declared[0].decode()}> is refused, since XML entities can "
                "read other files. Remove it, and write the values out."
            )
        parser = self._etree.XMLParser(
            resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True
        )
        try:
            root = Element(self._etree.fromstring(raw, parser), path)
        except self._etree.XMLSyntaxError as error:
            raise PlacedError(
                f"{path}, line {error.lineno}: This is not valid XML ({error.msg}); correct it."
            ) from None
        version_1 = "morphml.org" in root.node.tag or root.node.getroottree().docinfo.doctype
        if root.tag not in ("neuroml", "Lems") or version_1:
            raise root.refusal(
                f"This <{root.tag}> is not NeuroML 2; give a cell or channel in that."
            )
        return root
