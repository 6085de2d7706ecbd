"""Sphinx settings."""

import doctest

import jointdisp

project = "jointdisp"
author = "The jointdisp developers"
copyright = "2026, the jointdisp developers"
release = jointdisp.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
doctest_global_setup = "import matplotlib; matplotlib.use('agg')"
html_theme_options = {"page_width": "1250px", "body_max_width": "none"}
