"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Series
from jaxfit.recordings.formats.objects import from_variables
from jaxfit.recordings.limits import check_values
from jaxfit.recordings.options import Options


def read_npy(path: Path, options: Options) -> list[Series]:
    with path.open("rb") as file:
        count = _count_values(file)
    if count is None:
        raise InputError("It holds pickled objects, which are unsafe to load. Save plain arrays.")
    check_values(count)
    return [from_variables({"": np.load(path, allow_pickle=False)}, options)]


def read_npz(path: Path, options: Options) -> list[Series]:
    counts = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    counts[member.removesuffix(".npy")] = _count_values(file)
    check_values(sum(count or 0 for count in counts.values()))
    with np.load(path, allow_pickle=False) as arrays:
        series = from_variables({name: arrays[name] for name in counts if counts[name]}, options)
    if pickled := [name for name, count in counts.items() if count is None]:
        series.warnings.append(f"Pickled objects are unsafe, so {', '.join(pickled)} was skipped.")
    return [series]


def _count_values(file: IO[bytes]) -> int | None:
    """The size that an array's header declares, or None if the array is pickled."""
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return None if dtype.hasobject else math.prod(shape) * max(1, dtype.itemsize // 8)
