import os

import pytest

from fastfk.history import partition

os.environ["MPLBACKEND"] = "agg"


def pytest_addoption(parser):
    parser.addoption("--pictures", action="store_true", help="redraw the pictures in docs/")


@pytest.fixture
def small_levels(monkeypatch):
    """Shrink the FFT levels, so that a few thousand steps reach two pyFFTW levels."""
    monkeypatch.setattr(partition, "SHORT_SIZES", (64,))
    monkeypatch.setattr(partition, "LOCKSTEP_SIZES", (64,))
    monkeypatch.setattr(partition, "LONG_SIZES", (256, 1024))
    monkeypatch.setattr(partition, "_FEW_PARTITIONS", 1)


@pytest.fixture
def figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")
