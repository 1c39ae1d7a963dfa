"""Rules for the source that no linter holds."""

import ast
import re
import sys
import tomllib
from collections import defaultdict
from importlib.metadata import packages_distributions

from tests.support.common import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
TREES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for folder in PROJECT["tool"]["setuptools"]["package-dir"].values()
    for path in (ROOT / folder).rglob("*.py")
}


def test_no_class_name_has_two_meanings():
    places = defaultdict(list)
    for path, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                places[node.name].append(str(path))
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_every_imported_package_is_a_declared_dependency():
    def normal(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    imported = set()
    for node in (node for tree in TREES.values() for node in ast.walk(tree)):
        if isinstance(node, ast.Import):
            imported.update(alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module.partition(".")[0])
    declared, providers = set(map(normal, PROJECT["project"]["dependencies"])), packages_distributions()
    others = imported - sys.stdlib_module_names - {"tickdex"}
    assert "numpy" in others
    assert [name for name in others if declared.isdisjoint(map(normal, providers[name]))] == []


def test_the_architecture_page_names_only_files_that_exist():
    named = set(re.findall(r"`([\w/]+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8")))
    assert len(named) > 20
    assert [name for name in named if not (ROOT / name).exists()] == []
