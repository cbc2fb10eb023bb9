"""Everything that a user's code can name. To record a release: python surface.py > VERSION.json"""

import inspect
import json
import re

import typer

import jaxfit
import jaxfit.recordings
from jaxfit.cli.main import app

PLAIN = (type(None), bool, int, float, str, tuple)


def arguments(function):
    """As they would be written, with `...` for a default that has no lasting text."""
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    bare = [
        one.replace(annotation=one.empty)
        if one.default is one.empty or type(one.default) in PLAIN
        else one.replace(annotation=one.empty, default=...)
        for one in given
    ]
    return re.sub(r"^\(|\)$", "", str(inspect.Signature(bare)))


def names_in(module):
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            yield from ((f"{path}.{one}", arguments(getattr(thing, one))) for one in thing.__all__)
            continue
        yield path, arguments(thing)
        for member in dir(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                yield f"{path}.{member}", arguments(getattr(thing, member))


def flags(command):
    """Each option's spellings, and the name of each positional argument."""
    return [spelling for one in command.params for spelling in (*one.opts, *one.secondary_opts)]


def surface(registry):
    program = typer.main.get_command(app)
    commands = {"": program, **program.commands}
    return {
        "names": dict([*names_in(jaxfit), *names_in(jaxfit.recordings)]),
        "flags": {name: " ".join(flags(command)) for name, command in commands.items()},
        "options": {
            f"{clamp} {name}": " ".join(
                registry.checked_options(registry.find_method(name, clamp), {})
            )
            for clamp, methods in registry.METHODS.items()
            for name in methods
        },
    }


if __name__ == "__main__":
    from jaxfit.fitting import registry

    print(json.dumps(surface(registry), indent=1))
