"""Imports point one way, in the order that the manual lists the packages."""

import importlib
import re

import pytest
from scenes import ROOT

LISTED = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
ORDER = [*LISTED, "extras", "limits", "errors", "version"]
PACKAGES = sorted(path.parent.name for path in ROOT.glob("msseg/*/__init__.py"))
EXPERIMENTS = {path.stem for path in ROOT.glob("experiments/[!_]*.py")}


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_imports_only_from_below(package):
    for path in (ROOT / "msseg" / package).rglob("*.py"):
        imported = re.findall(r"(?:from|import) msseg(?:\.| import )(\w+)", path.read_text("utf-8"))
        assert set(imported) <= set(ORDER[ORDER.index(package) :]), path


@pytest.mark.parametrize("name", sorted(EXPERIMENTS - {"napari_screenshot"}))
def test_an_experiment_finds_all_that_it_imports(name):
    assert importlib.import_module(f"experiments.{name}").__doc__


def test_few_files_outside_the_groupings_ask_which_is_in_use():
    asks = re.compile(r"""(settings|self|asked)(\.|\["|\.get\(")(objects|mean_size|regions)\b""")
    files = [path for path in ROOT.glob("msseg/**/*.py") if "groupings" not in path.parts]
    names = {path.name for path in files if asks.search(path.read_text("utf-8"))}
    assert names == {"settings.py", "spelling.py", "cuts.py", "tables.py"}
