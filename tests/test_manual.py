import re
import shlex
import shutil
from operator import attrgetter
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import jaxfit
from jaxfit.benchmarking.suite import load_suite
from jaxfit.cli.main import app
from jaxfit.models.toml_file import parse_model
from jaxfit.simulation.predict import predict

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
# Examples run as printed, but for these sizes, and with a small model in place of the largest.
SMALLER = {
    "draws=200": "draws=3",
    "num_warmup=200, num_samples=200": "num_warmup=5, num_samples=5",
    "particles=900": "particles=100",
    '"soma"': '"rvlm"',
}
# One needs a cluster. The other runs in NEURON, as tests/export/run_in_neuron.py does.
ELSEWHERE = ("dask_jobqueue", "from neuron import")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    found = re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return [text for kind, text in found if kind == language]


def python_of(page):
    code = "\n".join(b for b in blocks(page, "python") if not any(w in b for w in ELSEWHERE))
    for large, small in SMALLER.items():
        code = code.replace(large, small)
    return code


def commands_of(page):
    text = "\n".join(blocks(page, "sh") + blocks(page, "")).replace("\\\n", " ")
    lines = re.findall(r"^(?:\w+=\w+ )?jaxfit (.*)", text, re.MULTILINE)
    inline = re.findall(r"`jaxfit (benchmark benchmarks/[^`]*)`", page.read_text("utf-8"))
    return [shlex.split(line, comments=True) for line in lines + inline]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The files that the examples speak of. A format is told from content, so all are CSV."""
    folder = tmp_path_factory.mktemp("lab")
    for seed, name in enumerate(("other.abf", "cell.abf")):
        stimulus = jaxfit.stimuli.random_steps(200, amplitudes=(-5, 5), lengths=(5, 30), seed=seed)
        recording = predict(jaxfit.load_model("rvlm"), stimulus).to_recording(0.25, seed)
        jaxfit.write_csv(recording, folder / name)
    shutil.copy(folder / "cell.abf", folder / "cell.csv")
    jaxfit.fit(recording, "rvlm").save(folder / "fit")
    return folder


@pytest.mark.parametrize("page", [*filter(python_of, PAGES)], ids=name_of)
def test_python_examples_run(page, lab, tmp_path, monkeypatch, capsys):
    code = python_of(page)
    shutil.copytree(lab, tmp_path, dirs_exist_ok=True)
    if 'save("fit")' in code:
        shutil.rmtree(tmp_path / "fit")
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "manual"})
    printed = capsys.readouterr().out
    assert bool(re.search(r"\d", printed)) == ("print(" in code)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", [*filter(commands_of, PAGES)], ids=name_of)
def test_every_command_has_only_real_options_and_names(page):
    known = typer.main.get_command(app).commands
    for name, *arguments in commands_of(page):
        given = known[name].make_context(name, arguments).params
        if name == "benchmark" and str(given["suite"]).startswith("benchmarks/"):
            suite = load_suite(ROOT / given["suite"])
            assert all(suite.problem(one) for one in given["problems"] or ())
            assert all(suite.estimator(one) is not None for one in given["estimators"] or ())
            assert set(given["studies"] or ()) <= set(suite.studies)


def test_the_readmes_commands_lead_from_a_file_to_a_prediction(lab, tmp_path, monkeypatch):
    shutil.copytree(lab, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("fit"))
    monkeypatch.chdir(tmp_path)
    for command in commands_of(ROOT / "README.md"):
        # The last value of an option counts, and the lab's file has one sweep.
        smaller = ["--sweeps", "0"] + ["--model", "rvlm"] * (command[0] == "fit")
        done = CliRunner().invoke(app, command + smaller)
        assert done.exit_code == 0, done.output
    assert "Prediction, figure 1" in (tmp_path / "fit" / "report.html").read_text("utf-8")


def test_the_example_model_file_is_valid():
    (text,) = blocks(ROOT / "docs" / "reference" / "models.md", "toml")
    assert list(parse_model(text).channels) == ["leak", "k"]


def test_the_tutorials_formula_joins_a_model():
    _, formula = blocks(ROOT / "docs" / "tutorials" / "own-channels.md", "toml")
    model = parse_model(f"[channels.kv3]\ng = 10\nreversal = -85\n{formula}")
    assert model.parameters["km.p.half"].free


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_reference_has_every_public_name_once():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/api/*.rst"))
    listed = re.findall(r"auto(?:function|class|exception):: (?:jaxfit::)?(\S+)", pages)
    names = {*jaxfit.__all__, *(f"stimuli.{name}" for name in jaxfit.stimuli.__all__)}
    assert sorted(listed) == sorted(names - {"__version__", "stimuli"})
    assert all(attrgetter(name)(jaxfit).__doc__ for name in listed)
