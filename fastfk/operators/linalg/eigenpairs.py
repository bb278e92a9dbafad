"""K v = λ M v, with the relative accuracy of every eigenvalue, however widely they range.

LAPACK's errors are relative to the largest eigenvalue, so it settles only the top three decades.
The remaining vectors are cleaned of the settled ones and diagonalised among themselves, which
settles three more, and so on down.
"""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from fastfk.errors import InputError
from fastfk.operators.linalg.dense import require_matrices
from fastfk.operators.linalg.stiffness import EPSILON, Stiffness, weighted_squares
from fastfk.runtime.arrays import Array

_MATRICES_AT_PEAK = 8
_SETTLED = 1e-3  # of the largest eigenvalue of a level

# In units of what one rounding of each diagonal entry does to an eigenvalue.
_ZERO = 32
_NEGATIVE = 5000
_RESOLVED = 100

_WORST_ERROR = 1e-6  # relative to an eigenvalue; for one near zero, to the next that is not
_GAP = 1000  # the least ratio of that next eigenvalue to one near zero


def require_room(name: str, rows: int) -> None:
    """Refuse unless a connected matrix of this size can be copied and diagonalised."""
    remedy = "use a coarser mesh, or SparseOperator"
    require_matrices(_MATRICES_AT_PEAK, rows, f"{name} with {rows} rows", remedy)


def eigenpairs(stiffness: Array, mass: Array | None) -> tuple[Array, Array]:
    """Ascending eigenvalues, and M-orthonormal eigenvectors as columns."""
    # Parts that are not connected have their own scales and their own zeros.
    links = stiffness != 0 if mass is None else (stiffness != 0) | (mass != 0)
    count, labels = csgraph.connected_components(sparse.csr_array(links), directed=False)
    del links
    if count == 1:
        values, vectors = _connected_eigenpairs(stiffness, mass)
    else:
        values, vectors = np.zeros(len(labels)), np.zeros_like(stiffness)
        require_room("stiffness", int(np.bincount(labels).max()))
        for label in range(count):
            nodes = np.flatnonzero(labels == label)
            block = np.ix_(nodes, nodes)
            values[nodes], vectors[block] = _connected_eigenpairs(
                stiffness[block], None if mass is None else mass[block]
            )
    ascending = np.argsort(values, kind="stable")
    return values[ascending], vectors[:, ascending]


def _connected_eigenpairs(matrix: Array, mass: Array | None) -> tuple[Array, Array]:
    stiffness = Stiffness(matrix)
    masses = np.ones(len(matrix)) if mass is None else mass.diagonal()
    with np.errstate(over="ignore"):
        rates = stiffness.diagonal / masses
    if rates.max() > 1e300:
        raise InputError("stiffness and mass make the eigenvalues overflow; rescale them")
    # The second term serves vectors that live where the stiffness is zero.
    slowest_rate = rates[rates > 0].min(initial=rates.max())

    def entry_rounding(vectors: Array) -> Array:
        return EPSILON * np.maximum(weighted_squares(stiffness.diagonal, vectors), slowest_rate)

    def zero_level(vectors: Array) -> Array:
        """An energy along edges is real, unless it is that of the vector's own rounding."""
        rounding = _ZERO * entry_rounding(vectors)
        return np.minimum(rounding, _NEGATIVE * stiffness.rounding(vectors)) + EPSILON * rounding

    values, vectors = linalg.eigh(matrix, mass, driver="evd" if mass is None else "gvd")
    count, removed = _unsettled(values), math.inf
    while count:
        before, removed = removed, _refine(stiffness, mass, values, vectors, count)
        floor = zero_level(vectors[:, :count])
        if max(abs(values[:count]).max(), floor.max()) < removed < before / 2:
            continue  # the values may still be those of what is left of the fast modes
        if np.all(abs(values[:count]) <= floor):
            break
        count, removed = _unsettled(values[:count]), math.inf

    rounding = entry_rounding(vectors)
    if np.any(values < -_NEGATIVE * rounding):
        raise InputError(
            f"stiffness must be positive semidefinite, but has the eigenvalue {values.min():.3g}; "
            "pass the matrix of -Δ, not of Δ"
        )
    if EPSILON * weighted_squares(masses, vectors).max() > _WORST_ERROR:
        raise InputError("mass is singular to within rounding; check its assembly, or lump it")
    # A fractional power would magnify the rounding error of a zero eigenvalue.
    floor = zero_level(vectors)
    is_zero = values <= floor
    values[is_zero] = 0
    # A sum that was taken for zero may have been a real term, drowned by far larger entries.
    errors = stiffness.rounding(vectors) + _RESOLVED * _WORST_ERROR * rounding
    if np.any(floor[is_zero] > slowest_rate / _GAP) or not _are_resolved(values, errors):
        raise InputError(
            "stiffness has entries so large that rounding hides its slow eigenvalues; eliminate "
            "constrained nodes instead of adding a penalty, or make the smallest elements larger"
        )
    return values, vectors


def _unsettled(values: Array) -> int:
    """How many of the ascending values to refine. The cut is at a gap, never within a cluster."""
    threshold = _SETTLED * abs(values).max()
    fewest, most = np.searchsorted(values, [threshold / 2, threshold])
    if fewest == 0 or values[0] < -threshold:
        return 0
    return int(fewest + np.argmax(np.diff(values[fewest - 1 : most + 1])))


def _refine(
    stiffness: Stiffness, mass: Array | None, values: Array, vectors: Array, count: int
) -> float:
    """Improve the first `count` pairs in place. Returns the most energy that one of them lost."""
    slow, fast = vectors[:, :count], vectors[:, count:]
    # First-order perturbation theory gives the share of each fast mode in each slow one.
    shares = fast.T @ stiffness.times(slow)
    shares /= values[count:, None] - values[:count]
    slow -= fast @ shares
    removed = float(weighted_squares(values[count:], shares).max())
    del shares
    fast -= slow @ ((slow if mass is None else mass @ slow).T @ fast)
    # Transposed, the symmetric matrices have LAPACK's layout and need no copy.
    energies = (slow.T @ stiffness.times(slow)).T
    overlaps = (slow.T @ (slow if mass is None else mass @ slow)).T
    values[:count], rotation = linalg.eigh(energies, overlaps, overwrite_a=True, overwrite_b=True)
    slow[:] = slow @ rotation
    return removed


def _are_resolved(values: Array, errors: Array) -> bool:
    """Rounding may swamp a null space, or a few eigenvalues that are zero beside all the others."""
    is_swamped = errors > _WORST_ERROR * values
    swamped, resolved = values[is_swamped], values[~is_swamped]
    doubt = max(errors[is_swamped].max(initial=0) / _WORST_ERROR, swamped.max(initial=0) * _GAP)
    is_separate = doubt <= resolved.min(initial=math.inf)
    return bool(is_separate and (len(swamped) <= len(resolved) or not swamped.any()))
