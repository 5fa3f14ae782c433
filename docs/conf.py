"""The Sphinx configuration of the manual, whose source directory is the repository's root."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

import malliax as mx

project = "malliax"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
external_toc_path = "docs/toc.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".gp, .go"

PUBLIC = {name: module for module in (mx, mx.models) for name in module.__all__ if name != "models"}
# The methods of the other classes (processes, laws, estimators) are hooks for the library itself.
WITH_METHODS = re.compile(
    r"malliax\.(paths\.events|results|api\.estimators\.base|models(?!.*regimes))"
)


def write_interface_pages(app):
    """Write one page for each public name, which autodoc fills from its docstring."""
    for name, module in PUBLIC.items():
        value = getattr(module, name)
        kind = "class" if inspect.isclass(value) else "function"
        text = f"{name}\n{'=' * len(name)}\n\n.. auto{kind}:: {module.__name__}.{name}\n"
        if kind == "class" and WITH_METHODS.match(value.__module__) and tuple not in value.mro():
            text += "   :members:\n   :inherited-members: Mapping\n"
        # The folder of a class differs from that of a function, for file systems that ignore case.
        file = Path(app.confdir, "api", module.__name__, kind, f"{name}.rst")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, "utf-8")


def hide_constructors(app, kind, name, value, options, signature, returns):
    """Results and paths are made by the library, so their constructors are not public."""
    if kind == "class" and value.__module__.startswith(("malliax.results", "malliax.paths.events")):
        return "", None
    return None


def link_public_names(app, document):
    """Link inline code that starts with a public name to that name's page."""
    for code in list(document.findall(nodes.literal)):
        match = re.fullmatch(r"(?:mx\.)?(\w+)(\(.*\))?", code.astext(), re.S)
        if not match or match[1] not in PUBLIC:
            continue
        if isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref):
            continue
        target = f"{PUBLIC[match[1]].__name__}.{match[1]}"
        link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
        code.replace_self(link)
        link += code


def write_mathml(translator, node):
    """Render a formula when the site is built, so that it needs no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = convert(node.astext(), display=display)
    translator.body.append(f'<p class="formula">{formula}</p>' if display == "block" else formula)
    raise nodes.SkipNode


def setup(app):
    write_interface_pages(app)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("doctree-read", link_public_names)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
