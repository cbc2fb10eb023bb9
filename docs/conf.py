"""The site: sphinx-build -W docs build/site"""

import inspect
import re

import typer
from sphinx.util.docutils import SphinxDirective

import jaxfit
from jaxfit.cli.main import app

project = html_title = "jaxfit"
release = jaxfit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
# Docstrings mark code with single backticks, and quote strings that must stay as typed.
default_role = "literal"
smartquotes_action = "D"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False

SHARED_PANELS = ("Reading", "Model", "Fitting")


def marked(text):
    return re.sub(r"--[a-z-]+", r"`\g<0>`", inspect.cleandoc(text))


def option_table(options):
    rows = [".. list-table::", "   :header-rows: 1", "", "   * - Option", "     - Meaning"]
    for one in options:
        flags = [*one.opts, *one.secondary_opts] if one.param_type_name == "option" else []
        name = " ".join(filter(None, [" / ".join(flags), one.metavar])) or one.name.upper()
        has_default = one.default is not None and one.default is not False
        meaning = marked(one.help) + f" Default: `{one.default}`." * has_default
        rows += [f"   * - `{name}`", f"     - {meaning}"]
    return "\n".join(rows) if options else ""


def section(title, *paragraphs):
    return "\n\n".join([f"{title}\n{'-' * len(title)}", *paragraphs])


class Commands(SphinxDirective):
    """Each command's help, with the groups of options that several share given once."""

    def run(self):
        commands, sections = typer.main.get_command(app).commands, []
        shared = {
            panel: {one.name: one for one in commands["fit"].params if one.rich_help_panel == panel}
            for panel in SHARED_PANELS
        }
        for name, command in commands.items():
            names = {one.name for one in command.params}
            taken = [panel for panel in shared if shared[panel].keys() <= names]
            own = [one for one in command.params if one.rich_help_panel not in taken]
            also = f"Also: {', '.join(f'`{panel} options`_' for panel in taken)}." * bool(taken)
            text = marked(command.help)
            sections.append(section(f"jaxfit {name}", text, option_table(own), also))
        for panel, options in shared.items():
            sections.append(section(f"{panel} options", option_table(options.values())))
        return self.parse_text_to_nodes("\n\n".join(sections), allow_section_headings=True)


def setup(sphinx):
    sphinx.add_directive("commands", Commands)
