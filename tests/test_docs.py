import re

import pytest
import yaml
from support import ROOT, code_blocks

import starris_torch as st
from starris_torch.files.config import read_config
from starris_torch.options import DesignOptions

# What we show runs without any note, also those that other tests ignore.
pytestmark = pytest.mark.filterwarnings("error")
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p, "python")], ids=lambda p: p.name
)
@pytest.mark.slow
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in code_blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["st"] is st


def test_the_example_config_is_valid(tmp_path):
    (text,) = code_blocks(ROOT / "docs/config.md", "yaml")
    (tmp_path / "example.yaml").write_text(text)
    assert read_config(tmp_path / "example.yaml").design.sinr == "exact"


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_index_lists_every_page():
    """Sphinx checks the side bar. This checks the list that a reader of the Markdown sees."""
    listed = re.findall(r"^- \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text(), re.MULTILINE)
    assert sorted([*listed, "index.md"]) == ["../CHANGELOG.md", *(page.name for page in MANUAL)]


def test_the_config_page_lists_every_option():
    section = (ROOT / "docs/config.md").read_text().partition("## What is designed for")[2]
    rows = re.findall(r"^\|.*", section.partition("\n## ")[0], re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", "".join(rows))) == sorted(DesignOptions.model_fields)


def test_the_changelog_and_the_citation_have_this_version():
    headings = re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert headings[0] == citation["version"] == st.__version__
