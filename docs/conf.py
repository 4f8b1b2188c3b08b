"""The site: sphinx-build -W docs build/site"""

from importlib.metadata import version as version_of

project = "varce"
release = version_of(project)
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx-mathjax-offline",  # So that formulas need no network.
]
templates_path = ["templates"]
exclude_patterns = ["templates"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
smartquotes = False  # Options such as "reml" get copied into code.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Some names differ only by case, which not every file system can tell apart.
autosummary_filename_map = {
    f"varce.{name}": f"varce.{name}-function" for name in ("plan", "sensitivity")
}
