"""The site's settings, for Sphinx."""

project = html_title = "barycenter-jax"
extensions = ["myst_parser"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
smartquotes = False
