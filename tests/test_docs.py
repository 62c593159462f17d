"""The docs: their snippets, their links, and their list of the API."""

import inspect
import re
from pathlib import Path

import pytest

import jaxbeam as jb
from jaxbeam.analyses.registry import ANALYSES

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text], ids=lambda p: p.name)
def test_snippets_give_the_values_in_their_comments(page):
    if "Section.catalogue(" in "".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)):
        pytest.importorskip("structuralcodes")
    names, checked = {}, 0
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(block, names)
        for expression, shown in re.findall(r"^(\S.*?)  # (-?\d+\.\d+)$", block, re.MULTILINE):
            assert f"{eval(expression, names):.{len(shown.partition('.')[2])}f}" == shown
            checked += 1
    assert checked


def test_the_model_file_that_is_shown_loads(tmp_path):
    whole, units = re.findall(r"```toml\n(.*?)```", PAGES[ROOT / "docs" / "files.md"], re.DOTALL)
    (tmp_path / "shown.toml").write_text(whole + units, "utf-8")
    assert jb.load(tmp_path / "shown.toml").loads[0].qy == (-10, -25)


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / (name or page.name)).resolve()
            assert target.exists(), f"{page.name} links to {name}"
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert not anchor or anchor in anchors, f"{page.name} links to {name}#{anchor}"


def test_the_api_page_has_every_name_and_option():
    text = PAGES[ROOT / "docs" / "api.md"]
    assert set(jb.__all__) <= set(re.findall(r"`(\w+)`", text))
    for name, analysis in ANALYSES.items():
        options = re.search(rf"^\| \[`{name}`\]\S* \|(.*?)\|", text, re.MULTILINE)[1]
        assert set(re.findall(r"\w+", options)) == set(inspect.signature(analysis).parameters) - {"model"}
