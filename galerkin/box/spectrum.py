"""The leading eigenvalues of a system on a box, by raising the degree until they stay in place.

Where the equations separate, the diagonal of the modal inverse holds the whole spectrum. Elsewhere a dense
survey on a coarse grid says where to look, and Arnoldi's method finds all values in discs that cover those.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
import sympy

from galerkin.analysis.eigenfunctions import Eigenfunction
from galerkin.box.axes import contract
from galerkin.box.equations import BoxEquations, BoxProblem, Meshes
from galerkin.box.field import field_of
from galerkin.box.modes import Modes, Pencil, believed, survey_meshes
from galerkin.box.solver import NotConverged, Rate
from galerkin.box.systems import homogeneous, require_time_invariance, rows_of, with_parameter_as_rate
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.spectra.comparison import ranked
from galerkin.spectra.modes import combinations, without_rounding_phase
from opvar.support.budget import OPERATIONS_PER_SECOND
from opvar.support.progress import report
from pde.box.assembly import BoxPie
from pde.box.delays import with_past_states
from pde.box.rows import BoxSystem
from pde.system import System

Score = Callable[[np.ndarray], np.ndarray]

# The relative change at which the search ends, and the one up to which a value is returned without a warning.
_SETTLED, _TOLERANCE = 2e-11, 1e-8
# A value that changes by less than this is returned with a warning.
_ROUGH = 1e-5
# The rounding of a value, relative to its modulus and the slow rate.
_NOISE = 1e-12
# The unknowns of the survey, the most at the least degree, and the most of a refinement.
_SURVEY, _LARGEST_SURVEY, _MOST_UNKNOWNS, _MOST_SEPARABLE = 500, 2500, 60_000, 1_000_000
# Up to this many unknowns, one factorization for the many solves of a disc costs less than iterations.
_MOST_DIRECT = 4000
# The seconds of work after which no finer grid is tried; and that, once the tolerance is met.
_BUDGET, _POLISHING = 10.0, 2.0
# A value that changes by more than this has not begun to converge.
_FAR = 1e-4
# An oscillating mode that leads although this share of the survey is slower hints at faster ones that lead.
_FAST_SHARE = 0.04
# The diagonal only estimates an eigenvalue, so it must lead by this share to be looked for.
_CLEAR_LEAD = 0.1
# Values beyond the k that are followed too, as the order may change with the degree.
_SPARE = 3
# One disc is meant to hold this many values beyond those that are followed. It reaches this much past them.
_BYSTANDERS, _MARGIN = 30, 1.08
_MOST_DISCS = 12


def box_spectrum(
    problem: System | BoxPie, k: int, with_functions: bool, score: Score, parameter: str | None = None
) -> tuple[np.ndarray, list[Any], str]:
    """Return the k eigenvalues of the highest score, their functions if asked for, and a warning or "".

    With a `parameter` they are its values at which a steady system has a solution other than 0.
    """
    if parameter is None:
        typed = homogeneous(rows_of(problem))
        require_time_invariance(typed, "eigenvalues")
    else:
        assert isinstance(problem, System)
        symbol = sympy.Symbol(parameter)
        typed = with_parameter_as_rate(homogeneous(rows_of(problem.subs({parameter: None}), symbol)), symbol)
    search = _Search(BoxProblem(with_past_states(typed)), k, score)
    if not search.problem.time_order:
        return np.zeros(0, complex), [], ""
    try:
        pencil, modes, complaint = search.run(with_functions)
    except SingularMatrixError:
        raise GalerkinError(
            "the equations do not determine the states for any growth rate",
            "look for an equation that repeats another, or a state that no condition fixes",
        ) from None
    return modes.values, _functions(typed, pencil, modes) if with_functions else [], complaint


class _Search:
    def __init__(self, problem: BoxProblem, k: int, score: Score) -> None:
        self.problem, self.k, self.score = problem, k, score
        # All values of the survey, those of them that no disc has covered, and the leading ones so far.
        self.known = self.candidates = self.found = np.zeros(0, complex)
        self.rough = self.known
        self.direct = False
        self.unreached: complex | None = None
        self.rate, self.block, self.doubt = 1.0, 1 + math.factorial(min(problem.dimension, 3)), ""

    def _pencil(self, meshes: Meshes) -> Pencil:
        small = self.problem.dimension <= 2 and self.problem.size(meshes) <= _MOST_DIRECT
        return Pencil(BoxEquations(self.problem, meshes), direct=small or self.direct)

    def run(self, sharp: bool) -> tuple[Pencil, Modes, str]:
        fine, coarse = survey_meshes(self.problem, _SURVEY)
        first = self._pencil(fine)
        self.rate = first.rate
        before = first.solver.modal.roots()[0] if first.separable else self._survey(first, coarse)
        work, best, settled, records = 0.0, None, 0, []
        for pencil in self._finer(first):
            if not (pencil.separable or len(self.known)):
                before = self._survey(first, coarse)
            try:
                modes = self._leading(pencil, before)
            except NotConverged:
                if best is None:
                    raise
                break
            errors = _changes(modes.values, before) / (np.abs(modes.values) + self.rate)
            errors = np.maximum(errors, self.problem.features.unseen(pencil.equations.meshes))
            self.direct = pencil.solver.direct and pencil.equations.size > _MOST_DIRECT
            best, before = (pencil, modes, errors), modes.values
            worst = errors[: self.k].max() if len(errors) >= self.k else math.inf
            work += pencil.equations.work / OPERATIONS_PER_SECOND
            report(note=f"{pencil.equations.size} unknowns, change {worst:.0e}")
            # An eigenvalue converges about twice as fast as its eigenfunction.
            settled += worst <= _SETTLED
            records.append(np.log(np.clip(errors[: self.k], _SETTLED, 1.0) / _FAR).clip(max=0).sum())
            hopeless = len(records) > 2 and records[-1] > records[-3] - 1
            if settled > sharp or work > (_POLISHING if worst <= _TOLERANCE or hopeless else _BUDGET):
                break
        assert best is not None
        return self._verdict(*best)

    def _finer(self, first: Pencil) -> Iterator[Pencil]:
        degree = min(min(mesh.degrees) for mesh in first.equations.meshes.values())
        for count in itertools.count():
            degree += max(4, degree // 3)
            meshes = self.problem.meshes(degree)
            if count > 1 and self.problem.size(meshes) > (
                _MOST_SEPARABLE if first.separable else _MOST_UNKNOWNS
            ):
                return
            if count > 1 and degree > math.isqrt(_MOST_SEPARABLE) // 2:
                return
            yield self._pencil(meshes)

    def _survey(self, pencil: Pencil, coarse: Meshes) -> np.ndarray:
        """Set the values to look for, and return all that the coarse grid has."""
        if pencil.equations.size > _LARGEST_SURVEY:
            self.doubt = "The data have too many features to survey the whole spectrum, so others may lead."
            values = others = pencil.solver.modal.roots()[0]
        else:
            values, others = pencil.all_modes().values, self._pencil(coarse).all_modes().values
        self.known, self.candidates = values, self._cleaned(values[believed(values, others, self.rate)])
        self.rough = others
        return values

    def _order(self, values: np.ndarray, before: np.ndarray) -> list[int]:
        """Return the indices of the leading values. Scores that differ by less than their changes tie."""
        scores, noise = self.score(values), 100 * _NOISE * (np.abs(values) + self.rate)
        # Only values near the top can lead, and of those that tie with it only the slow ones.
        count = min(len(values), 50 * (self.k + _SPARE))
        pool = np.argsort(noise - scores, kind="stable")[:count]
        own = values[pool]
        nearest = before[np.abs(own[:, None] - before).argmin(axis=1)] if len(before) and len(own) else own
        errors = noise[pool] + np.abs(scores[pool] - self.score(nearest))
        return pool[list(itertools.islice(ranked(own, scores[pool], errors), self.k + _SPARE))].tolist()

    def _leading(self, pencil: Pencil, before: np.ndarray) -> Modes:
        roots, indices = pencil.solver.modal.roots()
        if pencil.separable:
            chosen = self._order(roots, before if len(before) < _SURVEY else before[:0])
            return Modes(self._cleaned(roots[chosen]), pencil.modal_vectors(indices[chosen]))
        if len(self.problem.box.states) == 1 and len(roots) and pencil.solver.modal.orthogonal:
            # The diagonal shows a short wave that leads, which the survey is too coarse to hold.
            top = roots[self._order(roots, roots[:0])[:1]]
            gap = self.score(top) - self.score(np.append(self.found, self.candidates)).max(initial=-np.inf)
            self.candidates = np.append(top[gap > _CLEAR_LEAD * (np.abs(top) + self.rate)], self.candidates)
        modes = self._in_discs(pencil)
        modes = modes.take(self._order(modes.values, before))
        self.found = modes.values
        return modes

    def _cleaned(self, values: np.ndarray) -> np.ndarray:
        noise = _NOISE * (np.abs(values) + self.rate)
        return values.real * (np.abs(values.real) > noise) + 1j * values.imag * (np.abs(values.imag) > noise)

    def _in_discs(self, pencil: Pencil) -> Modes:
        """Return all eigenvalues in discs that cover the leading ones of the last grid and of the survey."""
        modes = Modes(np.zeros(0, complex), np.zeros((0, pencil.equations.size)))
        discs: list[tuple[complex, float]] = []

        def upper(values: np.ndarray) -> np.ndarray:
            """A real problem is searched in the upper half plane, which is then mirrored."""
            return np.where(values.imag < 0, values.conj(), values) if pencil.real else values

        def outside(values: np.ndarray) -> np.ndarray:
            covered = [np.abs(upper(values) - centre) < size for centre, size in discs]
            return ~np.any([np.zeros(len(values), bool), *covered], axis=0)

        waiting, self.unreached = self.found, None
        for _ in range(_MOST_DISCS):
            self.candidates, waiting = (each[outside(each)] for each in (self.candidates, waiting))
            pool = np.concatenate([modes.values, waiting, self.candidates])
            leading = [
                index
                for index in self._order(pool, np.append(self.found, self.rough))
                if index >= len(modes.values)
            ]
            if not leading:
                break
            shift, radius = self._disc(upper(pool[leading]), pencil.real)
            near, reach = pencil.near(shift, radius, self.block)
            if _largest_multiplicity(near.values, self.rate) >= self.block and self.block < 4 * self.k:
                self.block *= 2
                continue
            near = near._replace(values=self._cleaned(near.values))
            near = near.take(outside(near.values) & (upper(near.values) == near.values))
            mirrored = (each.conj() for each in near.take(pencil.real & (near.values.imag > 0)))
            modes = Modes(*map(np.concatenate, zip(modes, near, mirrored, strict=True)))
            discs.append((shift, reach))
            if outside(pool[leading[:1]])[0]:
                self.unreached = pool[leading[0]]
                break
        else:
            self.unreached = pool[leading[0]]
        return modes

    def _disc(self, waiting: np.ndarray, real: bool) -> tuple[complex, float]:
        """Return a disc round the first target and as many others as it can take, on the real axis if so."""
        first = waiting[0]
        nearby = np.sort(np.abs(self.known - first))[: self.k + _SPARE]
        offset = 0.113 * max(np.median(nearby), 1e-2 * (abs(first) + self.rate))
        for shift in [float(first.real + offset)] * real + [complex(first + offset)]:
            limit = np.sort(np.abs(self.known - shift))[: self.k + _SPARE + _BYSTANDERS][-1]
            distances = np.abs(waiting - shift)
            if distances[0] <= limit:
                break
        return shift, _MARGIN * max(distances[0] + offset, distances[distances <= limit].max(initial=0))

    def _rising(self, values: np.ndarray) -> str:
        """Return a warning if the leading modes are fast ones, as with damping that varies in space."""
        oscillating = np.abs(values.imag) > np.abs(values.real) + self.rate
        slower = (np.abs(self.known) < np.abs(values[oscillating]).max(initial=0)).sum()
        if slower <= 2 * (self.k + _SPARE) + _FAST_SHARE * len(self.known):
            return ""
        return (
            "These eigenvalues converged, but they may not be the rightmost. The real parts rise with the "
            'frequency, so there may be no rightmost eigenvalue; order="size" gives the slowest modes.'
        )

    def _verdict(self, pencil: Pencil, modes: Modes, errors: np.ndarray) -> tuple[Pencil, Modes, str]:
        good = np.flatnonzero(errors <= _ROUGH)[: self.k]
        passed = np.flatnonzero(errors[: good[-1] if len(good) == self.k else None] > _ROUGH)
        if len(good) == self.k and errors[good].max() > _TOLERANCE:
            self.doubt += (
                f" With {pencil.equations.size} unknowns the eigenvalues still change by a share of "
                f"{errors[good].max():.0e}. Look for a singular corner, a narrow feature or strong advection."
            )
        if len(good) == self.k and self.unreached is not None:
            both = np.append(modes.values[good], self.unreached)
            if self._order(both, both[:0])[-1] < self.k:
                self.doubt = (
                    f"These eigenvalues converged, but one near {both[-1]:.4g} may lead some of them."
                )
        if len(good) == self.k and not len(passed):
            return pencil, modes.take(good), self.doubt.strip() or self._rising(modes.values[good])
        opening = (
            f"Only {len(good)} of {self.k} eigenvalues converged"
            if len(good) < self.k
            else "These eigenvalues converged, but they may not be the leading ones"
        )
        near = "".join(
            f" The first value in doubt is near {modes.values[i]:.8g}, within a share of {errors[i]:.0e}."
            for i in passed[:1]
        )
        cause = (
            "Others may have a singular corner, be too sensitive to rounding (strong advection does this), "
            "or lie in a continuous spectrum or at a point of accumulation"
        )
        return pencil, modes.take(good), f"{opening}. {cause}.{near}"


def _changes(values: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.array([np.abs(before - value).min(initial=np.inf) for value in values])


def _largest_multiplicity(values: np.ndarray, rate: float) -> int:
    close = np.abs(values[:, None] - values) <= _TOLERANCE * (np.abs(values) + rate)
    return int(close.sum(axis=1).max(initial=0))


def _functions(typed: BoxSystem, pencil: Pencil, modes: Modes) -> list[Eigenfunction]:
    """Return for each mode its states as they were typed, with a joint norm of 1."""
    if not len(modes.values):
        return []
    equations, count = pencil.equations, len(modes.values)
    views = equations.split(modes.vectors)
    tables = {name: [basis and basis.table() for basis in equations.own_bases(name)] for name in typed.states}
    grids = {name: contract(views[name], tables[name]) for name in typed.states}
    axes = dict(typed.states)
    for name, row in typed.velocities.items():
        sampled = equations.sampled(equations.row(row), np.zeros(1), known=False)
        values = (pencil.solver.values(Rate(v), x[None], sampled.row) for v, x in zip(*modes, strict=True))
        grids[name], axes[name] = (
            np.vstack([equations.evaluate(sampled, each, 1) for each in values]),
            row.axes,
        )

    def per_axis(name: str, matrix: Callable[[Any], np.ndarray]) -> np.ndarray:
        own = [matrix(mesh) if axis in axes[name] else None for axis, mesh in equations.meshes.items()]
        return contract(grids[name], own)

    weighted = [
        per_axis(name, lambda mesh: np.diag(np.sqrt(mesh.weights))).reshape(count, -1) for name in grids
    ]
    mixing = combinations(modes.values, np.hstack(weighted).T, real=pencil.real)
    series = {name: per_axis(name, lambda mesh: mesh.to_series) for name in grids}
    mixed = mixing.T @ np.hstack([each.reshape(count, -1) for each in series.values()])
    functions = []
    for vector in mixed:
        parts = np.split(
            without_rounding_phase(vector), np.cumsum([each[0].size for each in series.values()])
        )
        named = Eigenfunction()
        for name, part in zip(series, parts, strict=False):
            meshes = {axis.name: equations.meshes[axis] for axis in axes[name]}
            named[name] = attrs.evolve(field_of(meshes, part[None, None]), name=name) if meshes else part[0]
        functions.append(named)
    return functions
