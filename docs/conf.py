"""Sphinx's settings. `make docs` builds the site from the top of the repository.

The pages are plain Markdown with relative links, so that they read the same in the repository.
"""

from docutils import nodes
from latex2mathml.converter import convert

import erlmix_dist

project = "erlmix-dist"
author = "the erlmix-dist developers"
copyright = author
release = erlmix_dist.__version__

root_doc = "index"
include_patterns = ["index.rst", "CHANGELOG.md", "docs/*.md", "docs/*.rst"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give types in words
autodoc_default_options = {
    "members": True,
    "inherited-members": "rv_continuous,rv_generic,Continuous,Distribution,BaseException",
}
napoleon_use_param = False  # types stay as words, and are not looked up
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    if is_block:  # the theme would give it a vertical scroll bar
        mathml = mathml.replace("<math ", '<math style="overflow-y: hidden; padding: 0.4em 0" ', 1)
    writer.body.append(mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
