"""Sphinx's settings for `make docs`. The source folder is the top of the repository."""

import logging
import sys
from pathlib import Path

import spatial_zoo

sys.path.insert(0, str(Path(__file__).parent))
logging.basicConfig()  # Or the theme's colours would turn on every library's notices.

project = "spatial_zoo"
release = spatial_zoo.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "equations",
    "links",
    "navigation",
    "reference",
]

root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/api/*", "models/*.md", "case_studies/*"]
exclude_patterns = [".*", "**/.*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
smartquotes_action = "D"  # Dashes only: what a docstring quotes is there to be typed.

autodoc_typehints = "none"  # The docstrings give the types, in words.
autosummary_generate = False
default_role = "py:obj"
highlight_language = "none"  # Of the equations in docstrings
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_use_index = False
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div:not(.output, .highlight-text, .highlight-none) > .highlight pre"
