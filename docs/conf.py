"""The site's settings. `make docs` builds it into build/site, and fails on any warning."""

import importlib

from docutils.utils.math import latex2mathml
from sphinx.util import logging

project = html_title = "kcqf_jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
highlight_language = "text"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
add_module_names = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False

PUBLIC_MODULES = ["kcqf_jax", *(f"kcqf_jax.{name}" for name in ("noise", "metrics", "plot", "systems", "method"))]


def as_mathml(block):
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""

    def visit(translator, node):
        translator.body.append(latex2mathml.tex2mathml(node.astext(), as_block=block))
        node.children = []

    return visit, lambda translator, node: None


def require_every_public_name(app, environment):
    documented = environment.get_domain("py").objects
    for module in PUBLIC_MODULES:
        for name in importlib.import_module(module).__all__:
            if f"{module}.{name}" not in documented:
                logging.getLogger(__name__).warning(f"{module}.{name} is public, but is not in the reference.")


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml(block=False), as_mathml(block=True))
    app.connect("env-check-consistency", require_every_public_name)
