"""What the adaptive cells and the single degree share: a run, its Solution, and the causes of a miss."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.adaptive.estimate import NO_DIGIT, RIM, Comparison, ErrorEstimate
from galerkin.adaptive.protocol import Discretization, Result, Run, StopReason
from galerkin.errors import SolveError
from galerkin.fields import Field
from galerkin.methods.fractional.assembly import AxisBasis, solve_on
from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.problem import SeparatedProblem
from galerkin.spacetime.data import size
from galerkin.spacetime.outputs import with_outputs
from galerkin.spacetime.posedness import corner_jump, doubtful_signs
from opvar.expressions.tokens import quote
from pde.errors import IllPosedError
from pde.system import System

# An error is put down to the rim, or to a jump in a corner, if the rest is this many times smaller.
_CONTRAST = 100
# With more variables than this, memory ends the search.
_MANY_AXES = 5
# Rounding in the linear solver may take this share of the tolerance.
ROUNDING_SHARE = 0.01
# A cell follows a growing mode over one e-fold or radian for each node, and over this many in any case.
_LEAST_FOLDS = 8


@attrs.frozen(eq=False, kw_only=True)
class TensorRun(Run):
    """The solution in one basis for each axis."""

    field: TensorField


@attrs.frozen(eq=False, kw_only=True)
class BoxComparison(Comparison):
    """`inside` is the error away from the faces and from t = 0, and `at_start` that at t = 0 itself."""

    inside: float
    at_start: float = 0.0


def damps(folds: float, nodes: int) -> bool:
    """Whether collocation at so many nodes damps a mode that grows or turns by `folds`."""
    return folds > max(nodes, _LEAST_FOLDS)


def is_inside(near: np.ndarray, variable: str) -> np.ndarray:
    """Return which shares of an axis are off the rim of the box."""
    return (near >= RIM) & ((near <= 1 - RIM) | (variable == "t"))


class FractionalMethod(Discretization[TensorRun]):
    """A subclass chooses the bases of each run, and compares two runs."""

    def __init__(self, system: System, problem: SeparatedProblem, tol: float, **settings: Any) -> None:
        super().__init__(**settings)
        self.system, self.problem, self.tol = system, problem, tol
        self.doubt = doubtful_signs(problem.box)

    def solved(self, bases: Sequence[AxisBasis], rounding: float) -> TensorField:
        try:
            field = solve_on(self.problem, bases, rounding)
            size(field.coefficients)
        except (SolveError, np.linalg.LinAlgError) as error:
            if self.doubt:
                raise self._unstable() from None
            if isinstance(error, SolveError):
                raise
            raise SolveError(
                "The discrete equations are singular", remedy="look for a coefficient that vanishes"
            ) from None
        return field

    def publish(
        self, run: TensorRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        assert estimate is not None and isinstance(estimate.comparison, BoxComparison)
        layers = list(estimate.layers)
        if layers and estimate.comparison.at_start > estimate.error:
            # Windows are open, so one that holds t = 0 reaches just past it on both sides.
            layers[0] = -math.ulp(0.0), max(layers[0][1], math.ulp(0.0))
        field = attrs.evolve(run.field, rough_times=layers)
        if self.problem.pole:
            field = attrs.evolve(field, exponents=(-self.problem.pole,))
        details = {**run.details, "error_inside": max(estimate.comparison.inside, run.unseen)}
        return with_outputs(self.system, self.problem.box.name, field), details

    def explain(self, result: Result[TensorRun]) -> str:
        error, comparison = result.estimate.error, result.estimate.comparison
        assert isinstance(comparison, BoxComparison)
        if self.doubt and error > NO_DIGIT:
            raise self._unstable()
        if self.doubt:
            return f"Errors grow, since {self.doubt}. Check the signs, or ask for a larger tol."
        if result.run.unseen >= error:
            return "A narrow feature or a growing mode is not resolved. Lower t_end, or leave out degree."
        where = ""
        if comparison.inside < min(error / _CONTRAST, NO_DIGIT):
            where = f"That is at the rim of the box; inside it is about {comparison.inside:.1e}. "
        if jump := corner_jump(self.problem.box, min(error, 1) / _CONTRAST):
            return f"{where}No basis is accurate at the corner in which {jump} disagree."
        if self.fixed:
            return f"{where}Raise degree, leave it out, or ask for a larger tol."
        if result.reason is StopReason.ROUNDING or (result.run.resolved and not where):
            return StopReason.ROUNDING.value
        if len(self.problem.axes) > _MANY_AXES:
            return (
                f"{where}With so many variables the search stops here. Set degree, or ask for a larger tol."
            )
        return (
            f"{where}A finer basis would take more time or memory than the search may spend. Look for data "
            "that jumps or disagrees at a corner, ask for a larger tol, or set degree."
        )

    def _unstable(self) -> IllPosedError:
        cause = f"in {quote(self.problem.box.text)}: {self.doubt}, and errors grow until no digit is left"
        return IllPosedError(cause, "change the sign of one")
