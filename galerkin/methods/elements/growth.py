"""Growing modes of the linearized equations: the steps that they allow, and what they make of rounding.

`galerkin.integrators.growth` says why the steps must be bounded. Here the Jacobian changes with the solution,
so its eigenvalues are found anew as the march goes on.
"""

import bisect
import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse

from galerkin.integrators.factorization import Combinations, SingularMatrixError, Triplets
from galerkin.integrators.growth import growing, longest_step
from galerkin.methods.elements.collocation import Collocation, Scales
from galerkin.methods.elements.graph import Values
from galerkin.methods.elements.mesh import TIME_ROUNDING
from galerkin.methods.elements.semidiscrete import ElementDae
from opvar.numerics import EPS

# The modes are looked for each time that this share of the time has passed.
_SEARCH_INTERVAL = 1 / 16
# While a mode bounds the steps, it is looked for again after this many of them.
_BOUNDED_STEPS = 8
# The shift of the eigenvalue problem, times the step: near the size from which a step damps a growing mode.
_SHIFT = 11.37
# Eigenvalues beyond this multiple of the shift are infinite ones, which rounding has moved.
_FARTHEST = 1e4
# Up to this many unknowns all eigenvalues are found, and above it those of this many Arnoldi vectors.
_MOST_DENSE, _ARNOLDI_VECTORS = 64, 24
# A Ritz value counts if its residual is below this share of its distance from the stable ones.
_RITZ_RESIDUAL = 0.05
# A mode is resolved if its last coefficients in x are below this share of its largest.
_RESOLVED_TAIL = 0.1
# A step may pass its bound by this factor, as the eigenvalues drift. One that is too long is cut by this much
# at most, since eigenvalues far from the shift are inexact.
_OVERSHOOT, _MOST_CUT = 1.5, 30.0
# A perturbation is between these multiples of the rounding: enough to change each float, and irregular.
_ROUNDINGS = (2.0, 6.0)
# The time of a jump comes from a formula in floats, and is off by up to about this many roundings.
_TIME_ROUNDINGS = 4.0
# Arnoldi's method has found an invariant subspace if a new vector is below this share of the operator.
_BREAKDOWN = 100 * EPS


@attrs.define
class GrowthRecord:
    """What the searches of one march have found: at rising `times`, the largest modulus of a growing rate.

    `folds` bounds the logarithm of the growth of an error, and the record is `complete` if it reaches t_end.
    """

    times: list[float] = attrs.field(factory=list)
    rates: list[float] = attrs.field(factory=list)
    folds: float = 0.0
    complete: bool = False

    def fastest(self, start: float, stop: float) -> float:
        """Return the largest rate from the last search before `start` to the first after `stop`."""
        first, last = bisect.bisect_left(self.times, start), bisect.bisect_left(self.times, stop)
        return max(self.rates[max(first - 1, 0) : last + 1], default=0.0)


class GrowthMonitor:
    """Bounds the steps of one march, and perturbs its state where rounding errors would grow.

    Two runs may round alike, as when a seed is lost beside an equilibrium. If one of them is perturbed by
    a few roundings, their difference shows how much rounding matters.
    """

    def __init__(self, t_end: float, stages: int, tol: float, coarser: GrowthRecord | None) -> None:
        self._coarser, self._t_end, self._stages, self._tol = coarser or GrowthRecord(), t_end, stages, tol
        # A tighter run follows the same solution, so it has no growing modes if the coarser one had none.
        self._searches = not self._coarser.complete or any(self._coarser.rates)
        self.record = GrowthRecord() if self._searches else self._coarser
        self._due = self._rate = 0.0
        self._random = np.random.default_rng(0)

    def longest_step(self, time: float, step: float) -> float:
        """Return the bound on a step from this time, by the modes that are known."""
        return longest_step(
            [max(self._rate, self._coarser.fastest(time, time + step))], self._stages, self._tol
        )

    def shorter_step(
        self, equations: Collocation, state: np.ndarray, values: Values, time: float, scales: Scales
    ) -> float | None:
        """Return the step to take instead, if the one from `time` that gave the `state` has damped a mode."""
        step, node = equations.step, equations.space.model.rate_bound
        last = time + step >= (1 - TIME_ROUNDING) * self._t_end
        if not self._searches or (time + step < self._due and not last) or not state.any():
            return None
        duration = self._t_end - max(self.record.times, default=0.0)
        most = math.nan if node is None or np.iscomplexobj(state) else float(values[node].max())
        if math.isfinite(most) and step <= longest_step([max(most, 0)], self._stages, self._tol):
            # The step is short enough for any mode. The slowest rate notes that one may grow.
            self._rate = float(growing(most, duration)) / self._t_end
        else:
            self._rate = most = _searched(equations, state, scales, duration, step / self._t_end)
        bound = longest_step([self._rate], self._stages, self._tol)
        if step > _OVERSHOOT * bound:
            self._rate = min(self._rate, self._rate * _MOST_CUT * bound / step)
            return max(bound, step / _MOST_CUT)
        self.record.folds += max(most, 0) * (time + step - max(self.record.times, default=0.0))
        self.record.times.append(time + step)
        self.record.rates.append(self._rate)
        self._due = time + step + min(_SEARCH_INTERVAL * self._t_end, _BOUNDED_STEPS * bound)
        self.record.complete = last
        return None

    def perturbed(self, space: ElementDae, state: np.ndarray, time: float) -> np.ndarray:
        """Return the state at the start of a step, changed by rounding if a mode grows or may do so."""
        if time and not (self._rate or self._coarser.fastest(time, time) or space.model.delayed):
            return state
        return state * (1 + EPS * self._random.uniform(*_ROUNDINGS, state.shape))

    def mistimed(self, state: np.ndarray, rate: np.ndarray, time: float) -> np.ndarray:
        """Return the state as if a jump in the data had come later by the rounding of its time."""
        return state + _TIME_ROUNDINGS * EPS * time * rate * self._random.choice([-1, 1])


def _searched(
    equations: Collocation, state: np.ndarray, scales: Scales, duration: float, share: float
) -> float:
    """Return the fastest growth at the end of a step, and inside one that takes a large `share` of time."""
    space, count = equations.space, len(equations.frame.times)
    values, sizes = equations.values(state), space.sizes(state)
    sizes = np.where(np.isfinite(counted := scales(sizes)) & (sizes > 0), counted, sizes)
    units = np.repeat(np.where(sizes > 0, sizes, sizes.max()), np.diff(space.starts))[space.columns.sources]
    fastest = 0.0
    for column in [count - 1, count // 2][: 1 + (share > 2 * _SEARCH_INTERVAL)]:
        pencil = space.jacobians(values, equations.frame, column)
        stiffness, mass = (each._replace(values=each.values * units[each.columns]) for each in pencil)
        fastest = max(fastest, _fastest_growth(space, stiffness, mass, _SHIFT / equations.step, duration))
    return fastest


def _fastest_growth(
    space: ElementDae, stiffness: Triplets, mass: Triplets, shift: float, duration: float
) -> float:
    """Return the largest modulus of a growing λ, for ``(stiffness + λ mass) v = 0``, or 0 if none grows.

    The eigenvalues of ``(stiffness + shift mass)^-1 mass`` are ``1/(shift - λ)``.
    """
    size = len(space.rows.sources)
    try:
        solve = Combinations(stiffness, mass, size).factor(1.0, shift)
    except SingularMatrixError:
        return 0.0
    if size <= _MOST_DENSE:
        columns = np.zeros((size, size), mass.values.dtype)
        np.add.at(columns, (mass.columns, mass.rows), mass.values)
        basis, matrix, residual = None, solve(columns).T, 0.0
    else:
        weights = scipy.sparse.csr_array((mass.values, mass[:2]), (size, size))
        basis, matrix, residual = _arnoldi(lambda vector: solve((weights @ vector)[None])[0], size)
    if not np.isfinite(matrix).all():
        return 0.0

    def grow(inverses: np.ndarray) -> np.ndarray:
        return growing(shift - 1 / inverses, duration) & (np.abs(inverses) * shift * _FARTHEST > 1)

    if not grow(np.linalg.eigvals(matrix)).any():
        return 0.0
    inverses, vectors = np.linalg.eig(matrix)
    # The stable half-plane is the disc about 1/(2 shift) that passes through 0.
    distances = np.abs(inverses - 0.5 / shift) - 0.5 / shift
    kept = grow(inverses) & (residual * np.abs(vectors[-1]) <= _RITZ_RESIDUAL * distances)
    modes = vectors[:, kept] if basis is None else basis.T @ vectors[:, kept]
    return float(np.abs(shift - 1 / inverses[kept])[_is_resolved(space, modes)].max(initial=0))


def _arnoldi(apply: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return orthonormal rows, the operator in their span, and the norm of what it takes out of the span."""
    # Two products remove the part of the start that belongs to infinite eigenvalues.
    vector = apply(apply(np.random.default_rng(0).standard_normal(size)))
    basis = np.zeros((_ARNOLDI_VECTORS, size), vector.dtype)
    matrix, norm = np.zeros((_ARNOLDI_VECTORS + 1, _ARNOLDI_VECTORS), vector.dtype), np.linalg.norm(vector)
    for k in range(_ARNOLDI_VECTORS):
        basis[k] = vector / norm
        vector = apply(basis[k])
        for _ in range(2):
            overlaps = basis[: k + 1].conj() @ vector
            vector, matrix[: k + 1, k] = vector - overlaps @ basis[: k + 1], matrix[: k + 1, k] + overlaps
        matrix[k + 1, k] = norm = np.linalg.norm(vector)
        if not norm > _BREAKDOWN * np.abs(matrix).max():
            break
    return basis[: k + 1], matrix[: k + 1, : k + 1], float(norm)


def _is_resolved(space: ElementDae, modes: np.ndarray) -> np.ndarray:
    """Tell the modes of the problem from those of the degree alone.

    Where nothing ties neighbouring places together, as in ``v_t = x v``, true modes are not smooth either.
    """
    mesh, functions = space.mesh, space.functions(modes[space.columns.numbers])
    sizes = np.abs(mesh.series(functions))
    tails = sizes[:, np.arange(mesh.shape[0]), mesh.degrees - [[0], [1]]].max(axis=(1, 2))
    tied = np.array([each.order > 0 for each in space.model.balances], bool)
    largest = np.abs(modes).max(axis=0, initial=0)
    return tails[tied].max(axis=0, initial=0) <= _RESOLVED_TAIL * largest
