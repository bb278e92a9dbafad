"""The shape of the package."""

import ast
from pathlib import Path

import fastfk as fk

LAYERS = [
    "errors",
    "runtime",
    "inputs output",
    "quadrature operators",
    "history boundary",
    "problem",
    "system",
    "marching solution examples",
    "control",
    "solver",
    "analysis",
    "cli",
    "__main__",
]


def test_imports_point_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    package = Path(fk.__file__).parent
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fastfk"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert name == own or rank.get(name, rank["analysis"]) < rank[own], (path, name)


def test_type_checkers_see_every_public_name():
    source = Path(fk.__file__).read_text("utf-8")
    assert (Path(fk.__file__).parent / "py.typed").exists()
    for name in fk.__all__:
        assert f"import {name} as {name}\n" in source
        assert getattr(fk, name).__doc__
