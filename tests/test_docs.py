import doctest
import importlib
import re
from pathlib import Path

import pytest

from jdtfl.settings import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_DOCTESTS = [
    path.relative_to(ROOT)
    for path in sorted((ROOT / "jdtfl").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def test_the_settings_page_is_the_generated_one():
    assert (ROOT / "docs/settings.md").read_text("utf-8") == reference.page()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("path", WITH_DOCTESTS, ids=str)
def test_docstring_examples(path):
    results = doctest.testmod(importlib.import_module(".".join(path.with_suffix("").parts)))
    assert (results.failed, results.attempted > 0) == (0, True)
