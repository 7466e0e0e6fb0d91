"""Sphinx's settings. The site's source is the repository itself, so that links work in both."""

import sys
from pathlib import Path

import unrolled

sys.path.insert(0, str(Path(__file__).parent / "sphinx"))

project, release = "unrolled", unrolled.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
extensions += ["sphinx_gallery.gen_gallery", "pages", "mathematics"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "datasets/*.md", "unrolled/*/pretrained/*.md"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
add_module_names = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "docs/gallery",
    "filename_pattern": ".",
    "ignore_pattern": "reproduce_papers",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,
    "abort_on_example_error": True,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = "unrolled"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["sphinx/static"]
html_css_files = ["site.css"]
