"""Eigenvalues and eigenfunctions, of a system or of an operator."""

from typing import Any, NamedTuple

import numpy as np

from galerkin.analysis.spectrum import parameter_spectrum, system_spectrum
from galerkin.analysis.survey import SCORES
from galerkin.arguments import whole_number
from galerkin.errors import GalerkinError, warn_inaccurate
from galerkin.spectra.norms import MOST_VALUES
from galerkin.spectra.operators import operator_eigenpairs
from galerkin.spectra.tensor import tensor_eigenpairs
from opvar import Opvar, TensorOpvar
from opvar.expressions.tokens import normalize
from opvar.support.progress import progress
from pde.pie import Pie
from pde.system import System

Eigenproblem = System | Pie | Opvar | TensorOpvar


class Eigenpairs(NamedTuple):
    """Eigenvalues, and one eigenfunction for each."""

    values: np.ndarray
    functions: list[Any]


def eigenvalues(
    problem: Eigenproblem, k: int = 6, *, order: str = "real", parameter: str | None = None
) -> np.ndarray:
    """Return at most k converged eigenvalues, each as often as its multiplicity.

    For a System or a Pie they are the growth rates λ of the solutions ``exp(λ t) u(x)`` without forcing or
    inputs: the largest real part first, and the lowest frequency first among equal real parts.
    ``order="size"`` gives the smallest in absolute value instead, as the lowest modes of a damped structure.

    For a System without time, such as ``-u_xx = lam*u``, name the ``parameter``. The result is the values of
    it at which there is a solution other than 0, the smallest in absolute value first.

    For an Opvar they are the isolated eigenvalues, the farthest from the essential spectrum first. That
    spectrum is the set of eigenvalues of ``R0(x)``, so without a multiplier the largest come first.

    The array is real if all the values are.
    """
    return _eigenpairs(problem, k, "eigenvalues", order, parameter).values


def eigenpairs(
    problem: Eigenproblem, k: int = 6, *, order: str = "real", parameter: str | None = None
) -> Eigenpairs:
    """Return ``(values, functions)``: the result of ``eigenvalues``, and eigenfunctions of norm 1.

    A system's eigenfunction maps the name of each state to a number or a callable of x. An operator's is a
    callable of x, or a list of numbers and callables if the operator acts on several components.
    """
    return _eigenpairs(problem, k, "eigenpairs", order, parameter)


@progress("eigenvalues")
def _eigenpairs(problem: Any, k: int, caller: str, order: str, parameter: Any) -> Eigenpairs:
    k, with_functions = whole_number("k", k, 1, MOST_VALUES), caller == "eigenpairs"
    if not isinstance(order, str) or order not in SCORES:
        raise GalerkinError(f'order must be "real" or "size", not {order!r}')
    if not isinstance(problem, Eigenproblem):
        raise GalerkinError(f"{caller} takes a pde.System, a Pie or an Opvar, not a {type(problem).__name__}")
    if isinstance(problem, Opvar | TensorOpvar) and order != "real":
        raise GalerkinError("order is for systems", "an Opvar's eigenvalues have one order; leave it out")
    if parameter is not None and not isinstance(problem, System):
        raise GalerkinError(f"parameter is for a pde.System, not a {type(problem).__name__}", "leave it out")
    complaint = ""
    if isinstance(problem, Opvar):
        values, functions = operator_eigenpairs(problem.numeric(), k, with_functions)
    elif isinstance(problem, TensorOpvar):
        values, functions = tensor_eigenpairs(problem, k, with_functions)
    elif isinstance(problem, System) and parameter is not None:
        values, functions, complaint = parameter_spectrum(
            problem, normalize(str(parameter)), k, with_functions
        )
    else:
        values, functions, complaint = system_spectrum(problem, k, with_functions, SCORES[order])
    if complaint:
        warn_inaccurate(complaint, stacklevel=4)
    return Eigenpairs(values if values.imag.any() else values.real.copy(), functions)
