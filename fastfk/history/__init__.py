"""The memory sum: direct, by FFT blocks, or by exponentials, behind `BlockHistory`."""

from fastfk.history.base import BlockHistory
from fastfk.history.direct import DirectHistory
from fastfk.history.exponential import ExponentialHistory
from fastfk.history.fft import FFTHistory
from fastfk.history.tempering import Tempering
from fastfk.quadrature.weights import increment_weights

KINDS = ("fft", "exponential", "direct")


def make_history(
    kind: str, gamma: float, order: int, tempering: Tempering, lockstep: bool
) -> BlockHistory:
    """The tables of a history with the increment weights of BDFk."""
    if kind == "exponential":
        return ExponentialHistory(gamma, order, tempering)
    weights = increment_weights(gamma, tempering.steps - 1, order)
    return (
        FFTHistory(weights, tempering, lockstep)
        if kind == "fft"
        else DirectHistory(weights, tempering)
    )


def storage(kind: str, steps: int, order: int, columns: int) -> int:
    """About how many numbers a working history holds."""
    if kind == "exponential":
        return ExponentialHistory.storage(order, columns)
    return (FFTHistory if kind == "fft" else DirectHistory).storage(steps, columns)
