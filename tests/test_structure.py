"""The rules of docs/architecture.md that import-linter cannot check."""

import ast
import inspect
from collections import defaultdict
from pathlib import Path

import netsurv_sk as ns

ROOT = Path(ns.__file__).parent


def test_public_classes_are_shallow():
    classes = [item for name in ns.__all__ if inspect.isclass(item := getattr(ns, name))]
    depth = {
        item.__name__: sum(base.__module__.startswith("netsurv_sk") for base in item.__mro__[1:])
        for item in classes
    }
    assert max(depth.values()) <= 3, depth


def test_no_package_uses_the_private_names_of_another():
    defined, used = defaultdict(set), set()
    for path in ROOT.rglob("*.py"):
        package = path.relative_to(ROOT).parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(package)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(package)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[node.attr].add(package)
            elif isinstance(node, ast.Attribute):
                used.add((node.attr, package))
            elif isinstance(node, ast.ImportFrom):
                used |= {(alias.name, package) for alias in node.names}
    private = {(name, by) for name, by in used if name[0] == "_" and not name.endswith("__")}
    assert len(private) > 50
    assert {
        (name, by) for name, by in private if defined[name] and by not in defined[name]
    } == set()
