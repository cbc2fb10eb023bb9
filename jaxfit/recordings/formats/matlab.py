"""MATLAB files: versions 5 to 7, and the HDF5 files of version 7.3."""

import math
from pathlib import Path
from typing import Any

from jaxfit.errors import import_extra
from jaxfit.recordings.channels import Series
from jaxfit.recordings.formats.objects import from_variables
from jaxfit.recordings.limits import check_values
from jaxfit.recordings.options import Options


def read(path: Path, options: Options) -> list[Series]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        check_values(sum(math.prod(shape) for _, shape, _ in whosmat(file)))
        variables = loadmat(file, simplify_cells=True)
    own = {name: value for name, value in variables.items() if not name.startswith("__")}
    return [from_variables(own, options)]


def read_hdf5(path: Path, options: Options) -> list[Series]:
    h5py = import_extra("h5py", "formats", "Reading MATLAB v7.3 files")
    with h5py.File(path, "r") as file:
        sizes: list[int] = []
        file.visititems(lambda _, node: sizes.append(getattr(node, "size", 0) or 0))
        check_values(sum(sizes))

        def load(node: Any) -> Any:
            if isinstance(node, h5py.Group):
                return {name: load(item) for name, item in node.items() if name[0] != "#"}
            # Text, objects and empty arrays are stored as integers too.
            is_text = node.attrs.get("MATLAB_class", b"") in (b"char", "char")
            if is_text or "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
                return {}
            if h5py.check_ref_dtype(node.dtype):
                return [load(file[reference]) for reference in node[()].ravel()]
            return node[()].T

        return [from_variables(load(file), options)]
