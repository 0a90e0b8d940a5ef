"""The site: ``sphinx-build docs site``, with the package installed."""

import pymc_gibbs

project = "pymc-gibbs"
release = pymc_gibbs.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"  # a public name in single backticks becomes a link
autodoc_typehints = "none"  # the docstrings give the types
napoleon_google_docstring = False
napoleon_use_rtype = False

html_title = project
html_show_copyright = False
html_theme_options = {"page_width": "1100px", "description": "Exact Gibbs step methods for PyMC"}
