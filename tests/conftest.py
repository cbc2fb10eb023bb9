import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def data():
    """The folder of reference traces and real recordings, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXFIT_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no reference data in {folder}; set JAXFIT_DATA")
    return folder
