"""A user can import the type of whatever a public class hands out."""

import ast
import importlib
import inspect
import re
import sys

import pytest

from tests.docs.test_manual import PUBLIC


def public_annotations(cls):
    for member in ast.parse(inspect.getsource(cls)).body[0].body:
        match member:
            case (
                ast.AnnAssign(target=ast.Name(id=name), annotation=annotation)
                | ast.FunctionDef(name=name, returns=annotation)
                | ast.AsyncFunctionDef(name=name, returns=annotation)
            ) if annotation and not name.startswith("_"):
                yield name, ast.unparse(annotation)


def is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("venuekit.")


@pytest.mark.slow
def test_the_classes_of_public_attributes_and_results_are_public():
    modules = [importlib.import_module(f"venuekit{name}") for name in PUBLIC]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    missing = [
        f"{cls.__name__}.{name}: {word}"
        for cls in {base for each in filter(is_ours, public) for base in each.__mro__}
        if is_ours(cls) and inspect.getsourcefile(cls)  # A compiled class has no annotations.
        for name, annotation in public_annotations(cls)
        for word in re.findall(r"\w+", annotation)
        if is_ours(used := getattr(sys.modules[cls.__module__], word, None)) and used not in public
    ]
    assert missing == []
