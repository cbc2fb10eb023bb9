"""What happens when a package is missing, broken, or without a call that it once had."""

import runpy
import sys

import jax
import numpy as np
import pytest

from jaxfit import InputError, _compile
from jaxfit.errors import import_extra


def test_a_missing_package_is_named_with_its_extra():
    with pytest.raises(InputError, match=r"'absent', from the 'bayes' extra.*install \"\.\[bayes"):
        import_extra("absent.part", "bayes", "Sampling")


@pytest.mark.parametrize(
    ("module", "source", "cause"),
    [
        ("faulty", "import absent", "No module named 'absent'"),
        ("faulty", "from jax import withdrawn", "cannot import name 'withdrawn'"),
        ("faulty", "import jax; jax.withdrawn", "AttributeError"),
        ("faulty.part", "", "No module named 'faulty.part'"),
    ],
)
def test_a_broken_package_is_not_called_missing(module, source, cause, tmp_path, monkeypatch):
    (tmp_path / "faulty.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=f"installed but fails to load.*{cause}.*--upgrade"):
        import_extra(module, "bayes", "Sampling")
    sys.modules.pop("faulty", None)


def running_sum(scan):
    return jax.jit(lambda row: scan(lambda total, one: (total + one,) * 2, 0.0, row)[1])


def test_loops_run_unfused_if_jax_drops_the_experimental_call(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.scheduling_groups", None)
    plain, row = running_sum(runpy.run_path(_compile.__file__)["fused_scan"]), np.arange(9.0)
    assert "xla_cpu_small_call" not in plain.lower(row).as_text()
    np.testing.assert_array_equal(plain(row), np.cumsum(row))
