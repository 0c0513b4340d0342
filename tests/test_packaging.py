"""What pyproject.toml lists agrees with the source."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
LAYERS = SETTINGS["tool"]["setuptools"]["package-dir"].values()
SOURCES = [path.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]


def test_the_wheel_has_every_package():
    found = {".".join(["qarma", *path.parent.parts]) for path in SOURCES}
    assert sorted(SETTINGS["tool"]["setuptools"]["packages"]) == sorted(found)


def list_imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_every_imported_library_is_declared():
    project, installed = SETTINGS["project"], packages_distributions()
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    declared = {canonicalize_name(Requirement(line).name) for lines in lists for line in lines}
    imported = {name.partition(".")[0] for path in SOURCES for name in list_imports(path)}
    libraries = sorted(imported - sys.stdlib_module_names - {"qarma"})
    assert "numpy" in libraries
    assert [
        name for name in libraries if declared.isdisjoint(map(canonicalize_name, installed[name]))
    ] == []


def test_the_readme_names_the_wheel_of_this_version():
    assert f"qarma_stream-{SETTINGS['project']['version']}-py3" in (ROOT / "README.md").read_text()
