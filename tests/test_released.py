"""Programs that were written for a release keep working."""

import importlib
import inspect
from pathlib import Path

import pytest

import fastfk as fk

LINES = (Path(__file__).parent / "data" / "released-names.txt").read_text().splitlines()[1:]
RELEASED = {line.split()[0]: set(line.split()[1:]) for line in LINES}

LINE = fk.SpectralLaplacian(2, 4)
# For the members that only an instance has.
INSTANCES = {
    "DiagonalOperator": lambda: fk.DiagonalOperator([1]),
    "FokkerPlanck": lambda: fk.FokkerPlanck(LINE, 1.0),
    "Functional": lambda: fk.Functional(LINE, 0.5, 1.0),
    "History": lambda: fk.History([1.0, 1.0], (1,)),
    "MatrixOperator": lambda: fk.MatrixOperator([[1]]),
    "Problem": lambda: fk.Problem(LINE, 0.5),
    "RieszLaplacian": lambda: fk.RieszLaplacian(1, 4),
    "SparseOperator": lambda: fk.SparseOperator([[1]]),
    "SpectralLaplacian": lambda: LINE,
    "System": lambda: fk.System(0.5, initial=[1]),
}


def public_members(name, value):
    if name in INSTANCES:
        names = dir(INSTANCES[name]())
    elif inspect.isclass(value) and not issubclass(value, Exception):
        names = dir(value) + [x for base in value.__mro__ for x in inspect.get_annotations(base)]
    else:
        names = []
    if value is fk.Steps:  # what an int has depends on Python's version
        names = set(names) - set(dir(int))
    return {x for x in names if not x.startswith("_")}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_keeps_its_module_and_its_members(path):
    module, _, name = path.rpartition(".")
    value = getattr(importlib.import_module(f"fastfk.{module}"), name)
    assert value is getattr(fk.examples if module == "examples" else fk, name)
    members = public_members(name, value)
    assert not RELEASED[path] - members, "these are gone"
    assert not members - RELEASED[path], "give these an underscore, or add them to the list"


def test_every_public_name_is_listed():
    assert set(fk.__all__) - {path.rpartition(".")[2] for path in RELEASED} == {"examples"}
