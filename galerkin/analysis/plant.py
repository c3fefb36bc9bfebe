"""A time-invariant system as matrices at any degree."""

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import sympy

from galerkin.analysis.level import Level
from galerkin.box.systems import is_on_box
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import dense
from galerkin.integrators.problem import Matrix
from galerkin.matrices.assembly import kernel_arrays
from galerkin.matrices.pencil import Matrices, Pencil
from opvar.numerics.bases import legendre_norms
from pde.conversion import to_pie
from pde.conversion.family import PieFamily, Values, pie_family
from pde.pie import Pie
from pde.pie_parts import Component
from pde.system import System

# A growth rate below this share of the eigenvalue's size is rounding.
MARGINAL = 1e-9
# Rounding splits a double eigenvalue at 0 by up to this share of the plant's rate.
RIGID = 1e-6
# A slow frequency, in units of the plant's rate, that is special to no system.
SLOW = 0.31 + 0.43j
# Searches begin at this degree, which resolves the slowest modes of smooth coefficients.
FIRST_DEGREE = 16
# The degree at which the slow eigenvalues are right in size, and the most unknowns to spend on those.
_ROUGH_DEGREE, _ROUGH_SIZE = 11, 270
# Pencils up to this size are cut from one matrix, as assembling it costs little more than a small one.
_SHARED_SIZE = 82


def coordinate_norms(entry: Component, degree: int) -> np.ndarray:
    """Return the factors that turn an entry's Legendre coefficients into orthonormal coordinates."""
    return (
        np.ones(1) if entry.piece is None else legendre_norms(degree, float(entry.piece[1] - entry.piece[0]))
    )


class Plant:
    """A PIE whose coefficients do not depend on time, and its matrices at the degrees used so far.

    Only the layout of `pie` is to be read: at a point of a sweep, its operators are not the plant's.

    Attributes:
        surface_degree: below this degree a mode bound to an end is invisible, and the end looks fixed.
        detail: the degree that the coefficients and those modes need. Lower ones could miss them.
    """

    def __init__(self, pencil: Pencil, kernel_length: int, steepness: float) -> None:
        self.pie, self._pencil = pencil.pie, pencil
        self.finite, self.functions = self.pie.T.source
        self.surface_degree = math.ceil(2 * math.sqrt(steepness))
        self.detail = max(kernel_length, 2 * self.surface_degree)
        self._levels: dict[int, Level] = {}
        self._matrices: dict[int, Matrices] = {}

    @classmethod
    def of(cls, problem: Any, caller: str) -> "Plant":
        """Return the plant of a System or a Pie, if it has modes and a frequency response."""
        if not isinstance(problem, System | Pie):
            raise GalerkinError(f"{caller} takes a pde.System or a Pie, not a {type(problem).__name__}")
        if is_on_box(problem):
            raise GalerkinError(
                f"{caller} works in one space variable, and a delayed function of x counts as a second",
                "use transfer_function",
            )
        require_evolution(problem, caller)
        if isinstance(problem, System):
            problem.require_numeric()
            if problem.sweep and (
                plant := cls.at_point(pie_family(problem.sweep.generic), problem.sweep.values)
            ):
                return plant
            problem = to_pie(problem, rounded=True)
        _require_time_invariance(problem, caller)
        return cls.of_pie(problem)

    @classmethod
    def of_pie(cls, pie: Pie) -> "Plant":
        """Return the plant of a Pie that is known to have one."""
        return cls(Pencil(pie), _kernel_length([pie]), pie.steepness)

    @classmethod
    def at_point(cls, family: PieFamily | None, values: Values) -> "Plant | None":
        """Return the plant at one point of a sweep, unless that needs a conversion of its own."""
        if family is None or (weights := family.weights(values)) is None:
            return None
        return cls(Pencil.of_family(family, weights), _family_kernel_length(family), family.steepness(values))

    def matrices(self, degree: int) -> Matrices:
        """Return the pencil, with its inputs and outputs, for functions of the given degree."""
        if degree not in self._matrices:
            self._matrices[degree] = self._pencil.at(degree)
        return self._matrices[degree]

    def at(self, degree: int) -> Level:
        """Return the pencil alone. That of a lower degree is a corner of it."""
        if degree not in self._levels:
            shared = _SHARED_SIZE // self.functions - 1 if self.functions else 0
            size, whole = self.size(degree), self.at(shared) if degree < shared else None
            matrices = self.matrices(max(degree, shared))
            M, A = (side.matrix[:size, :size] for side in (matrices.left, matrices.right))
            self._levels[degree] = Level(degree, M, A, self.functions, whole)
        return self._levels[degree]

    def size(self, degree: int) -> int:
        """Return the number of unknowns at a degree."""
        return self.finite + self.functions * (degree + 1)

    @cached_property
    def longest_piece(self) -> float:
        """The share of the domain that the longest piece takes."""
        pieces = {entry.piece for entry in self.pie.layout.fundamental if entry.piece}
        if len(pieces) < 2:
            return 1.0
        return max(float(upper - lower) for lower, upper in pieces) / self.pie.T.domain.length

    @cached_property
    def rough_eigenvalues(self) -> np.ndarray:
        """The finite eigenvalues at a low degree: right in size, if not in value."""
        level = self.at(max(2, min(_ROUGH_DEGREE, _ROUGH_SIZE // max(self.functions, 1))))
        return _finite_eigenvalues(level.A, level.M)

    @cached_property
    def lumped_eigenvalues(self) -> np.ndarray:
        """The eigenvalues of the finite states alone. The system has some nearby, however fast they are."""
        if not (self.finite and self.functions):
            return np.empty(0)
        level = self.at(2)
        return _finite_eigenvalues(*(side[: self.finite, : self.finite] for side in (level.A, level.M)))

    @cached_property
    def rate(self) -> float:
        """The size of a slow mode's eigenvalue. Measuring by it makes every tolerance free of units."""
        sizes = np.sort(np.abs(self.rough_eigenvalues))
        sizes = sizes[sizes > 0]
        if len(sizes) == 0:
            return 1.0
        # A quantile passes over the few rigid modes below, and over the stiff ones above.
        return float(sizes[len(sizes) // (4 if self.functions else 2)])


def _finite_eigenvalues(A: Matrix, M: Matrix) -> np.ndarray:
    # LAPACK is called directly, since SciPy's wrapper takes longer than a small pencil does.
    (ggev,) = scipy.linalg.get_lapack_funcs(["ggev"], [A := dense(A), M := dense(M)])
    *parts, beta = ggev(A, M, compute_vl=False, compute_vr=False)[:-4]
    with np.errstate(all="ignore"):
        values = (parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]) / beta
    return values[np.isfinite(values)]


def _kernel_length(pies: Iterable[Pie]) -> int:
    kernels = (kernel for pie in pies for op in (pie.T, pie.A) for kernel in kernel_arrays(op))
    return max(max(kernel.shape[:2]) for kernel in kernels)


@lru_cache(maxsize=16)
def _family_kernel_length(family: PieFamily) -> int:
    return _kernel_length(family.parts)


def require_evolution(problem: System | Pie, caller: str) -> None:
    """Refuse a problem without time."""
    if problem.steady:
        names = problem.parameters.items() if isinstance(problem, System) else ()
        unset = next((name for name, value in names if isinstance(value, sympy.Symbol)), "lam")
        raise GalerkinError(
            f"{caller} needs a system that evolves in time, and this one has no t",
            f'for an eigenproblem such as -u_xx = {unset}*u, call eigenvalues with parameter="{unset}"',
        )


def _require_time_invariance(pie: Pie, caller: str) -> None:
    if not pie.time_invariant:
        factors = (str(g) for side in (pie.left, pie.right, pie.output) for g, _ in side.varying)
        raise GalerkinError(
            f"{caller} needs coefficients that do not depend on time, but the system has "
            f"{', '.join(dict.fromkeys(factors))}",
            "replace them by constants, or simulate with solve",
        )
    if pie.lags:
        raise GalerkinError(
            f"{caller} needs the delays inside the PIE", "pass the System, or system.to_pie()"
        )
