"""The site's settings, for Sphinx."""

project = html_title = "barycenter-jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
smartquotes = False

default_role = "code"  # Docstrings put code between single backticks.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Spelled out in full, they would bury the arguments.
autodoc_preserve_defaults = True
add_module_names = False
maximum_signature_line_length = 80
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
