"""The trees of records in a PatchMaster bundle, as HEKA's file format documents lay them out."""

import struct
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Record:
    content: bytes
    byte_order: str
    children: list["Record"]

    def number(self, offset: int, code: str) -> Any:
        """A field by its `struct` code. Older versions have shorter records, and it is then 0."""
        layout = struct.Struct(self.byte_order + code)
        fits = offset + layout.size <= len(self.content)
        return layout.unpack_from(self.content, offset)[0] if fits else 0

    def text(self, offset: int, size: int = 32) -> str:
        return self.content[offset : offset + size].partition(b"\0")[0].decode("latin-1").strip()


def read_tree(data: bytes) -> Record:
    order = {b"eerT": "<", b"Tree": ">"}[data[:4]]
    (levels,) = struct.unpack_from(f"{order}i", data, 4)
    if not 0 < levels <= 5:
        raise ValueError(f"a tree of {levels} levels")
    sizes = struct.unpack_from(f"{order}{levels}I", data, 8)

    def record(start: int, level: int) -> tuple[Record, int]:
        end = start + sizes[level]
        (count,) = struct.unpack_from(f"{order}i", data, end)
        children, position = [], end + 4
        for _ in range(count):
            child, position = record(position, level + 1)
            children.append(child)
        return Record(data[start:end], order, children), position

    return record(8 + 4 * levels, 0)[0]
