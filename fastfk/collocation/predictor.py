"""A first guess at a step's increments, from the polynomial of another step."""

from fastfk.collocation.pieces import next_legendre
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import inline, shared


@shared
def predict(
    known: Array, offset: float, ratio: float, nodes: Array, table: Array, increments: Array
) -> None:
    """The new step starts at `offset`, 0 or 1, and is `ratio` long, in units of the known one.

    `known` is by degree and unknown. `table` is room for the polynomials at the stages.
    """
    degrees, first = len(known), 2 * offset - 1
    for i in range(len(nodes)):
        x, latest, before = first + 2 * ratio * nodes[i], 1.0, 0.0
        for degree in range(degrees):
            table[i, degree] = latest - (first if degree % 2 else 1.0)
            latest, before = next_legendre(degree, x, latest, before), latest
    for a in range(known.shape[1]):
        used = _useful_degrees(known, a, table[len(nodes) - 1]) if offset else degrees
        for i in range(len(nodes)):
            total = 0 * known[0, a]
            for degree in range(1, used):
                total += table[i, degree] * known[degree, a]
            increments[i, a] = total


@inline
def _useful_degrees(known: Array, a: int, at_end: Array) -> int:
    """Beyond its own step the series diverges, so it is cut where its terms are least."""
    best, least = 1, abs(known[1, a]) * at_end[1] + abs(known[2, a]) * at_end[2]
    for degree in range(2, len(known) - 1):
        left_out = abs(known[degree, a]) * at_end[degree]
        left_out += abs(known[degree + 1, a]) * at_end[degree + 1]
        if left_out < least:
            best, least = degree, left_out
    return len(known) if best == len(known) - 2 else best
