"""What pyproject.toml lists agrees with the source."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import qarma
import qarma.core

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = {folder: name for name, folder in SETTINGS["tool"]["setuptools"]["package-dir"].items()}
SOURCES = [path.relative_to(ROOT) for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]


def test_the_wheel_has_every_package():
    found = {".".join([FOLDERS[path.parts[0]], *path.parts[1:-1]]) for path in SOURCES}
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


def test_the_readme_names_the_pythons_that_are_claimed():
    claimed = re.findall(r"Python :: (3\.\d+)", str(SETTINGS["project"]["classifiers"]))
    assert SETTINGS["project"]["requires-python"] == f">={claimed[0]}"
    assert f"Python {claimed[0]} to {claimed[-1]}" in (ROOT / "README.md").read_text()
    assert (
        re.search(r"FROM python:([\d.]+)", (ROOT / "docker/Dockerfile").read_text())[1] in claimed
    )


def test_the_short_import_has_every_public_name():
    assert dir(qarma) == sorted(qarma.core.__all__)
    assert all(getattr(qarma, name) is getattr(qarma.core, name) for name in qarma.__all__)


def test_the_library_loads_neither_kafka_nor_rocksdb(tmp_path):
    (tmp_path / "a.csv").write_text("heat,failure\n" + "20,0\n" * 90 + "80,1\n" * 10)
    code = """
import sys, qarma
assert "numba" not in sys.modules  # or `qarma --help` would wait for it
from qarma import mine, backtest, inspect
target = inspect("a.csv").options["target"]
assert len(mine("a.csv", target=target)) and len(backtest("a.csv", target=target).alert_set)
print(*sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "qarma.core.inspection" in run.stdout, run.stderr
    assert re.findall(r"kafka|faust|rocksdict|qarma\.(?:state|stream|cli)", run.stdout) == []
