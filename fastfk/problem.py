"""What goes in: the equation and its data, checked once."""

from collections.abc import Sequence, Sized
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.inputs.fields import Field, Function, field_values, require_arguments
from fastfk.inputs.reactions import Reaction
from fastfk.inputs.sources import SourceTerms
from fastfk.operators.base import Operator, checked_eigenvalues
from fastfk.runtime.arrays import Array, frozen


@dataclass(frozen=True, eq=False)
class Separable:
    """The source time(t) · space. It is far cheaper than a general f(t, x).

    Parameters
    ----------
    time : callable
        A function of t that returns one number.
    space : number, array of the operator's shape, or callable of the grid
    """

    time: Function
    space: Field

    def __post_init__(self) -> None:
        require_arguments("Separable's time", self.time, ["t"])
        object.__setattr__(self, "space", _snapshot("Separable's space", self.space))

    def __repr__(self) -> str:
        return f"Separable({describe(self.time)}, {describe(self.space)})"


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation D^{γ,σ} G + A G = f + r(t, G) with G(0) = G0. Immutable.

    D^{γ,σ} G = e^{-σt} ∂_t^γ (e^{σt} G), with Caputo's derivative. A *field* is a number, an array
    of `operator.shape`, or a callable of `*operator.grid`. Data may be complex.

    Parameters
    ----------
    operator : Operator
        A, such as a `SpectralLaplacian`.
    gamma : float
        γ, in (0, 1].
    sigma : field
        The tempering rate σ. A negative real part means growth.
    initial : field
        G0.
    source : optional
        f: a field that is not callable, `f(t, *grid)`, a `Separable`, or a list of callables and
        `Separable`s to sum. A list of numbers is an array.
    reaction : callable, optional
        `r(t, u, *grid)`, which is treated implicitly. It may couple the nodes.
    breaks : array_like, optional
        Times at which the source jumps or has a kink. fastfk looks for them itself; this names
        any that it could miss, such as the edges of a very short pulse.

    Notes
    -----
    Arrays are copied. Use `dataclasses.replace` to vary a problem.
    """

    operator: Operator
    gamma: float
    _: KW_ONLY
    sigma: Field = 0.0
    initial: Field = 0.0
    source: ArrayLike | Function | Separable | Sequence[Function | Separable] | None = None
    reaction: Function | None = None
    breaks: ArrayLike = ()

    # The data on the grid. A constant σ is a 0-d array, however it was given.
    initial_values: Array = field(init=False)
    sigma_values: Array = field(init=False)
    source_terms: SourceTerms = field(init=False)
    reaction_term: Reaction | None = field(init=False)

    def __post_init__(self) -> None:
        operator = checked_operator(self.operator)
        gamma = checks.positive("gamma", self.gamma, at_most=1)
        reaction = None if self.reaction is None else Reaction(self.reaction, operator, None)
        source, terms = _source_and_terms(self.source)
        separable = [(term.time, term.space) for term in terms if isinstance(term, Separable)]
        functions = [term for term in terms if not isinstance(term, Separable)]
        sigma = field_values("sigma", self.sigma, operator)
        is_constant = isinstance(self.sigma, float) or (sigma == sigma.flat[0]).all()
        self.__dict__.update(
            gamma=gamma,
            sigma=_snapshot("sigma", self.sigma),
            initial=_snapshot("initial", self.initial),
            source=source,
            breaks=checked_breaks(self.breaks),
            initial_values=field_values("initial", self.initial, operator),
            sigma_values=frozen(np.array(sigma.flat[0])) if is_constant else sigma,
            source_terms=SourceTerms(separable, functions, operator),
            reaction_term=reaction,
        )

    @property
    def components(self) -> tuple["Problem", ...]:
        """A problem is a system of one component."""
        return (self,)

    def __repr__(self) -> str:
        names = ("gamma", "sigma", "initial", "source", "reaction")
        given = {name: getattr(self, name) for name in names}
        parts = [f"{name}={describe(value)}" for name, value in given.items() if value is not None]
        return f"Problem({self.operator!r}, {', '.join(parts)})"


def checked_breaks(breaks: Any) -> tuple[float, ...]:
    if isinstance(breaks, Sized) and getattr(breaks, "ndim", 1) and len(breaks) == 0:
        return ()
    return tuple(np.unique(checks.times("breaks", breaks)).tolist())


def checked_operator(operator: Any) -> Operator:
    if type(operator).__module__.startswith("fastfk.operators.") and hasattr(operator, "apply"):
        return operator  # ours check themselves
    if not isinstance(operator, Operator) or isinstance(operator, type):
        raise InputError(
            "operator must have shape, grid, eigenvalues, to_modes and from_modes, as a "
            f"SpectralLaplacian does; got {type(operator).__name__}"
        )
    shape = checked_eigenvalues("operator.eigenvalues", operator.eigenvalues).shape
    if shape != operator.shape:
        raise InputError(f"operator.eigenvalues must have shape {operator.shape}, got {shape}")
    return operator


def _source_and_terms(source: Any) -> tuple[Any, Sequence[Separable | Function]]:
    """An immutable copy of a source, and the terms that sum to it."""

    def is_term(item: Any) -> bool:
        return callable(item) or isinstance(item, Separable)

    if source is None:
        return None, ()
    if is_term(source):
        return source, (source,)
    if isinstance(source, list | tuple) and all(map(is_term, source)):
        return tuple(source), source
    if isinstance(source, list | tuple) and any(map(is_term, source)):
        raise InputError(
            "source mixes numbers with callables; write a constant term as "
            "Separable(lambda t: 1, value)"
        )
    constant = _snapshot("source", source)
    return constant, (Separable(np.ones_like, constant),)


def _snapshot(name: str, value: Field) -> Field:
    """A copy of a field that later changes to the caller's array cannot reach."""
    if callable(value):
        return value
    array = checks.finite(name, value)
    return frozen(array.copy()) if array.ndim else array.item()


def describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"<array of shape {value.shape}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(describe, value))}]"
    return getattr(value, "__name__", None) or repr(value)
