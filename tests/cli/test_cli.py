import re
import sys

import pytest
from numpy.testing import assert_array_equal

import fastfk as fk
from fastfk.cli import main

PROBLEM = """\
import fastfk as fk
# décroissance
problem = fk.Problem(fk.DiagonalOperator(1), 0.5, initial=1)
def make():
    return problem
def fail(t):
    raise ValueError("mine")
faulty = fk.Problem(fk.DiagonalOperator(1), 0.5, source=fail)
infinite = fk.Problem(fk.DiagonalOperator(1), 0.5, source=lambda t: 1 / t)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "p.py").write_text(PROBLEM, "utf-8")
    (tmp_path / "broken.py").write_text("def (")


def test_the_bare_command_solves_example_c_to_rounding(capsys):
    assert main([]) == 0
    output = capsys.readouterr().out
    assert "BDF6, 1,048,576 steps" in output
    assert float(re.search(r"error +(\S+) against the exact", output)[1]) < 1e-14


def test_solve_passes_its_flags_and_writes_its_files(tmp_path, capsys):
    flags = "--t-end 2 --steps 1e2 --order 3 --no-corrected --t-eval 0.5 2 --history direct"
    assert main(f"solve b {flags} --workers 1 --progress --out u.npz --plot u.png".split()) == 0
    options = {"order": 3, "corrected": False, "t_eval": [0.5, 2], "history": "direct"}
    assert_array_equal(fk.load("u.npz").u, fk.solve(fk.examples.b(), 2, 100, **options).u)
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["problem", "make"])
def test_problem_files_as_windows_saves_them(encoding, name, tmp_path, capsys):
    path = tmp_path / "mes modèles" / "été 1.py"
    path.parent.mkdir()
    path.write_text(PROBLEM, encoding, newline="\r\n")
    assert main(["solve", f"{path}:{name}"]) == 0
    assert "0.4275835" in capsys.readouterr().out  # e · erfc(1)


def test_converge_and_tables(capsys):
    assert main(["converge", "p.py:problem", "--order", "3", "--exact", "--plot", "e.svg"]) == 0
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(3, abs=0.05)
    assert main(["converge", "a", "--steps", "10", "20", "--latex"]) == 0
    assert capsys.readouterr().out.startswith(r"\begin{tabular}")
    assert main(["tables"]) == 0
    output = capsys.readouterr().out
    assert output.count("Example (") == 5
    assert "174 other published entries" in output


@pytest.mark.parametrize(
    ("command", "word"),
    [
        ("solve z", "TARGET"),
        ("solve none.py:p", "none.py"),
        ("solve p.py:other", "faulty"),
        ("solve p.py:fk", "Problem"),
        ("solve p.py:fail", "TARGET"),
        ("solve broken.py:p", "line 1"),
        ("solve p.py:infinite", "source"),
        ("solve a --steps 0", "steps"),
        ("solve a --steps many", "--steps"),
        ("solve a --steps 1e15", "limit"),
        ("solve a --order 9", "order"),
        ("solve a --t-eval 1,2", "--t-eval"),
        ("solve a --tol 1e-30", "tol"),
        ("solve a --steps 5 --tol 1", "exactly one"),
        ("solve a --steps 1e11 --out none/u.npz", "--out"),
        ("solve a --steps 1e11 --out .", "--out"),
        ("solve a --steps 1e11 --plot u.doc", "--plot"),
        ("converge a --plot none/u.png", "--plot"),
        ("solve a --out u.png --plot u.png", "same file"),
        ("frobnicate", "--help"),
    ],
)
def test_errors_are_one_line(command, word, capsys):
    assert main(command.split()) != 0
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("fastfk: error:")
    assert word in line


def test_a_users_exception_is_not_swallowed():
    with pytest.raises(ValueError, match="mine"):
        main(["solve", "p.py:faulty"])
