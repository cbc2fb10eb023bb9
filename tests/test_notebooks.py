import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from jupyter_client import AsyncKernelManager

NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.slow] if path.name[0] in "23467" else [])
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
]


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_all_its_pictures(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)

    class Private(AsyncKernelManager):
        """Opens no port, so that parallel tests cannot race for one."""

        def __init__(self, **options):
            local = (
                {} if sys.platform == "win32" else {"transport": "ipc", "ip": str(tmp_path / "k")}
            )
            super().__init__(**options, **local)

    resources = {"metadata": {"path": tmp_path}}
    nbclient.NotebookClient(notebook, kernel_manager_class=Private, resources=resources).execute()
    assert pictures(notebook) == stored >= 2
    printed = [
        output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    assert " nan" not in "".join(printed)
