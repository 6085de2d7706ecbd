"""Sphinx settings."""

import doctest

import jointdisp

project = "jointdisp"
author = "The jointdisp developers"
copyright = "2026, the jointdisp developers"
release = jointdisp.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
extensions += ["matplotlib.sphinxext.plot_directive"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
doctest_global_setup = "import matplotlib; matplotlib.use('agg')"
html_theme_options = {"page_width": "1250px", "body_max_width": "none"}
plot_include_source = True
plot_html_show_source_link = plot_html_show_formats = False
plot_formats = ["png"]
plot_rcparams = {"savefig.bbox": "tight"}
plot_apply_rcparams = True
