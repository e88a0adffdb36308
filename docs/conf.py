"""Build the site with: sphinx-build -W docs site."""

from importlib import metadata

project = html_title = "netsurv_sk"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
copybutton_exclude = ".gp, .go"  # prompts and output
html_static_path, html_css_files = ["static"], ["wide.css"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,UnivariateFitter,StatisticalResult,BaseException",
}
# Listed as parameters are, attributes keep their trailing underscores and can share a line.
napoleon_custom_sections = [("Attributes", "params_style")]


def skip(app, what, name, member, skipped, options):
    """Leave out scikit-learn's generated methods, whose text links to its own site."""
    return (
        True
        if name.endswith("_request") or name in ("set_output", "get_metadata_routing")
        else None
    )


def setup(app):
    app.connect("autodoc-skip-member", skip)
