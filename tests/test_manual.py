"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest
from scenes import ROOT, SAMPLES

from msseg.cli.segment import segment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
IN_A_TABLE = re.compile(r"\| `(msseg segment sample_images[^`]*)` \|")


def examples(page):
    text = page.read_text("utf-8")
    return [("sh", line) for line in IN_A_TABLE.findall(text)] + BLOCK.findall(text)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, run, workdir, monkeypatch):
    monkeypatch.setattr("webbrowser.open", bool)
    (workdir / "sample_images").symlink_to(SAMPLES)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(line, comments=True)
            assert (program, run(*words).exit_code) == ("msseg", 0), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(
        r'(?:\]\(|src=")([^):#"]*)#?([^):"]*)[)"]', page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-").lower() for t in titles]


def test_every_option_is_in_the_manual():
    page = (ROOT / "docs" / "command.md").read_text("utf-8")
    names = [name for option in segment.params for name in option.opts if name.startswith("--")]
    assert [name for name in names if name not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_generated_table_is_empty(page):
    tables = re.findall(r"<!-- (?!end)[^>]*-->\n(.*?)<!-- end -->", page.read_text("utf-8"), re.S)
    assert all(table.count("\n") > 2 for table in tables)
