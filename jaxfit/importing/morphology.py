"""A NeuroML morphology as a tree of compartments, divided as NEURON divides it."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxfit.errors import InputError, import_extra
from jaxfit.importing.neuroml_document import Element

MAX_SEGMENTS = 20_000
_UNBRANCHED = "sao864921383"
# A fork with an arm of under this share of the next one's resistance is moved to that arm's end.
_NEGLIGIBLE = 1e-3


class Patch(NamedTuple):
    """In um2 and MOhm. A fork between compartments has no segment and no area."""

    name: str
    segment: int | None
    area: float
    parent: int | None = None
    resistance: float = 0.0


class Section(NamedTuple):
    name: str
    segments: list[int]
    divisions: int


class Morphology:
    def __init__(self, element: Element):
        nml = import_extra("neuroml", "import", "Reading NeuroML")
        element.allow_only(("segment", "segmentGroup"))
        if not 0 < len(element.children("segment")) <= MAX_SEGMENTS:
            raise InputError(f"A morphology must have 1 to {MAX_SEGMENTS:,} segments.")
        for group in element.children("segmentGroup"):
            group.allow_only(("member", "include", "inhomogeneousParameter"))
        try:
            self._cell = nml.Cell(id="cell", morphology=nml.Morphology().build(element.node))
        except (nml.nml.nml.GDSParseError, ValueError) as error:
            raise InputError(f"The morphology cannot be read: {error}. Correct it.") from None
        self.segments = {one.id: one for one in self._cell.morphology.segments}
        self._groups = {one.id: one for one in self._cell.morphology.segment_groups}
        roots = [one.id for one in self.segments.values() if one.parent is None]
        parents = {one.parent.segments for one in self.segments.values() if one.parent}
        is_whole = len(self.segments) == len(element.children("segment"))
        if len(roots) != 1 or not parents <= self.segments.keys() or not is_whole:
            raise InputError("The segments do not form one tree; check their ids and parents.")
        self.root: int = roots[0]
        self.members = functools.cache(self._members)

    def _members(self, group: str) -> frozenset[int]:
        if group == "all" and group not in self._groups:
            return frozenset(self.segments)
        if group not in self._groups:
            raise InputError(f"There is no segmentGroup {group!r}; add it to the morphology.")
        own = frozenset(one.segments for one in self._groups[group].members)
        inner = (self.members(one.segment_groups) for one in self._groups[group].includes)
        return own.union(*inner).intersection(self.segments)

    @property
    def soma(self) -> list[int]:
        named = [group for group in ("soma_group", "soma", "Soma") if group in self._groups]
        return sorted(self.members(named[0]) if named else ()) or [self.root]

    def sections(self, membrane: Callable[[int], Hashable]) -> list[Section]:
        """Each unbranched group whose segments have one `membrane`, and each other segment."""
        found, left = [], dict(self.segments)
        for name, group in self._groups.items():
            members = self.members(name) if group.neuro_lex_id == _UNBRANCHED else frozenset()
            if not members <= left.keys() or len(set(map(membrane, members))) != 1:
                continue
            following = {self._parent(one): one for one in members}
            chain = [one for one in members if self._parent(one) not in members][:1]
            while chain and chain[-1] in following:
                chain.append(following[chain[-1]])
            if len(chain) == len(members):
                stated = [
                    one.value for one in group.properties if one.tag == "numberInternalDivisions"
                ]
                if stated and not (stated[0].isdecimal() and int(stated[0][:9]) > 0):
                    raise InputError(f"numberInternalDivisions of {name} must be a whole number.")
                found.append(Section(name, chain, int(stated[0][:9]) if stated else 1))
                for one in members:
                    del left[one]
        return found + [
            Section(one.name or f"segment_{key}", [key], 1) for key, one in left.items()
        ]

    def _parent(self, segment: int) -> int | None:
        link = self.segments[segment].parent
        return None if link is None else link.segments

    def _cone(self, segment: int) -> tuple[float, float, float]:
        """Its length and both radii. A sphere counts as the cylinder of the same area."""
        try:
            ends = self._cell.get_actual_proximal(segment), self.segments[segment].distal
            length = math.dist(*((end.x, end.y, end.z) for end in ends))
            near, far = (end.diameter / 2 for end in ends)
        except (AttributeError, TypeError, ValueError):
            length = near = far = math.nan
        if not (0 < near < 1e5 and 0 < far < 1e5 and length < 1e7):
            raise InputError(
                f"Segment {segment} needs two points with diameters above 0; give them."
            )
        return length or 2 * far, near, far

    def area(self, segment: int) -> float:
        return _measures([self._cone(segment)], 0, 1)[0]

    def patches(self, sections: list[Section], resistivity: Callable[[int], float]) -> list[Patch]:
        """The middle of the root's section first, and parents before children. In ohm cm."""
        cones = [[self._cone(one) for one in section.segments] for section in sections]
        owner = {one: at for at, section in enumerate(sections) for one in section.segments}

        def joint(at: int) -> Any:
            """The node at which a section starts."""
            link = self.segments[sections[at].segments[0]].parent
            if link is None:
                return "root"
            parent = owner[link.segments]
            lengths = [cone[0] for cone in cones[parent]]
            index = sections[parent].segments.index(link.segments)
            place = (sum(lengths[:index]) + float(link.fraction_along) * lengths[index]) / sum(
                lengths
            )
            if place < 1e-9:
                return joint(parent)
            return parent, "end" if place > 1 - 1e-9 else int(place * sections[parent].divisions)

        nodes: dict[Any, Patch] = {}
        links: dict[Any, dict[Any, float]] = {}
        for at, (name, segments, count) in enumerate(sections):
            for part in range(count):
                area = _measures(cones[at], part / count, (part + 1) / count)[0]
                nodes[at, part] = Patch(f"{name}_{part}" if count > 1 else name, segments[0], area)
            stops = [joint(at), *((at, part) for part in range(count)), (at, "end")]
            places = [0, *(np.arange(count) + 0.5) / count, 1]
            for (a, start), (b, end) in itertools.pairwise(zip(stops, places, strict=True)):
                # 1 ohm cm / um is 0.01 MOhm.
                size = 0.01 * resistivity(segments[0]) * _measures(cones[at], start, end)[1]
                links.setdefault(a, {})[b] = links.setdefault(b, {})[a] = size
        for node in [node for node in links if node not in nodes]:
            _bypass(links, node)
        order = [(owner[self.root], sections[owner[self.root]].divisions // 2)]
        patches = [nodes[order[0]]]
        for index, node in enumerate(order):
            for other, size in links[node].items():
                if other not in order:
                    order.append(other)
                    patch = nodes.get(other, Patch("fork", None, 0.0))
                    patches.append(patch._replace(parent=index, resistance=size))
        if not nodes.keys() <= set(order):
            raise InputError("The segments do not form one tree; check their ids and parents.")
        return patches


def _bypass(links: dict[Any, dict[Any, float]], node: Any) -> None:
    """Remove a point without membrane, unless it is a fork that matters."""
    (nearest, least), *others = sorted(links[node].items(), key=lambda link: link[1])
    if len(others) > 1 and least > _NEGLIGIBLE * others[0][1]:
        return
    for other in links.pop(node):
        del links[other][node]
    for other, size in others:
        links[other][nearest] = links[nearest][other] = size + least


def _measures(
    cones: list[tuple[float, float, float]], start: float, end: float
) -> tuple[float, float]:
    """Between two shares of a chain's length: the area, and the integral of 1 / cross-section."""
    whole = sum(length for length, _, _ in cones)
    area = narrowness = passed = 0.0
    for length, near, far in cones:
        low, high = (min(max(share * whole - passed, 0), length) for share in (start, end))
        first, last = (near + (far - near) * x / length for x in (low, high))
        area += math.pi * (first + last) * math.hypot(high - low, last - first)
        narrowness += (high - low) / (math.pi * first * last)
        passed += length
    return float(area), float(narrowness)
