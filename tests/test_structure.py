"""Rules about the shape of the source that the linters cannot express."""

import ast
import graphlib
import re
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

from tests.marks import SLOW
from tests.support import ROOT

REPEATED_CLASS_NAMES_MAX = 6


def read_source():
    """Each source file's path, without its suffix, and its syntax tree."""
    paths = sorted([*ROOT.glob("venuekit/**/*.py"), *ROOT.glob("venues/**/*.py")])
    return {path.relative_to(ROOT).with_suffix(""): ast.parse(path.read_bytes()) for path in paths}


def imported_modules(tree, package, modules):
    """Every module that a file imports, including inside functions and under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield name if (name := f"{base}.{alias.name}") in modules else base


def import_cycles(trees, compiled=()):
    """One cycle for each folder that has any."""
    names = {path: ".".join(path.parts).removesuffix(".__init__") for path in trees}
    modules = {*names.values(), *compiled}
    folders = defaultdict(dict)
    for path, tree in trees.items():
        package = ".".join(path.parent.parts)
        folders[package][names[path]] = set(imported_modules(tree, package, modules))
    cycles = []
    for imports in folders.values():
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            cycles.append(" imports ".join(reversed(error.args[1])))
    return cycles


def repeated_class_names(trees):
    files = defaultdict(list)
    for path, tree in trees.items():
        if path.name in ("aio", "blocking"):  # Each names its classes after those it stands for.
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                files[node.name].append(str(path))
    return {name: paths for name, paths in files.items() if len(paths) > 1}


@pytest.fixture(scope="module")
def source():
    return read_source()


def test_the_files_of_a_folder_have_no_import_cycle(source):
    paths = (path.relative_to(ROOT).with_suffix("") for path in ROOT.glob("venuekit/**/*.pyx"))
    cycles = import_cycles(source, compiled=[".".join(path.parts) for path in paths])
    assert not cycles, "\n".join(cycles)


def test_no_file_imports_venues_by_the_name_that_a_user_may_have(source):
    """The files of `venues/` import each other relatively, and name `accounts` by `__package__`."""
    wrong = [
        f"{path}.py:{node.lineno}"
        for path, tree in source.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom | ast.keyword)
        and re.match(r"(from |import |accounts=')venues\b", ast.unparse(node))
    ]
    assert wrong == []


def test_few_class_names_are_defined_twice(source):
    repeated = repeated_class_names(source)
    listing = "\n".join(f"{name}: {', '.join(paths)}" for name, paths in repeated.items())
    assert len(repeated) <= REPEATED_CLASS_NAMES_MAX, listing


@pytest.mark.parametrize(
    "back",
    [
        "import folder.a",
        "from . import a",
        "if TYPE_CHECKING:\n    from folder.a import A",
        "def later():\n    from .a import A",
    ],
)
def test_each_way_of_importing_counts_towards_a_cycle(back):
    trees = {Path("folder/a"): ast.parse("from folder.b import B"), Path("folder/b"): ast.parse("")}
    assert import_cycles(trees) == []
    assert len(import_cycles(trees | {Path("folder/b"): ast.parse(back)})) == 1


def test_the_list_of_slow_tests_names_only_tests_that_exist():
    for entry in SLOW:
        file, _, name = entry.partition("::")
        assert f"def {name or 'test_'}" in (ROOT / file).read_text(encoding="utf-8"), entry
