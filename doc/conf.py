"""Sphinx's settings for the manual, which ``make docs`` builds. Nothing here needs the network."""

import sys
from pathlib import Path

import lsst.meas.anacal

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "meas_anacal"
version = release = lsst.meas.anacal.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "readme_page", "task_pages"]
exclude_patterns = ["_build"]

# Headings get the anchors that GitHub gives them, so one link serves both the repository and the manual.
myst_heading_anchors = 6
smartquotes = False
# An indented block in a page is a formula, not Python.
highlight_language = "none"

# As in Rubin's docstrings, a name in single backticks links to that object.
default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "alabaster"
html_theme_options = {
    "description": f"Weak-lensing shear for the LSST Science Pipelines, version {version}",
    "page_width": "1200px",
    "sidebar_width": "260px",
    "body_max_width": "none",
    "show_relbar_bottom": True,
}
html_static_path = ["_static"]
html_css_files = ["meas_anacal/manual.css"]
html_show_copyright = False
html_copy_source = False
