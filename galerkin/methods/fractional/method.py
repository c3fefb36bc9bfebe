"""What the method takes, its options, and the choice between adaptive cells and one degree."""

import math

from galerkin.errors import GalerkinError, MethodError
from galerkin.methods.fractional.adaptive import GradedCells, first_nodes
from galerkin.methods.fractional.fixed import at_degree, at_rising_degrees
from galerkin.methods.fractional.problem import SeparatedProblem, check_start_values
from galerkin.methods.fractional.runs import FractionalMethod
from galerkin.options import Options, refuse_stepping
from galerkin.spacetime.box import read_box
from galerkin.spacetime.outputs import check_outputs
from galerkin.spacetime.posedness import check_posed
from pde.system import System

_BASES = ("jacobi", "graded")
# With fewer nodes to a cell than this, its coefficients say too little to refine by.
_FEWEST_ADAPTIVE_NODES = 10


def prepare(system: System) -> System:
    """Check that the system is one linear equation that separates on a box, or raise UnsupportedError."""
    check_start_values(read_box(system))
    check_outputs(system)
    return system


def discretize(system: System, options: Options, *, basis: str | None = None) -> FractionalMethod:
    """Solve on the whole box at once. `basis` is "jacobi" for the paper's, "graded", or None to choose."""
    if basis is not None and (not isinstance(basis, str) or basis not in _BASES):
        raise GalerkinError(f'basis must be "jacobi", "graded" or None, not {basis!r}')
    refuse_stepping(options, 'the method "fractional" takes no steps in time')
    if options.t_end == math.inf:
        raise MethodError(
            'The method "fractional" needs a finite t_end',
            'only method="sinc" covers all t > 0, for a heat equation in one space variable',
        )
    box = read_box(system, options.t_end, options.signals)
    check_posed(box)
    problem = SeparatedProblem.of(box)
    if options.degree is not None:
        return at_degree(system, problem, options.degree, basis, options.tol)
    if basis != "jacobi" and first_nodes(problem, 1e-10) >= _FEWEST_ADAPTIVE_NODES:
        return GradedCells(system, problem, options.tol)
    return at_rising_degrees(system, problem, basis, options.tol)
