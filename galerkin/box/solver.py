"""Solve the equations on a box for one rate λ, or for the stages of one step, by preconditioned iteration."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from galerkin.box.axes import contract
from galerkin.box.equations import BoxEquations, DiscreteRow, Sampled, Values
from galerkin.box.preconditioners import ModalInverse, Solve, SparseInverse
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.integrators.iterative import Iterate, iterate
from galerkin.integrators.steps import StepCache
from galerkin.integrators.tableau import schur_form, tableau
from opvar.numerics import EPS
from opvar.support.budget import OPERATIONS_PER_SECOND
from opvar.support.memory import available_memory

Inverse = ModalInverse | SparseInverse

# The usual goal is rounding, as two runs would share the error of stopping early.
_GOAL = 8 * EPS
# A correction that no longer shrinks is rounding if it is below this share of the solution.
_STALLED = 1e-7
# One below this share is not worth more iterations.
_NOISE = 200 * EPS
# Plain correction is kept while it gains this factor each time. GMRES takes over from there.
_QUICK = 1e-3
# The iterations between restarts of GMRES, the most restarts, and the gain that one must bring to go on.
_RESTART, _MOST_RESTARTS, _LEAST_GAIN = 40, 25, 0.3
# The modal inverse gives way to the sparse one if `_RESTART` iterations gain less than this.
_SLOW = 1e-7
# A state is measured against its own size, but at least against this share of the largest.
_LEAST_SHARE = 1e-6
# A generic load whose solution is this much larger than the diagonal predicts shows a singular matrix.
_SINGULAR_GROWTH = 1e9
# Arrays of the size of the unknowns that a solve holds at once: those of GMRES, and the terms on the grid.
_ARRAYS = _RESTART + 30


class NotConverged(GalerkinError):
    """The iteration does not reach the solution of the discrete equations."""

    def __init__(self) -> None:
        super().__init__(
            "the iteration for the equations on the box does not converge",
            "look for a resonance, for transport that outweighs diffusion by far, or for a coefficient that "
            "varies by many orders of magnitude",
        )


def require_memory(unknowns: float, sides: Sequence[int], batch: int = 1) -> None:
    """Refuse a size that will not fit, before anything is allocated."""
    needed, available = (
        8 * _ARRAYS * (batch * unknowns + sum(side**2 for side in sides) / 2),
        available_memory(),
    )
    if needed > available:
        raise GalerkinError(
            f"{' x '.join(map(str, sides))} coefficients make {unknowns:.3g} unknowns and need about "
            f"{needed / 1e9:,.1f} GB of memory, but only {available / 1e9:.1f} GB can be had",
            "lower degree",
        )


@attrs.frozen
class Rate:
    """Time enters as ``exp(λ t)``: a derivative is a factor λ, and a lag one of ``exp(-λ lag)``."""

    rate: complex = 0.0

    def derivative(self, vectors: np.ndarray) -> np.ndarray:
        return self.rate * vectors

    def delayed(self, lag: float) -> complex | None:
        return np.exp(-self.rate * lag)

    def inverse(self, inverse: Inverse) -> Solve:
        return inverse.solver(self.rate)


@attrs.frozen(slots=False)
class Stages:
    """The batch holds the increments at the nodes of a Radau step, whose lagged terms are known."""

    count: int
    step: float

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.linalg.inv(tableau(self.count).integral) / self.step

    def derivative(self, vectors: np.ndarray) -> np.ndarray:
        return self._matrix @ vectors

    def delayed(self, lag: float) -> complex | None:
        return None if lag else 1.0

    def inverse(self, inverse: Inverse, order: int = 2) -> Solve:
        """Solve stage by stage in the Schur vectors of the derivative, in which it is triangular."""
        schur = schur_form(self.count, inverse.real)
        solvers = [inverse.solver(1 / (self.step * shift)) for shift in schur.shifts]
        first, width = np.linalg.inv(schur.upper) / self.step, self.count // len(solvers)
        powers = [first, first @ first][:order]

        def solved(loads: np.ndarray) -> np.ndarray:
            if inverse.real and loads.dtype.kind == "c":
                return solved(loads.real) + 1j * solved(loads.imag)
            values = schur.forth @ loads
            for start in range(self.count - width, -1, -width):
                here, later = slice(start, start + width), slice(start + width, None)
                rest = values[here]
                for power, matrix in enumerate(powers, 1):
                    rest = rest - inverse.times(power, matrix[here, later] @ values[later])
                # In the real form, two stages are the real and the imaginary part of one complex system.
                found = solvers[start // width](rest[0] + 1j * rest[1] if inverse.real else rest[0])
                values[here] = (found.real, found.imag) if inverse.real else found
            return schur.back @ values

        return solved


class BoxSolver:
    """Solves one set of equations for many loads. It begins with the modal inverse, unless `direct`."""

    def __init__(self, equations: BoxEquations, direct: bool = False) -> None:
        self.equations, self.direct, self.iterations = equations, direct, 0
        self.budget, self.goal, self.noise = math.inf, _GOAL, 0.0
        self._inverse: Inverse | None = None
        self._too_large = False
        self._rows: Sequence[Sampled] = ()
        self._keys = {term.key for row in [*equations.equations, *equations.conditions] for term in row.terms}
        self._cancels = any(basis.contact > 1 for basis in equations.bases.values())
        self._starts = [part.start for part in equations.slices.values()]

    def rows(self, times: np.ndarray, known: bool = True) -> list[Sampled]:
        """Return the equations and the conditions at some times."""
        equations = self.equations
        return [equations.sampled(row, times, known) for row in [*equations.equations, *equations.conditions]]

    def freeze(self, rows: Sequence[Sampled]) -> None:
        """Take these coefficients for the preconditioner."""
        self._rows, self._inverse = rows, None
        self.__dict__.pop("modal", None)

    @cached_property
    def modal(self) -> ModalInverse:
        return ModalInverse(self.equations, self._rows)

    def values(self, timing: Rate | Stages, vectors: np.ndarray, row: DiscreteRow | None = None) -> Values:
        """Return the states with the time derivatives and lags that the equations, or a given row, hold."""
        jets, wanted = [vectors], self._keys if row is None else {term.key for term in row.terms}
        for _ in range(max((key[1] for key in wanted), default=0)):
            jets.append(timing.derivative(jets[-1]))
        views = list(map(self.equations.split, jets))
        keys = ((key, timing.delayed(key[2])) for key in wanted if key[0] in views[0])
        return {
            key: factor * views[key[1]][key[0]] if key[2] else views[key[1]][key[0]]
            for key, factor in keys
            if factor is not None
        }

    def apply(self, timing: Rate | Stages, rows: Sequence[Sampled], vectors: np.ndarray) -> np.ndarray:
        """Return the rows for these states, with their known parts if they have any."""
        return self.equations.residual(rows, self.values(timing, vectors), len(vectors))

    def _choose(self, timing: Rate | Stages) -> Inverse:
        if self.direct and not self._too_large and not isinstance(self._inverse, SparseInverse):
            factors = timing.count // 2 if isinstance(timing, Stages) else 1
            sparse = SparseInverse.of(self.equations, self._rows, factors)
            self._too_large = sparse is None
            self._inverse = self._use(sparse, factors) if sparse else self._inverse
        self._inverse = self._inverse or self._use(self.modal, 10)
        return self._inverse

    def _use(self, inverse: Inverse, factors: int) -> Inverse:
        self._for_rate: dict[complex, Solve] = {}
        self._for_step: dict[int, StepCache[Solve]] = {}
        self._entries = factors * inverse.entries
        return inverse

    def _solver(self, timing: Rate | Stages, inverse: Inverse) -> Solve:
        if isinstance(timing, Rate):
            if timing.rate not in self._for_rate:
                self._for_rate = {timing.rate: timing.inverse(inverse)}
            return self._for_rate[timing.rate]
        order, count = self.equations.problem.time_order, timing.count
        if count not in self._for_step:
            self._for_step[count] = StepCache(
                lambda h: Stages(count, h).inverse(inverse, order), self._entries
            )
        return self._for_step[count](timing.step)

    def _precondition(
        self, timing: Rate | Stages, plain: Sequence[Sampled], residuals: np.ndarray, conditions: bool = True
    ) -> np.ndarray:
        inverse, lifts = self._choose(timing), None
        real = residuals.dtype.kind != "c"
        if isinstance(inverse, ModalInverse) and conditions and (found := inverse.lifts(residuals)).any():
            lifts, rows = found, plain[: len(self.equations.equations)]
            residuals = residuals - self.apply(timing, rows, found)
        result = inverse.backward(self._solver(timing, inverse)(inverse.forward(residuals)))
        result = result if lifts is None else result + lifts
        # Complex eigenvectors of real equations leave an imaginary part, which is error.
        real = real and not (isinstance(timing, Rate) and isinstance(timing.rate, complex))
        return result.real if real and result.dtype.kind == "c" and self.is_real(plain) else result

    def is_real(self, rows: Sequence[Sampled]) -> bool:
        """Whether the coefficients and the bases are real."""
        return not (
            any(each.dtype.kind == "c" for row in rows for each in row.coefficients)
            or any(
                m is not None and m.dtype.kind == "c" for r in rows for a in r.row.terms for m in a.matrices
            )
        )

    def _sizes(self, vectors: np.ndarray) -> np.ndarray:
        """Return the largest coefficient of each state. Hermite's coordinates may be far larger."""
        equations = self.equations
        views = equations.split(vectors).items()
        return np.array(
            [np.abs(equations.series(*each) if self._cancels else each[1]).max() for each in views]
        )

    def solve(
        self,
        timing: Rate | Stages,
        rows: Sequence[Sampled],
        residual: Callable[[np.ndarray | None], np.ndarray],
        beside: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the zero of an affine `residual`, which takes None for 0. `rows` give its linear part.

        Errors are measured against the solution, or against the states `beside` it if they are larger.
        """
        plain = [each._replace(known=None) for each in rows]
        self._rows = self._rows or plain
        solution = -self._precondition(timing, plain, residual(None))
        least = 0.0 if beside is None else self._sizes(beside)
        own, before, krylov, converged = self._sizes(solution), None, False, True
        if not 0 < own.max() < math.inf:  # Overflow is for the caller to report.
            return solution
        for _ in range(_MOST_RESTARTS):
            own = self._sizes(solution) if krylov else own
            sizes = np.maximum(own, least)
            sizes = np.maximum(sizes, _LEAST_SHARE * sizes.max())
            before = (own / sizes).max() if before is None else before
            correction = -self._precondition(timing, plain, residual(solution))
            change = float((self._sizes(correction) / sizes).max())
            gain = change / before if before else 0.0
            stalled = krylov and gain > _LEAST_GAIN
            if change <= self.goal or (not krylov and gain < _QUICK and gain * change <= self.goal):
                return solution + correction
            if not converged and gain > _SLOW and change > _NOISE and self._go_direct(timing):
                return self.solve(timing, rows, residual, beside)
            if change <= _STALLED and (stalled or change <= _NOISE):
                self.noise = max(self.noise, change)
                return solution
            if stalled and self._go_direct(timing):
                return self.solve(timing, rows, residual, beside)
            if (
                stalled
                or not math.isfinite(change)
                or self.equations.work > self.budget * OPERATIONS_PER_SECOND
            ):
                break
            if krylov := krylov or gain > _QUICK:
                correction, _, converged = self._gmres(
                    timing, plain, correction, sizes, max(self.goal / 4 / change, 10 * _GOAL)
                )
            solution, before = solution + correction, change
        raise NotConverged

    def _go_direct(self, timing: Rate | Stages) -> bool:
        if isinstance(self._inverse, SparseInverse):
            return False
        self.direct = True
        return isinstance(self._choose(timing), SparseInverse)

    def _gmres(
        self,
        timing: Rate | Stages,
        plain: Sequence[Sampled],
        wanted: np.ndarray,
        sizes: np.ndarray,
        goal: float,
    ) -> Iterate:
        equations = self.equations
        scales = np.repeat(sizes, np.diff([*self._starts, equations.size]))
        # Once exact conditions are met, corrections that keep them are all that is needed.
        conditions = not (equations.exact_conditions and isinstance(self._inverse, ModalInverse))
        rows = plain if conditions else plain[: len(equations.equations)]
        weights = scales if conditions else scales * self._interior

        def operator(vectors: np.ndarray) -> np.ndarray:
            residuals = self.apply(timing, rows, vectors * weights)
            result = self._precondition(timing, plain, residuals, conditions) / scales
            return result if conditions else np.where(self._interior, result, vectors)

        found = iterate(operator, wanted / scales, goal, _RESTART)
        self.iterations += found.iterations
        equations.work += found.iterations**2 * (2e3 + wanted.size / 2)
        return found._replace(values=found.values * scales)

    @cached_property
    def _interior(self) -> np.ndarray:
        """Which coordinates belong to functions that meet the conditions."""
        mask = np.zeros((1, self.equations.size), bool)
        for row in self.equations.equations:
            self.equations.split(mask)[row.state][:, *row.place] = True
        return mask

    def solve_load(self, rate: complex, rows: Sequence[Sampled], loads: np.ndarray) -> np.ndarray:
        """Return the states whose rows, without known parts, equal the loads."""
        timing = Rate(rate)
        return self.solve(
            timing, rows, lambda x: -loads if x is None else self.apply(timing, rows, x) - loads
        )

    def require_regular(self, rate: complex, rows: Sequence[Sampled]) -> None:
        """Raise `SingularMatrixError` if the equations have a solution other than 0 without a load."""
        self._rows = self._rows or rows
        if len(self.equations.shapes) == 1 and not self.modal.is_singular(rate):
            return
        plain = [each._replace(known=None) for each in rows]
        loads = self._generic_load()
        expected = np.abs(self.modal.backward(self.modal.solver(rate)(self.modal.forward(loads)))).max()
        try:
            growth = np.abs(self.solve_load(rate, plain, loads)).max() / expected
        except NotConverged:
            growth = math.inf
        if not growth < _SINGULAR_GROWTH:
            raise SingularMatrixError

    def _generic_load(self) -> np.ndarray:
        loads = np.zeros((1, self.equations.size))
        noise = np.random.default_rng(0)
        for row in self.equations.equations:
            shape = self.equations.grid_shape(row.source.axes)
            self.equations.split(loads)[row.state][:, *row.place] = contract(
                1 + noise.standard_normal((1, *shape)), row.tests
            ).real
        return loads

    def modal_defect(self, rate: complex, rows: Sequence[Sampled]) -> float:
        """Return the relative error of the modal inverse: rounding if the equations separate."""
        self._rows = self._rows or rows
        if not self.equations.exact_conditions or any(key[2] for key in self._keys):
            return math.inf
        modal = self.modal
        amplitudes = np.random.default_rng(0).standard_normal((1, modal.entries))
        plain = [each._replace(known=None) for each in rows[: len(self.equations.equations)]]
        back = modal.solver(rate)(modal.forward(self.apply(Rate(rate), plain, modal.backward(amplitudes))))
        return float(np.abs(back - amplitudes).max())
