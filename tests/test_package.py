"""The shape of the package."""

import ast
import importlib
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


RELEASED = {
    "analysis.convergence": "Convergence convergence",
    "analysis.exact": "exact",
    "analysis.functional": "Functional",
    "errors": "ConvergenceError InputError",
    "history.online": "History",
    "operators.base": "Operator",
    "operators.diagonal": "DiagonalOperator",
    "operators.matrix": "MatrixOperator",
    "operators.riesz": "RieszLaplacian",
    "operators.spectral": "SpectralLaplacian",
    "problem": "Problem Separable",
    "quadrature.weights": "bdf_weights",
    "solution": "Solution Stats load",
    "solver": "solve",
}


def test_released_names_stay_in_their_modules():
    for module, names in RELEASED.items():
        for name in names.split():
            assert getattr(importlib.import_module(f"fastfk.{module}"), name) is getattr(fk, name)
