"""Code and scripts written for a release must keep working."""

import inspect
import json
import runpy
from pathlib import Path

import pytest

from jaxfit.fitting import registry

HERE = Path(__file__).parent


@pytest.fixture(scope="module", params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


@pytest.fixture(scope="module")
def today():
    return runpy.run_path(str(HERE / "surface.py"))["surface"](registry)


def breaks(old, new):
    """Whether some call with the old arguments would now fail, or mean something else."""
    old, new = (inspect.signature(eval(f"lambda {text}: 0")).parameters for text in (old, new))
    by_position = [name for name, one in old.items() if one.kind < one.KEYWORD_ONLY]
    changed = [
        name
        for name, one in old.items()
        if name not in new
        or new[name].kind not in (one.kind, one.POSITIONAL_OR_KEYWORD)
        or one.default not in (one.empty, new[name].default)
    ]
    needed = [
        name
        for name, one in new.items()
        if name not in old
        and one.default is one.empty
        and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    ]
    return bool(changed or needed) or list(new)[: len(by_position)] != by_position


def test_what_counts_as_breaking():
    old = "a, b=1, *, c=2"
    assert not any(breaks(old, new) for new in (old, "a=0, b=1, d=3, c=2, **more"))
    worse = ("a, b=1", "a, d=3, b=1, c=2", "a, *, b=1, c=2", "a, b=2, c=2", "a, b=1, *, c=2, d")
    assert all(breaks(old, new) for new in worse)


def test_every_name_takes_its_old_arguments(released, today):
    old, new = released["names"], today["names"]
    assert [name for name in old if name not in new or breaks(old[name], new[name])] == []


@pytest.mark.parametrize("kind", ["flags", "options"])
def test_every_command_and_method_keeps_its_options(released, today, kind):
    lost = {
        owner: set(words.split()) - set(today[kind][owner].split())
        for owner, words in released[kind].items()
    }
    assert {owner: words for owner, words in lost.items() if words} == {}
