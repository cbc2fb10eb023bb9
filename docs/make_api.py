"""Write api.md from the public names' own signatures and docstrings: python docs/make_api.py"""

import ast
import inspect
import re
from pathlib import Path

import jaxfit
from jaxfit.losses.base import ModelLoss

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# API reference

These are all the public names, each reached as `jaxfit.NAME`; anything else may change. Most work
needs only `read`, `fit`, `Result`, `score` and `write_report`. Times are in ms and voltages in mV.
`python docs/make_api.py` writes this page from the docstrings.
"""
# By the folder that defines a name.
TOPICS = {
    "recordings": "Recordings",
    "models": "Models",
    "simulation": "Simulation",
    "fitting": "Fitting",
    "methods": "Parts of methods",
    "results": "Results",
    "analysis": "Analysis",
    "comparing": "Drug effects",
    "report": "Figures and the report",
    "export": "Export",
    "ensembles": "Ensembles and batches",
    "benchmarking": "Benchmarking",
    "losses": "Losses",
    "optimize": "Optimizers",
    "errors": "Errors",
}


def call_form(name, thing):
    """The signature without its types, which the source has."""
    try:
        given = inspect.signature(thing).parameters.values()
    except ValueError:
        return name
    bare = [one.replace(annotation=one.empty) for one in given if one.name not in ("self", "cls")]
    text = str(inspect.Signature(bare)).replace("<factory>", "...")
    return name + re.sub(r"<function .*?>(?=[,)])", "...", text)


def as_markdown(thing):
    """Its docstring, with the arguments as a list."""
    text = inspect.cleandoc(thing.__doc__).replace("Args:\n", "")
    text, _, returned = text.partition("Returns:\n")
    text += returned and "Returns: " + inspect.cleandoc(returned)
    return re.sub(r"(?m)^ {8}", "  ", re.sub(r"(?m)^    ([\w, ]+):", r"- `\1`:", text))


def members(cls):
    shared = vars(ModelLoss) if issubclass(cls, ModelLoss) else {}
    for name, member in {**shared, **vars(cls)}.items():
        inner = getattr(member, "fget", getattr(member, "__func__", member))
        inherited = name not in shared and any(hasattr(base, name) for base in cls.__bases__)
        if inspect.isfunction(inner) and not name.startswith("_") and not inherited:
            form = name if isinstance(member, property) else call_form(name, inner)
            summary = " ".join((inner.__doc__ or "").split("\n\n")[0].split())
            yield f"- `.{form}`" + f": {summary}" * bool(summary)


def entry(name, thing):
    if inspect.ismodule(thing):
        return "\n".join(entry(f"{name}.{one}", getattr(thing, one)) for one in thing.__all__)
    listed = ["\n".join(members(thing))] if inspect.isclass(thing) else []
    parts = [f"### `{name}`", f"`{call_form(name, thing)}`", as_markdown(thing), *listed]
    return "\n\n".join(part for part in parts if part) + "\n"


def page():
    stub = ast.parse(Path(jaxfit.__file__).with_suffix(".pyi").read_text("utf-8"))
    folders = {line.names[0].name: line.module.partition(".")[0] for line in stub.body}
    del folders["__version__"]
    parts = [INTRODUCTION]
    for folder in sorted(set(folders.values()), key=list(TOPICS).index):
        names = sorted((name for name in folders if folders[name] == folder), key=str.lower)
        parts += [f"## {TOPICS[folder]}\n", *(entry(name, getattr(jaxfit, name)) for name in names)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
