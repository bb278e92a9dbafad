import io
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import tqdm.auto

import fastfk as fk
import reference
from fastfk.runtime import progress


@pytest.mark.parametrize(
    ("terminal", "quiet_seconds", "drawn"), [(True, 0, True), (True, 1e9, False), (False, 0, False)]
)
def test_progress_shows_only_for_long_runs_on_a_terminal(
    terminal, quiet_seconds, drawn, monkeypatch
):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
    if not drawn:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    fk.solve(fk.examples.a(n=5), 1, 1000)
    assert ("100%" in sys.stderr.getvalue()) == drawn
    assert sys.stderr.getvalue().endswith("\n") == drawn


def test_stages_and_threads_share_the_one_bar_that_tqdm_chooses(monkeypatch):
    closed = []

    class Widget(tqdm.auto.tqdm):
        def close(self):
            if not self.disable:
                closed.append((self.desc, self.n, self.total))
            super().close()

    monkeypatch.setattr(tqdm.auto, "tqdm", Widget)
    with progress.Progress(True) as bar, ThreadPoolExecutor(4) as pool:
        for label, total in (("first", 300), ("second", 1000)):
            bar.begin(label, total)
            list(pool.map(bar.advance, [1] * total))
    assert closed == [("second", 1000, 1000)]


@pytest.mark.slow
def test_a_notebook_without_widgets_gets_no_warning():
    reference.run_python("""
        import sys, types, warnings
        import fastfk as fk
        shell = types.SimpleNamespace(config={"IPKernelApp": {}})
        sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
        sys.modules["ipywidgets"] = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fk.solve(fk.Problem(fk.DiagonalOperator([1]), 0.5), 1, 100, progress=True)
        assert "tqdm.auto" in sys.modules
        assert not [each for each in caught if "tqdm" in each.filename], caught[0].message
    """)
