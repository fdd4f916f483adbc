"""The manual's examples run, its links lead somewhere, and its generated tables are filled in."""

import re
import shlex
import shutil

import pytest
import rasterio
import tifffile
from PIL import Image
from scenes import ROOT, SAMPLES

from msseg.cli.segment import segment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE_BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND_IN_TABLE = re.compile(r"\| `(msseg segment sample_images[^`]*)` \|")
LINK = re.compile(r'(?:\]\(|src=")([^):#"]*)#?([^):"]*)[)"]')
TABLE_START = re.compile(r"<!-- (?!end )([^>]*) -->")

# The examples run on small copies of the samples, except those whose size a page asserts.
FULL_SIZE = {
    "api.md": ["astronaut.png", "coffee.png", "itaipu/itaipu_B4.tif"],
    "scenes.md": ["itaipu/*.tif"],
    "tiles.md": ["itaipu/itaipu_B4.tif"],
}
SMALL_SIDE = 64  # pixels


def examples(page):
    """Return the language and the code of each example, in order."""
    text = page.read_text("utf-8")
    return [("sh", line) for line in COMMAND_IN_TABLE.findall(text)] + CODE_BLOCK.findall(text)


def generated_tables():
    """Return the page and the name of each table that an experiment writes."""
    return [(page, name) for page in PAGES for name in TABLE_START.findall(page.read_text("utf-8"))]


def file_name(value):
    return getattr(value, "name", None)


@pytest.fixture(scope="module")
def small_samples(tmp_path_factory):
    """A copy of sample_images, with the photographs downsampled and the flat TIFFs cropped."""
    folder = shutil.copytree(SAMPLES, tmp_path_factory.mktemp("manual") / "sample_images")
    for path in folder.glob("*.png"):
        image = Image.open(path)
        image.thumbnail((SMALL_SIDE, SMALL_SIDE))
        image.save(path)
    for path in folder.glob("nuclei/*.tif"):
        tifffile.imwrite(path, tifffile.imread(path)[:SMALL_SIDE, :SMALL_SIDE])
    for path in folder.glob("itaipu/*.tif"):
        with rasterio.open(path) as scene:
            corner = scene.read()[:, :SMALL_SIDE, :SMALL_SIDE]
            profile = scene.profile | {"width": SMALL_SIDE, "height": SMALL_SIDE}
        with rasterio.open(path, "w", **profile) as scene:
            scene.write(corner)
    return folder


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=file_name)
def test_examples(page, run, workdir, small_samples, monkeypatch):
    monkeypatch.setattr("webbrowser.open", bool)
    samples = shutil.copytree(small_samples, workdir / "sample_images")
    for pattern in FULL_SIZE.get(page.name, []):
        for path in SAMPLES.glob(pattern):
            shutil.copy(path, samples / path.relative_to(SAMPLES))
    namespace = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, namespace)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(line, comments=True)
            if words[0] == "segment":
                words += ["--jobs", 1]  # starting workers would take longer than the work
            assert (program, run(*words).exit_code) == ("msseg", 0), line


@pytest.mark.parametrize("page", PAGES, ids=file_name)
def test_links(page):
    for target, anchor in LINK.findall(page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-").lower() for t in titles]


def test_every_option_is_in_the_manual():
    page = (ROOT / "docs" / "command.md").read_text("utf-8")
    names = [name for option in segment.params for name in option.opts if name.startswith("--")]
    assert [name for name in names if name not in page] == []


@pytest.mark.parametrize(("page", "name"), generated_tables(), ids=file_name)
def test_a_generated_table_has_full_rows(page, name):
    table = re.search(rf"<!-- {name} -->\n((?:\|.*\n)*)<!-- end -->", page.read_text("utf-8"))
    header, rule, *rows = table[1].splitlines()
    assert rows
    assert {line.count(" | ") for line in (rule, *rows)} == {header.count(" | ")}


def test_the_generated_tables_are_found():
    assert (ROOT / "docs" / "performance.md", "peers") in generated_tables()
