import importlib.util
from pathlib import Path

import pytest

import jaxfit


@pytest.fixture(scope="session")
def passive():
    """A passive membrane, with its exact smoother and its posterior on a grid."""
    path = Path(__file__).resolve().parents[3] / "benchmarks" / "passive.py"
    spec = importlib.util.spec_from_file_location("passive", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def interrupt():
    """Start a fit, and press Ctrl-C once `stage` has done `after` steps."""

    def run(stage, after, *arguments, **options):
        def on_progress(progress):
            if progress.stage == stage and progress.done >= after:
                raise KeyboardInterrupt

        with pytest.raises(jaxfit.FitInterrupted) as caught:
            jaxfit.fit(*arguments, on_progress=on_progress, **options)
        return caught.value.result

    return run
