"""From a system and the options of solve() to a Solution."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from galerkin.errors import GalerkinError, MethodError, SolveError
from galerkin.methods.fractional.adaptive import first_nodes, search
from galerkin.methods.fractional.fixed import climb, solve_at
from galerkin.methods.fractional.indicators import BoxApproximation
from galerkin.methods.fractional.problem import SeparatedProblem, check_start_values
from galerkin.options import Options, refuse_stepping
from galerkin.signals import signals
from galerkin.solution import Solution
from galerkin.spacetime.box import SeparableEquation, read_box
from galerkin.spacetime.convergence import NO_DIGIT, warn_if_missed
from galerkin.spacetime.outputs import check_outputs, with_outputs
from galerkin.spacetime.posedness import check_posed, corner_jump, doubtful_signs
from opvar.expressions.tokens import quote
from pde.errors import IllPosedError, UnsupportedError
from pde.system import System

_BASES = ("jacobi", "graded")
# With fewer nodes to a cell than this, its coefficients say too little to refine by.
_FEWEST_ADAPTIVE_NODES = 10


def misfit(system: System) -> str | None:
    """Return why the system is not one linear equation that separates on a box, or None if it is."""
    try:
        check_start_values(read_box(system))
        check_outputs(system)
    except UnsupportedError as error:
        return str(error)
    return None


def solve(system: System, options: Options, *, basis: str | None = None) -> Solution:
    """Solve on the whole box at once. `basis` is "jacobi" for the paper's, "graded", or None to choose."""
    if basis is not None and (not isinstance(basis, str) or basis not in _BASES):
        raise GalerkinError(f'basis must be "jacobi", "graded" or None, not {basis!r}')
    refuse_stepping(options, 'the method "fractional" takes no steps in time')
    if options.t_end == math.inf:
        raise MethodError(
            'The method "fractional" needs a finite t_end. Only method="sinc" covers all t > 0, for a heat '
            "equation in one space variable."
        )
    box = read_box(system, options.t_end, signals(system, options.inputs, options.t_end))
    check_posed(box)
    outcome = _stable_outcome(box, options, basis)
    details: dict[str, Any] = {
        "basis": outcome.basis,
        "degrees": outcome.degrees,
        "error_inside": outcome.inside,
    }
    solution = Solution(
        fields=with_outputs(system, box.name, outcome.field),
        method="fractional",
        degree=max(outcome.degrees),
        error_estimate=outcome.error,
        details=details,
    )
    warn_if_missed(solution, options.tol, _why_missed(box, outcome, options))
    return solution


def _stable_outcome(box: SeparableEquation, options: Options, basis: str | None) -> BoxApproximation:
    """Return the outcome, unless opposed signs have left it without a digit."""
    problem, doubt = SeparatedProblem.of(box), doubtful_signs(box)
    if doubt is None:
        return _outcome(problem, options, basis)
    with suppress(SolveError, np.linalg.LinAlgError):
        outcome = _outcome(problem, options, basis)
        if outcome.error <= NO_DIGIT:
            return outcome
    raise IllPosedError(
        f"in {quote(box.text)}: {doubt}, and errors grow until no digit is left. Change the sign of one"
    )


def _outcome(problem: SeparatedProblem, options: Options, basis: str | None) -> BoxApproximation:
    if options.degree is not None:
        return solve_at(problem, options.degree, basis, options.tol)
    if basis != "jacobi" and first_nodes(problem, 1e-10) >= _FEWEST_ADAPTIVE_NODES:
        return search(problem, options.tol)
    return climb(problem, basis, options.tol)


def _why_missed(box: SeparableEquation, outcome: BoxApproximation, options: Options) -> str:
    if doubt := doubtful_signs(box):
        return f"Errors grow, since {doubt}. Check the signs, or ask for a larger tol."
    where = ""
    if outcome.inside < min(outcome.error / 100, NO_DIGIT):
        where = f"That is at the rim of the box; inside it is about {outcome.inside:.1e}. "
    if jump := corner_jump(box, outcome.error / 100):
        return f"{where}No basis is accurate at the corner in which {jump} disagree."
    if options.degree is not None:
        return f"{where}Raise degree, leave it out, or ask for a larger tol."
    if outcome.error < 1e-12 or (outcome.at_rounding and not where):
        return "Rounding errors, which growth or resonance amplifies, allow no more. Ask for a larger tol."
    if len(box.axes) > 5:
        return f"{where}With so many variables the search stops here. Set degree, or ask for a larger tol."
    return (
        f"{where}A finer basis would take more time or memory than the search may spend. Look for data that "
        "jumps or disagrees at a corner, ask for a larger tol, or set degree."
    )
