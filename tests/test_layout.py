"""Imports point one way, in the order in which the manual lists the packages."""

import ast
import graphlib
import importlib
import re

import pytest
from scenes import ROOT

ARCHITECTURE = (ROOT / "docs/architecture.md").read_text("utf-8")
PACKAGES = re.findall(r"^\| `(\w+)/` \|", ARCHITECTURE, re.M)
LAYERS = ["__main__", *PACKAGES, "extras", "limits", "errors", "version"]


def modules_in(package):
    paths = {}
    for path in (ROOT / package).rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        paths[name.removesuffix(".__init__")] = path
    return paths


@pytest.fixture(scope="module")
def imports():
    """The modules that each module imports, be it at its top, in a function or for types."""
    paths = modules_in("msseg")
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {each if each in paths else node.module for each in names}
    return {name: others & paths.keys() for name, others in found.items()}


def test_a_package_imports_only_from_below(imports):
    def layer(module):
        return -1 if module == "msseg" else LAYERS.index(module.split(".")[1])

    upward = [(a, b) for a, others in imports.items() for b in others if layer(b) < layer(a)]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle(imports):
    assert set(graphlib.TopologicalSorter(imports).static_order()) == imports.keys()


def test_the_architecture_names_only_files_that_exist():
    paths = [f"/{path.as_posix()}" for path in modules_in("msseg").values()]
    named = set(re.findall(r"`([a-z_/\d]+\.py)`", ARCHITECTURE))
    assert len(named) > 20
    assert {name for name in named if not any(path.endswith(f"/{name}") for path in paths)} == set()


# These need napari and PyTorch, which the tests do without.
NOT_IMPORTED = {
    "experiments.napari_screenshot",
    "experiments.objects.fit",
    "experiments.objects.model",
}


@pytest.mark.parametrize("name", sorted(modules_in("experiments").keys() - NOT_IMPORTED))
def test_an_experiment_finds_all_that_it_imports(name):
    assert importlib.import_module(name).__doc__
