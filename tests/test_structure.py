"""The rules of docs/architecture.md that import-linter cannot check."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import netsurv_sk as ns

ROOT = Path(ns.__file__).parent


def test_no_class_borrows_a_member_or_has_a_property_that_only_raises():
    """The fitters' source has neither, by its syntax tree."""
    faults = []
    for path in (ROOT / "_fitters").rglob("*.py"):
        classes = [n for n in ast.parse(path.read_text("utf-8")).body if type(n) is ast.ClassDef]
        for node in (member for each in classes for member in each.body):
            text = ast.unparse(node)
            borrowed = re.match(r"[\w: ]+ = [A-Z]\w+Fitter\.", text)
            raises = text.startswith("@property") and "return" not in text
            faults += [text] * bool(borrowed or raises)
    assert faults == []


def test_no_package_uses_the_private_names_of_another():
    """Each underscore name is used only in a package that defines it."""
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
