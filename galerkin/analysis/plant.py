"""A time-invariant system as matrices at any degree."""

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse
import sympy

from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import Combinations, dense
from galerkin.integrators.problem import Matrix
from galerkin.matrices.assembly import kernel_arrays
from galerkin.matrices.pencil import Matrices, Pencil
from opvar.numerics.bases import legendre_norms
from pde.conversion import to_pie
from pde.pie import Pie
from pde.pie_parts import Component
from pde.system import System

# A growth rate below this share of the eigenvalue's size is rounding.
MARGINAL = 1e-9
# Rounding splits a double eigenvalue at 0 by up to this share of the plant's rate.
RIGID = 1e-6
_ROUGH_DEGREE = 11
# Pencils up to this size are cut from one matrix, as assembling it costs little more than a small one.
_SHARED_SIZE = 82


def coordinate_norms(entry: Component, degree: int) -> np.ndarray:
    """Return the factors that turn an entry's Legendre coefficients into orthonormal coordinates."""
    return (
        np.ones(1) if entry.piece is None else legendre_norms(degree, float(entry.piece[1] - entry.piece[0]))
    )


@attrs.frozen(eq=False, slots=False)
class Level:
    """The pencil ``(M, A)`` at one degree. Its unknowns are ordered by degree."""

    degree: int
    M: Matrix
    A: Matrix
    functions: int

    @cached_property
    def shifted(self) -> Combinations:
        """Factors ``p M + q A``."""
        return Combinations(self.M, self.A)

    @cached_property
    def jittered(self) -> "Level":
        """The same with each entry rounded anew. Two degrees share their rounding, which hides it."""
        generator = np.random.default_rng(0)
        return attrs.evolve(self, M=_jittered(self.M, generator), A=_jittered(self.A, generator))

    def tail(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients of the highest degrees, which are small where a function is resolved."""
        return vectors[len(vectors) - self.functions * (2 + self.degree // 8) :]


def _jittered(matrix: Matrix, generator: np.random.Generator) -> Matrix:
    result = matrix.copy()
    entries = result.data if scipy.sparse.issparse(result) else result
    entries *= 1 + 6e-16 * (generator.random(entries.shape) - 0.5)
    return result


class Plant:
    """A PIE whose coefficients do not depend on time, and its matrices at the degrees used so far."""

    def __init__(self, pie: Pie) -> None:
        self.pie = pie
        self.finite, self.functions = self.pie.T.source
        # Below this degree a mode bound to an end is invisible, and the end looks fixed.
        self.surface_degree = math.ceil(2 * math.sqrt(self.pie.steepness))
        self._pencil = Pencil(self.pie)
        self._levels: dict[int, Level] = {}
        self._matrices: dict[int, Matrices] = {}

    @classmethod
    def of(cls, problem: Any, caller: str) -> "Plant":
        """Return the plant of a System or a Pie, if it has modes and a frequency response."""
        if not isinstance(problem, System | Pie):
            raise GalerkinError(f"{caller} takes a pde.System or a Pie, not a {type(problem).__name__}")
        require_evolution(problem, caller)
        if isinstance(problem, System):
            problem.require_numeric()
            problem = to_pie(problem)
        _require_time_invariance(problem, caller)
        return cls(problem)

    def matrices(self, degree: int) -> Matrices:
        """Return the pencil, with its inputs and outputs, for functions of the given degree."""
        if degree not in self._matrices:
            self._matrices[degree] = self._pencil.at(degree)
        return self._matrices[degree]

    def at(self, degree: int) -> Level:
        """Return the pencil alone. That of a lower degree is a corner of it."""
        if degree not in self._levels:
            shared = _SHARED_SIZE // self.functions - 1 if self.functions else 0
            whole, size = self.matrices(max(degree, shared)), self.size(degree)
            M, A = (side.matrix[:size, :size] for side in (whole.left, whole.right))
            self._levels[degree] = Level(degree, M, A, self.functions)
        return self._levels[degree]

    def size(self, degree: int) -> int:
        """Return the number of unknowns at a degree."""
        return self.finite + self.functions * (degree + 1)

    @cached_property
    def detail(self) -> int:
        """The degree that the coefficients and the modes at the ends need. Lower ones could miss them."""
        kernels = (kernel for op in (self.pie.T, self.pie.A) for kernel in kernel_arrays(op))
        return max(*(max(kernel.shape[:2]) for kernel in kernels), 2 * self.surface_degree)

    @cached_property
    def rough_eigenvalues(self) -> np.ndarray:
        """The finite eigenvalues at a low degree: right in size, if not in value."""
        level = self.at(_ROUGH_DEGREE if self.functions <= 24 else _ROUGH_DEGREE // 2)
        with np.errstate(all="ignore"):
            values = scipy.linalg.eigvals(dense(level.A), dense(level.M))
        return values[np.isfinite(values)]

    @cached_property
    def lumped_eigenvalues(self) -> np.ndarray:
        """The eigenvalues of the finite states alone. The system has some nearby, however fast they are."""
        if not (self.finite and self.functions):
            return np.empty(0)
        with np.errstate(all="ignore"):
            values = scipy.linalg.eigvals(*(kernel_arrays(op).P[0, 0] for op in (self.pie.A, self.pie.T)))
        return values[np.isfinite(values)]

    @cached_property
    def rate(self) -> float:
        """The size of a slow mode's eigenvalue. Measuring by it makes every tolerance free of units."""
        sizes = np.sort(np.abs(self.rough_eigenvalues))
        sizes = sizes[sizes > 0]
        if len(sizes) == 0:
            return 1.0
        # A quantile passes over the few rigid modes below, and over the stiff ones above.
        return float(sizes[len(sizes) // (4 if self.functions else 2)])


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
