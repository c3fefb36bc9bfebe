"""Solve at a given degree, and estimate the error from solutions at two other degrees."""

import math

import attrs
import numpy as np

from galerkin.errors import GalerkinError
from galerkin.methods.fractional import jacobi
from galerkin.methods.fractional.assembly import AxisBasis, check_memory, solve_on
from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.graded import GradedBasis
from galerkin.methods.fractional.indicators import BoxApproximation, Probes, is_inside, spectra
from galerkin.methods.fractional.mesh import GradedMesh, breaks, data_powers, first_mesh
from galerkin.methods.fractional.problem import SeparatedProblem
from galerkin.spacetime.convergence import ROUNDING, remaining, size

MOST_DEGREE = 1000
# A solve with up to this many unknowns is cheap enough to make for the sake of an estimate or a choice.
_CHEAP, _CHEAP_DEGREE = 5e5, 300
_MOST_UNKNOWNS, _MOST_COMPARED = 1e7, 2e6
_MOST_CELL_NODES = 48

# For each axis, whether it has the poly-fractonomials.
Choice = tuple[bool, ...]


def solve_at(problem: SeparatedProblem, degree: int, basis: str | None, tol: float) -> BoxApproximation:
    """Return the solution with `degree` functions an axis; with no basis named, the better of two."""
    check_memory(problem, [degree] * len(problem.axes))
    if not _fewest(problem) <= degree <= MOST_DEGREE:
        raise GalerkinError(
            f'Here the method "fractional" takes a degree from {_fewest(problem)} to {MOST_DEGREE}, '
            f"not {degree}."
        )
    return _best(problem, degree, _choices(problem, basis), tol)[0]


def climb(problem: SeparatedProblem, basis: str | None, tol: float) -> BoxApproximation:
    """Raise one degree for all axes until the tolerance is met or the unknowns are too many."""
    most = max(math.floor(_MOST_UNKNOWNS ** (1 / len(problem.axes))), 2)
    choices = _choices(problem, basis)
    for degree in sorted(
        {max(2 * most // 3, 2), most} if most < 16 else {min(2**k, most) for k in range(3, 8)}
    ):
        check_memory(problem, [degree] * len(problem.axes))
        outcome, choice = _best(problem, degree, choices, tol)
        choices = [choice]
        if outcome.error <= tol:
            break
    return outcome


def _choices(problem: SeparatedProblem, basis: str | None) -> list[Choice]:
    graded = (False,) * len(problem.axes)
    if basis:
        return [tuple(basis == "jacobi" and jacobi.takes(axis) for axis in problem.axes)]
    return list(dict.fromkeys([tuple(_suits_jacobi(problem, j) for j in range(len(graded))), graded]))


def _best(
    problem: SeparatedProblem, degree: int, choices: list[Choice], tol: float
) -> tuple[BoxApproximation, Choice]:
    first = _estimated(problem, degree, choices[0], tol)
    if first.error > tol and len(choices) > 1 and degree ** len(problem.axes) <= _CHEAP:
        second = _estimated(problem, degree, choices[1], tol)
        if second.error < first.error / 10:
            return second, choices[1]
    return first, choices[0]


def _fewest(problem: SeparatedProblem) -> int:
    return max(len(axis.conditions) for axis in problem.axes)


def _suits_jacobi(problem: SeparatedProblem, j: int) -> bool:
    """A first derivative with smooth data has a smooth solution, which half powers would only spoil."""
    axis = problem.axes[j]
    return jacobi.takes(axis) and (
        any(d.kind != "whole" for d in axis.derivatives) or bool(data_powers(problem, j))
    )


def _ladder(problem: SeparatedProblem, degree: int) -> list[int]:
    """Return up to three degrees in nearly a constant ratio, around the given one if that is cheap."""
    cheap = min(math.floor(_CHEAP ** (1 / len(problem.axes))), _CHEAP_DEGREE)
    if degree < 4 and 4 * degree <= cheap:
        return [degree, 2 * degree, 4 * degree]
    top = max(min(2 * degree, cheap), degree)
    middle = degree if top >= 1.25 * degree else min(round(0.75 * degree), degree - 1)
    top = top if middle == degree else degree
    rungs = sorted(
        {n for n in (min(round(middle**2 / top), middle - 1), middle, top) if n >= _fewest(problem)}
    )
    return rungs if len(rungs) > 1 else [degree, degree + 1]


def _estimated(problem: SeparatedProblem, degree: int, use_jacobi: Choice, tol: float) -> BoxApproximation:
    ladder = _ladder(problem, degree)
    check_memory(problem, [ladder[-1]] * len(problem.axes))
    places = _places(len(problem.axes), ladder[-1])
    values, steps, rounding = [], [], tol / 100
    for rung in ladder:
        lines = [_line(problem, j, rung, use) for j, use in enumerate(use_jacobi)]
        solved = solve_on(problem, lines, rounding)
        values.append(solved.on_grid([places] * len(lines)))
        if rung == degree:
            field = solved
        if len(values) > 1:
            steps.append(np.abs(values[-1] - values[-2]) / min(map(size, values[-2:])))
            # Far below the error of the basis, rounding may be traded for speed.
            rounding = max(rounding, 1e-4 * steps[-1].max() ** 2)
    inner = np.ix_(*(is_inside(places, variable) for variable in field.variables))
    unseen = [
        Probes(problem, j).unseen(line).max() for j, line in enumerate(lines) if isinstance(line, GradedBasis)
    ]
    own = ladder.index(degree)
    tail = _tail(field) if own == len(steps) > 1 and not any(use_jacobi) else math.inf
    error, inside = (
        max([_beyond([max(step[part].max(), ROUNDING) for step in steps], own, tail), *unseen])
        for part in (..., inner)
    )
    return BoxApproximation(
        field, "jacobi" if any(use_jacobi) else "graded", (degree,) * len(lines), error, inside
    )


def _tail(field: TensorField) -> float:
    """Return the relative size of the last coefficients, summed over the axes."""
    tails = [max(cell.tail for cell in spectra(field, j, None, None)) for j in range(len(field.cells))]
    return sum(tails) / size(field.coefficients)


def _beyond(steps: list[float], rung: int, tail: float) -> float:
    """Return the error at a rung of the ladder, from the differences between neighbours.

    The top rung is trusted to be much better than the one below only as far as its own `tail` shows it.
    """
    rest = remaining(*steps) if len(steps) > 1 else steps[0]
    return float(sum(steps[rung:]) + rest if rung < len(steps) else max(rest, min(steps[-1] / 2, tail)))


def _places(dimension: int, degree: int) -> np.ndarray:
    """Return the shares of each axis at which to compare: crowded at the ends, and as many as is cheap."""
    count = max(min(3 * degree + 20, math.floor(_MOST_COMPARED ** (1 / dimension))), 2)
    if count < 8:
        return np.array([1.0, 0.55, 0.85, 0.2, 0.04, 0.7, 0.37][:count])
    close = np.geomspace(1e-12, 1e-3, count // 8)
    return np.append(close, np.sin(np.linspace(0, np.pi / 2, count - len(close) + 1)[1:]) ** 2)


def _line(problem: SeparatedProblem, j: int, degree: int, use_jacobi: bool) -> AxisBasis:
    if use_jacobi:
        return jacobi.JacobiBasis.of(problem.axes[j], degree, breaks(problem, j))
    return GradedBasis(problem.axes[j], _mesh(problem, j, degree))


def _mesh(problem: SeparatedProblem, j: int, degree: int) -> GradedMesh:
    """Share the nodes evenly among the smooth pieces, in cells of a size that is quick to set up."""
    pieces = first_mesh(problem, j, degree, degree)
    parts = math.ceil(degree / len(pieces) / _MOST_CELL_NODES)
    shares = list(np.sin(np.linspace(0, np.pi / 2, parts + 1)[1:-1]) ** 2)
    cells = [cell for piece in pieces for cell in piece.split(shares, 0)]
    return tuple(attrs.evolve(cell, nodes=(degree + k) // len(cells)) for k, cell in enumerate(cells))
