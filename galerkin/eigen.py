"""Eigenvalues and eigenfunctions, of a system or of an operator."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from galerkin.analysis.drift import strong_drift
from galerkin.analysis.eigenfunctions import eigenfunctions
from galerkin.analysis.plant import Plant
from galerkin.analysis.search import rightmost
from galerkin.analysis.survey import SCORES, Score
from galerkin.arguments import whole_number
from galerkin.errors import AccuracyWarning, GalerkinError
from galerkin.spectra.norms import MOST_VALUES
from galerkin.spectra.operators import operator_eigenpairs
from galerkin.spectra.tensor import tensor_eigenpairs
from opvar import Opvar, TensorOpvar
from opvar.support.progress import progress
from pde.conversion import read_system
from pde.pie import Pie
from pde.system import System


class Eigenpairs(NamedTuple):
    """Eigenvalues, and one eigenfunction for each."""

    values: np.ndarray
    functions: list[Any]


def eigenvalues(
    problem: System | Pie | Opvar | TensorOpvar, k: int = 6, *, order: str = "real"
) -> np.ndarray:
    """Return at most k converged eigenvalues, each as often as its multiplicity.

    For a System or a Pie they are the growth rates λ of the solutions ``exp(λ t) u(x)`` without forcing or
    inputs: the largest real part first, and the lowest frequency first among equal real parts.
    ``order="size"`` gives the smallest in absolute value instead, as the lowest modes of a damped structure.

    For an Opvar they are the isolated eigenvalues, the farthest from the essential spectrum first. That
    spectrum is the set of eigenvalues of ``R0(x)``, so without a multiplier the largest come first.

    The array is real if all the values are.
    """
    return _eigenpairs(problem, k, "eigenvalues", order).values


def eigenpairs(problem: System | Pie | Opvar | TensorOpvar, k: int = 6, *, order: str = "real") -> Eigenpairs:
    """Return ``(values, functions)``: the result of ``eigenvalues``, and eigenfunctions of norm 1.

    A system's eigenfunction maps the name of each state to a number or a callable of x. An operator's is a
    callable of x, or a list of numbers and callables if the operator acts on several components.
    """
    return _eigenpairs(problem, k, "eigenpairs", order)


@progress("eigenvalues")
def _eigenpairs(problem: Any, k: int, caller: str, order: str) -> Eigenpairs:
    k, with_functions = whole_number("k", k, 1, MOST_VALUES), caller == "eigenpairs"
    if not isinstance(order, str) or order not in SCORES:
        raise GalerkinError(f'order must be "real" or "size", not {order!r}')
    if isinstance(problem, Opvar | TensorOpvar) and order != "real":
        raise GalerkinError("order is for systems", "an Opvar's eigenvalues have one order; leave it out")
    if isinstance(problem, Opvar):
        values, functions = operator_eigenpairs(problem.numeric(), k, with_functions)
    elif isinstance(problem, TensorOpvar):
        values, functions = tensor_eigenpairs(problem, k, with_functions)
    elif isinstance(problem, System | Pie):
        values, functions, complaint = _system_eigenpairs(problem, k, caller, SCORES[order])
        if complaint:
            warnings.warn(complaint, AccuracyWarning, stacklevel=4)
    else:
        raise GalerkinError(f"{caller} takes a pde.System, a Pie or an Opvar, not a {type(problem).__name__}")
    return Eigenpairs(values if values.imag.any() else values.real.copy(), functions)


def _system_eigenpairs(
    system: System | Pie, k: int, caller: str, score: Score
) -> tuple[np.ndarray, list[Any], str]:
    drift = strong_drift(read_system(system)) if isinstance(system, System) else None
    values, functions, complaint = _searched(drift.pie if drift else system, k, caller, score)
    if drift is None or not functions:
        return values, functions, complaint
    restored, clear = zip(*map(drift.restored, functions), strict=True)
    if all(clear):
        return values, list(restored), complaint
    # The factor that helps the eigenvalues magnifies the rounding in an eigenfunction unlike it.
    plain = _searched(system, k, caller, score)
    inaccurate = "Under such strong advection, rounding outweighs some eigenfunctions. The eigenvalues hold."
    return (values, list(restored), complaint or inaccurate) if plain[2] else plain


def _searched(system: System | Pie, k: int, caller: str, score: Score) -> tuple[np.ndarray, list[Any], str]:
    plant, with_functions = Plant(system, caller), caller == "eigenpairs"
    found = rightmost(plant, k, sharp=with_functions, score=score)
    functions = eigenfunctions(plant, found.modes) if with_functions else []
    return np.array([mode.value for mode in found.modes]), functions, found.complaint
