"""Sphinx's settings for `make docs`.

The source folder is the whole checkout, so that a link to the README, an example or a config is
the same relative path on the site as in a Markdown viewer.
"""

import re
import sys
from pathlib import Path

import starris_torch as st

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent

project = html_title = "starris-torch"
release = st.__version__
root_doc = "docs/index"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # copies MathJax into the site, which then needs no network
]

# A script or a config to which a page links becomes a page too. Other files become downloads.
LISTINGS = {
    (page.parent / target).resolve().relative_to(ROOT).as_posix()
    for page in (ROOT / "README.md", *DOCS.glob("*.md"))
    for target in re.findall(r"\]\(([^):#]+\.(?:py|yaml))\)", page.read_text(encoding="utf-8"))
}
source_suffix = dict.fromkeys((".md", ".py", ".yaml"), "markdown")
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", *sorted(LISTINGS)]
exclude_patterns = [".*", "build", "runs"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4

html_theme = "furo"
html_show_copyright = html_copy_source = False

# The reference names everything as `import starris_torch as st` does.
sys.modules |= {"st": st, "st.correlation": st.correlation, "st.plot": st.plot}
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
toc_object_entries = False
# These keep "a, b: text" as one entry, under Args and under Attributes.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]


def show_listing(app, docname, source):
    path = Path(app.env.doc2path(docname, base=False))
    if path.suffix != ".md":
        title = f"---\norphan: true\nnosearch: true\n---\n# `{path.as_posix()}`\n"
        source[0] = f"{title}\n````{path.suffix[1:]}\n{source[0]}````\n"


def plain_signature(app, what, name, value, options, signature, returns):
    """Leave out private arguments, and write Ellipsis as it is typed."""
    if signature:
        return re.sub(r", _\w+=[^,)]+", "", signature).replace("Ellipsis", "..."), returns


def link_pages(app, what, name, value, options, lines):
    """Where a docstring names a page, as in docs/solvers.md, link to it."""
    lines[:] = [re.sub(r"\b(docs/[\w-]+)\.md", r":doc:`/\1`", line) for line in lines]


def write_front_page(app, error):
    redirect = f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
    Path(app.outdir, "index.html").write_text(redirect)


def setup(app):
    app.connect("source-read", show_listing)
    app.connect("autodoc-process-signature", plain_signature)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("build-finished", write_front_page)
