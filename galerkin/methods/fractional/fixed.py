"""Solve at a given degree, and estimate the error from solutions at two other degrees."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from galerkin.adaptive.estimate import ROUNDING, remaining_error
from galerkin.adaptive.protocol import Result
from galerkin.adaptive.refine import refine
from galerkin.errors import GalerkinError
from galerkin.methods.fractional import jacobi
from galerkin.methods.fractional.assembly import AxisBasis, check_memory
from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.graded import GradedBasis
from galerkin.methods.fractional.indicators import Probes, growth_rate, spectra
from galerkin.methods.fractional.mesh import GradedMesh, data_powers, first_mesh
from galerkin.methods.fractional.problem import SeparatedProblem
from galerkin.methods.fractional.runs import (
    ROUNDING_SHARE,
    BoxComparison,
    FractionalMethod,
    TensorRun,
    damps,
    is_inside,
)
from galerkin.spacetime.data import size
from pde.system import System

MOST_DEGREE = 1000
# A solve with up to this many unknowns is cheap enough to make for the sake of an estimate or a choice.
_CHEAP, _CHEAP_DEGREE = 5e5, 300
_MOST_UNKNOWNS, _MOST_COMPARED = 1e7, 2e6
_MOST_CELL_NODES = 48
# The graded basis replaces the paper's only if its error is smaller by this factor.
_MUCH_BETTER = 10

# For each axis, whether it has the poly-fractonomials.
JacobiAxes = tuple[bool, ...]


# The degrees that a search tries, as far as the number of unknowns allows.
_DEGREES = (8, 16, 32, 64, 128)
# A degree above the given one is of use from this ratio on. Else one below it is taken, at the second.
_LEAST_RATIO, _RATIO_BELOW = 1.25, 0.75
# Where only a few places of an axis can be compared, they are these: the end first, and then far apart.
_FEW_PLACES = (1.0, 0.55, 0.85, 0.2, 0.04, 0.7, 0.37)
# Otherwise one in so many lies between these distances from the start, where powers make the error peak.
_ONE_CLOSE_IN, _CLOSE = 8, (1e-12, 1e-3)


class OneDegree(FractionalMethod):
    """The same degree on every axis. Runs are kept, as each serves in the estimates of its neighbours."""

    def __init__(
        self, system: System, problem: SeparatedProblem, tol: float, degree: int, choice: JacobiAxes
    ) -> None:
        super().__init__(system, problem, tol, first=degree, fixed=True)
        self._degrees, self._choice = [degree], choice
        self._runs: dict[int, TensorRun] = {}
        self._steps: dict[int, list[np.ndarray]] = {}

    def rising(self, degrees: list[int]) -> "OneDegree":
        """Try these degrees in turn, from the lowest that the estimate of the first needs."""
        self._degrees, self.fixed = degrees, False
        self.first = min(_ladder(self.problem, degrees[0])[0], degrees[0] - 1)
        return self

    def run(self, resolution: int) -> TensorRun:
        if self.fixed and resolution == self.first:
            self._differences(resolution)  # The lower degrees come first, which makes this one quicker.
        return self._run(resolution)

    def _run(self, resolution: int, rounding: float = 0.0) -> TensorRun:
        if resolution not in self._runs:
            problem, count = self.problem, len(self._choice)
            check_memory(problem, [resolution] * count)
            bases = [_basis(problem, j, resolution, use) for j, use in enumerate(self._choice)]
            damped = not self.doubt and damps(growth_rate(problem, bases[:-1]), resolution)
            self._runs[resolution] = TensorRun(
                resolution=resolution,
                degree=resolution,
                details={
                    "basis": "jacobi" if any(self._choice) else "graded",
                    "degrees": (resolution,) * count,
                },
                unseen=math.inf if damped else 0.0,
                field=self.solved(bases, max(ROUNDING_SHARE * self.tol, rounding)),
            )
        return self._runs[resolution]

    def finer(self, run: TensorRun, history: Sequence[Result[TensorRun]]) -> int | None:
        return next((degree for degree in self._degrees if degree > run.resolution), None)

    def references(self, run: TensorRun) -> Iterator[int]:
        yield from (degree for degree in _ladder(self.problem, run.resolution) if degree != run.resolution)

    def _differences(self, degree: int) -> list[np.ndarray]:
        """Return the relative differences between neighbours on the ladder of a degree."""
        if degree not in self._steps:
            ladder, count = _ladder(self.problem, degree), len(self.problem.axes)
            check_memory(self.problem, [ladder[-1]] * count)
            places, values, steps, rounding = _places(count, ladder[-1]), [], [], 0.0
            for rung in ladder:
                values.append(self._run(rung, rounding).field.on_grid([places] * count))
                if len(values) > 1:
                    steps.append(np.abs(values[-1] - values[-2]) / min(map(size, values[-2:])))
                    # Far below the error of the basis, rounding may be traded for speed.
                    rounding = (ROUNDING_SHARE * steps[-1].max()) ** 2
            self._steps[degree] = steps
        return self._steps[degree]

    def compare(self, run: TensorRun, other: TensorRun) -> BoxComparison:
        """Use up to three degrees, which show the rate of convergence; `other` is usually one of them."""
        problem, ladder = self.problem, _ladder(self.problem, run.resolution)
        places, steps = _places(len(problem.axes), ladder[-1]), self._differences(run.resolution)
        inner = np.ix_(*(is_inside(places, variable) for variable in run.field.variables))
        unseen = [
            Probes(problem, j).unseen(GradedBasis(axis, _mesh(problem, j, ladder[-1]))).max()
            for j, axis in enumerate(problem.axes)
            if not self._choice[j] or any(len(cuts.points) for cuts in problem.cuts[j].values())
        ]
        own = ladder.index(run.resolution)
        tail = _tail(run.field) if own == len(steps) > 1 and not any(self._choice) else math.inf
        error, inside = (
            max([_beyond([max(step[part].max(), ROUNDING) for step in steps], own, tail), *unseen])
            for part in (..., inner)
        )
        return BoxComparison(error, inside=inside)


def at_degree(
    system: System, problem: SeparatedProblem, degree: int, basis: str | None, tol: float
) -> OneDegree:
    """Return the method with `degree` functions an axis; with no basis named, the better of two."""
    check_memory(problem, [degree] * len(problem.axes))
    if not _fewest(problem) <= degree <= MOST_DEGREE:
        raise GalerkinError(
            f'Here the method "fractional" takes a degree from {_fewest(problem)} to {MOST_DEGREE}, '
            f"not {degree}."
        )
    return _in_better_basis(system, problem, degree, basis, tol)


def at_rising_degrees(system: System, problem: SeparatedProblem, basis: str | None, tol: float) -> OneDegree:
    """Return the method that raises one degree for all axes, as far as the number of unknowns allows."""
    most = max(math.floor(_MOST_UNKNOWNS ** (1 / len(problem.axes))), 2)
    degrees = sorted(
        {max(2 * most // 3, 2), most} if most < _DEGREES[1] else {min(each, most) for each in _DEGREES}
    )
    return _in_better_basis(system, problem, degrees[0], basis, tol).rising(degrees)


def _in_better_basis(
    system: System, problem: SeparatedProblem, degree: int, basis: str | None, tol: float
) -> OneDegree:
    first, *others = (OneDegree(system, problem, tol, degree, choice) for choice in _choices(problem, basis))
    if (
        not others
        or degree ** len(problem.axes) > _CHEAP
        or (error := refine(first, tol).estimate.error) <= tol
    ):
        return first
    return others[0] if refine(others[0], tol).estimate.error < error / _MUCH_BETTER else first


def _choices(problem: SeparatedProblem, basis: str | None) -> list[JacobiAxes]:
    graded = (False,) * len(problem.axes)
    if basis:
        return [tuple(basis == "jacobi" and jacobi.takes(axis) for axis in problem.axes)]
    return list(dict.fromkeys([tuple(_suits_jacobi(problem, j) for j in range(len(graded))), graded]))


def _fewest(problem: SeparatedProblem) -> int:
    return max(1, *(len(axis.conditions) for axis in problem.axes))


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
    middle = degree if top >= _LEAST_RATIO * degree else min(round(_RATIO_BELOW * degree), degree - 1)
    top = top if middle == degree else degree
    rungs = sorted(
        {n for n in (min(round(middle**2 / top), middle - 1), middle, top) if n >= _fewest(problem)}
    )
    return rungs if len(rungs) > 1 else [degree, degree + 1]


def _tail(field: TensorField) -> float:
    """Return the relative size of the last coefficients, summed over the axes."""
    tails = [max(cell.tail for cell in spectra(field, j, None, None)) for j in range(len(field.cells))]
    return sum(tails) / size(field.coefficients)


def _beyond(steps: list[float], rung: int, tail: float) -> float:
    """Return the error at a rung of the ladder, from the differences between neighbours.

    The top rung is trusted to be much better than the one below only as far as its own `tail` shows it.
    """
    rest = remaining_error(steps[-1], steps[-1] / steps[0]) if len(steps) > 1 else steps[0]
    return float(sum(steps[rung:]) + rest if rung < len(steps) else max(rest, min(steps[-1] / 2, tail)))


def _places(dimension: int, degree: int) -> np.ndarray:
    """Return the shares of each axis at which to compare: crowded at the ends, and as many as is cheap."""
    count = max(min(3 * degree + 20, math.floor(_MOST_COMPARED ** (1 / dimension))), 2)
    if count <= len(_FEW_PLACES):
        return np.array(_FEW_PLACES[:count])
    close = np.geomspace(*_CLOSE, count // _ONE_CLOSE_IN)
    return np.append(close, np.sin(np.linspace(0, np.pi / 2, count - len(close) + 1)[1:]) ** 2)


def _basis(problem: SeparatedProblem, j: int, degree: int, use_jacobi: bool) -> AxisBasis:
    if use_jacobi:
        edges = sorted({*problem.breaks(j), *problem.feature_edges(j)})
        return jacobi.JacobiBasis.of(problem.axes[j], degree, tuple(edges))
    return GradedBasis(problem.axes[j], _mesh(problem, j, degree), problem.pole)


def _mesh(problem: SeparatedProblem, j: int, degree: int) -> GradedMesh:
    """Share the nodes evenly among the smooth pieces, in cells of a size that is quick to set up."""
    pieces = first_mesh(problem, j, degree, degree)
    parts = math.ceil(degree / len(pieces) / _MOST_CELL_NODES)
    shares = list(np.sin(np.linspace(0, np.pi / 2, parts + 1)[1:-1]) ** 2)
    cells = [cell for piece in pieces for cell in piece.split(shares, 0)]
    return tuple(attrs.evolve(cell, nodes=(degree + k) // len(cells)) for k, cell in enumerate(cells))
