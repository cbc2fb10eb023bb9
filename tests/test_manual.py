import re
from pathlib import Path

import pytest

import jaxfit
from jaxfit.models.toml_file import parse_model

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["docs/models.md", "docs/methods.md"])
def test_python_examples_run_and_print_numbers(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "manual"})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert "nan" not in printed


def test_the_example_model_file_is_valid():
    (text,) = blocks("docs/models.md", "toml")
    assert list(parse_model(text).channels) == ["leak", "k", "km"]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_loads():
    assert all(getattr(jaxfit, name) is not None for name in jaxfit.__all__)
