"""What segments, checkpoints and observables cost."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

import fastfk as fk

OPTIONS = {"workers": 1, "progress": False}
SQUARE = fk.SpectralLaplacian(1.5, (127, 127))


def allen_cahn(t, u, *grid):
    return u - u * u * u


RUNS = {
    "a reaction on a grid": (fk.Problem(SQUARE, 0.7, initial=0.5, reaction=allen_cahn), 8000),
    "ODEs": (fk.System([0.8, 0.7], initial=[1, 0], reaction=lambda t, u: [u[1], -u[0]]), 10**6),
    "sigma(x)": (fk.Problem(SQUARE, 0.7, initial=1, sigma=lambda x, y: x * x), 8000),
    "modes": (fk.examples.c(n=255), 2**18),
    "modes, exponential": (fk.examples.c(n=1023), 2**18),
}


@pytest.mark.parametrize("name", RUNS)
def test_checkpoints(measure, name, tmp_path):
    """Twice a second, where the default is once a minute."""
    (problem, steps), count = RUNS[name], itertools.count()
    options = {"steps": measure.steps(steps), "compress": False, **OPTIONS}
    options["history"] = "exponential" if name.endswith("exponential") else "auto"

    def with_checkpoints():
        fk.solve(
            problem, 1, checkpoint=tmp_path / str(next(count)), checkpoint_every=0.5, **options
        )

    ratio = measure.ratio(with_checkpoints, lambda: fk.solve(problem, 1, **options), rounds=3)
    measure.figure("× without", ratio, at_most=1.3)


@pytest.mark.parametrize(
    "gamma", [0.5, fk.MemoryKernel.tempered(0.5, 1)], ids=["power", "tempered"]
)
def test_the_size_of_a_state(measure, gamma, tmp_path):
    problem = fk.Problem(fk.SpectralLaplacian(1.5, 255), gamma, initial=1)
    solution = measure.once(lambda: fk.solve(problem, 1, measure.steps(2**20), resumable=True))
    solution.save(tmp_path / "state")
    with np.load(tmp_path / "state") as file:
        measure.figure("fields", len(file["state_sums"]) + 1, at_most=150)


def test_thirty_doses(measure):
    def run(width):
        system = fk.System(
            0.8, initial=[0], reaction=lambda t, u: 8 * (t % 1 < width) - u / (1 + u)
        )
        fk.solve(system, 2 if measure.tiny else 30, measure.steps(20_000), **OPTIONS)

    measure.figure("× no doses", measure.ratio(lambda: run(0.1), lambda: run(2), rounds=3))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    "reaction", ["None", "lambda t, u, x, y: -u * u"], ids=["linear", "reaction"]
)
def test_observing_every_step(measure, reaction):
    nodes = 7 if measure.tiny else 255
    code = f"""if True:
        import numpy as np, fastfk as fk
        square = fk.SpectralLaplacian(1.5, ({nodes}, {nodes}))
        problem = fk.Problem(square, 0.6, initial=1, reaction={reaction})
        fk.solve(problem, 1, {measure.steps(20_000)}, t_eval="all", observe=np.max)
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    kilobytes = measure.once(lambda: subprocess.check_output([sys.executable, "-c", code]))
    measure.figure("MB", 1024 * int(kilobytes) / 1e6, at_most=1000)
