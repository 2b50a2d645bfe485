"""Sphinx's settings for `make docs`. Neither the build nor the site uses the network."""

import re

from sphinx.application import Sphinx

import hippa

project = "hippa"
release = hippa.__version__
root_doc = "index"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"hippa {release}"
html_show_copyright = False
html_copy_source = False
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
default_role = "code"  # Docstrings put names in single backticks, as Markdown does.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False  # Or else parameters that share a description would each repeat it.


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Each section of the index becomes a group in the sidebar, so its tables are the one list of pages."""
    if name != root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        links = re.findall(r"(?m)^\| \[(.*?)\]\(([\w-]+)\.\w+\)", section)
        pages = "\n".join(f"{title} <{page}>" for title, page in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
