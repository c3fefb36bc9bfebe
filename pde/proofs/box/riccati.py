"""Find a functional: weights for the shortest waves, and the matrix X from one Riccati equation.

The equation is that of the checker's own lower bound, taken in floats. Nothing here is trusted.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.linalg
import sympy
from sympy import Rational, Symbol

from opvar.checker.box.positivity import BoxForm, LowerBound
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import Unproved, Unresolved
from opvar.numerics.exact import short_decimal
from opvar.numerics.riccati import stabilizing_solution
from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import report
from pde.proofs.box.floats import Floats
from pde.proofs.box.functional import IMPULSE, BoxFunctional
from pde.proofs.box.weak_form import WeakForm
from pde.proofs.box.weights import Scales
from pde.proofs.claims import Claim, Kind, NoProof

# The polynomials along an axis in each window that is tried, rising by about a third.
_COUNTS = 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 34, 44
# Unknowns of a window whose exact check still takes under about a minute.
_MAX_UNKNOWNS = 1400
# Shares of the leading terms that the Riccati equation leaves over: a wide one gives a short X, and one so
# narrow costs nothing in a gain or a rate.
_WIDE, _NARROW = 0.25, 1e-6
# A definite matrix with a unit diagonal has no smaller eigenvalue than this, if floats are to tell.
_CLEAR = 1e-11
# The exact checks of a claim cost up to this many times that of one inequality.
_CHECKS = 3
# The margin starts at this share of the leading terms, and falls by the same factor until it fits.
_MARGIN_STEP, _MARGIN_TRIES = Rational(1, 100), 6
# A bound is bracketed by at most this many steps, each of a factor of 4.
_MOST_STEPS = 24
# The weights of a gain shrink by this factor at a time. Symmetry can make one more degree idle, but not two.
_SHRINK, _IDLE_DEGREES = 8, 2
# Multiples of the weights to try for the remainder of an input's shape. The best is about 1 over its size.
_MULTIPLIERS = 10**2, 10**5, 10**9


class _Failed(Exception):
    """One trial gave no functional; a larger window or a weaker claim may."""


class _Unstable(_Failed):
    """V decreases, and yet takes negative values."""


class _Structural(_Failed):
    """The weights do not make V decrease on short waves, whatever the window."""


class Candidate(NamedTuple):
    claim: Claim
    functional: BoxFunctional


Counts = dict[Symbol, int]
Trial = Callable[[Counts, float, float], Candidate]
"""Poses a claim for a window, a size of the weights and a number, or raises `_Failed`."""


class BoxSearch:
    def __init__(self, form: WeakForm, budget: Budget) -> None:
        self.form, self.budget, self.scales = form, budget, Scales(form)

    def windows(self) -> Iterator[dict[Symbol, int]]:
        """Yield rising numbers of polynomials along the axes, as far as the exact check can follow."""
        for count in _COUNTS:
            counts = self.scales.counts(count)
            states = self.form.states.values()
            if (
                sum((1 + s.field.dt) * math.prod(counts[a] for a in s.field.axes) for s in states)
                > _MAX_UNKNOWNS
            ):
                return
            report(note=f"degree {count - 1}")
            yield counts

    def first(self, claim: Claim) -> Candidate:
        """Return the functional of the smallest window that shows a claim."""
        reason, unstable = "the system has too many states for any window", 0
        for counts in self.windows():
            try:
                return Candidate(claim, self.finished(claim, self.proposed(claim, counts, (_WIDE, _NARROW))))
            except _Structural as error:
                raise NoProof(f"no functional was found that decreases, as {error}") from None
            except _Failed as error:
                reason = f"with polynomials of degree {max(counts.values()) - 1}, {error}"
                if (unstable := unstable + 1 if isinstance(error, _Unstable) else 0) == 3:
                    raise NoProof(
                        "a functional that decreases takes negative values, so a mode seems to grow"
                    ) from None
        raise NoProof(f"no functional was found: {reason}")

    def proposed(
        self, claim: Claim, counts: Any, shares: Sequence[float], size: float = 1.0
    ) -> BoxFunctional:
        """Return a functional that decreases as claimed: without moments if that will do."""
        failure: Exception = _Failed()
        for weights, shifts in self.scales.proposals(claim, size):
            functional = BoxFunctional(self.form, weights, shifts, counts)
            try:
                bound = self._bound(functional.dissipation(claim))
                matrix = bound.matrix().floats()
            except (NoProof, Unproved) as error:
                failure = (_Failed if isinstance(error, Unresolved) else _Structural)(error)
                continue
            if claim.kind is not Kind.H2 and (bound.is_pointwise or _is_definite(matrix)):
                return functional
            for share in shares:
                if (X := self._riccati(bound, matrix, share)) is not None:
                    return attrs.evolve(functional, matrix=X)
            if claim.kind is Kind.H2 and _is_definite(matrix):
                return functional
            raise _Failed("the Riccati equation has no solution")
        raise failure

    def _bound(self, form: BoxForm) -> LowerBound:
        bound = LowerBound(form, Floats.of)
        if (size := bound.window.count) > _MAX_UNKNOWNS:
            raise Unresolved(f"the window would have {size} unknowns, and the limit is {_MAX_UNKNOWNS}")
        work = 0.01 + len(bound.floors) * (1e-7 * size**2 + 5e-11 * size**3) * (1 + 3 * bound.varies)
        # Enough must be left for the exact checks of what is found.
        if not self.budget.affords(needed := work + _CHECKS * bound.work):
            raise OverBudget(self.budget.spent + needed)
        self.budget.spend(work)
        return bound

    def _riccati(self, bound: LowerBound, matrix: np.ndarray, share: float) -> Rationals | None:
        """Return X with ``matrix + ξ' X η > 0``. With ``z = (ξ, rest)``, η is ``-2 (A ξ + B rest)``."""
        moments, rates = (bound.pairing(terms).floats() for terms in (bound.left, bound.right))
        count, reserve = len(moments), share * self._reserve(bound)
        self.budget.spend(1e-8 * count**3 + 5e-10 * len(matrix) ** 3)
        used = np.any([(array != 0).any(axis=0) for array in (matrix, moments, rates)], axis=0)
        matrix, reserve = matrix[np.ix_(used, used)], reserve[np.ix_(used, used)]
        units = np.sqrt(
            np.where(reserve.diagonal() > 0, reserve.diagonal() / share, np.abs(matrix.diagonal()))
        )
        units[units == 0] = 1
        moments, rates = moments[:, used] / units, rates[:, used] / units
        matrix, reserve = (array / np.outer(units, units) for array in (matrix, reserve))
        basis, triangle = np.linalg.qr(moments.T, "complete")
        with suppress(np.linalg.LinAlgError):
            inverse = scipy.linalg.solve_triangular(triangle[:count], np.eye(count))
            A, B = np.split(inverse.T @ rates @ basis / -2, [count], axis=1)
            cost = basis.T @ (matrix - reserve) @ basis
            np.linalg.cholesky(R := cost[count:, count:])
            if (Y := stabilizing_solution(A, B, cost[:count, :count], R, cost[:count, count:])) is None:
                return None
            X = -inverse @ Y @ inverse.T
            # The shortest decimals that keep half of the reserve.
            for digits in range(3, 16, 2):
                exponent = math.floor(math.log10(np.abs(X).max() or 1)) - digits
                whole = np.rint((X + X.T) / 2 / 10.0**exponent)
                term = moments.T @ (whole * 10.0**exponent) @ rates
                if _is_definite(matrix - reserve / 2 + (term + term.T) / 2):
                    return Rationals(whole.astype(np.int64).astype(object)) * Rational(10) ** exponent
        return None

    def _reserve(self, bound: LowerBound) -> np.ndarray:
        """Return the matrix of the leading terms, and of a like multiple of each state and number."""
        weights = {field: float(floor) for field, floor in bound.floors.items() if field in bound.leading}
        for (f, g), series in bound.local.items():
            if f == g and not f.axes and (size := series.floats().flat[0]) > 0:
                weights[f] = size
        for _, field in bound.left:
            like = [size for other, size in weights.items() if other.name == field.name]
            weights.setdefault(field, min(like or weights.values(), default=1.0))
        total = np.zeros((bound.window.count,) * 2)
        for field, weight in weights.items():
            rows = bound.rows(field).floats()
            total += (
                weight
                * rows.T
                @ (bound.window.norms(bound.window.shape(field)).floats().reshape(-1, 1) * rows)
            )
        return total

    def holds(self, form: BoxForm) -> bool:
        try:
            bound = self._bound(form)
        except Unproved:
            return False
        return bound.is_pointwise or _is_definite(bound.matrix().floats())

    def finished(self, claim: Claim, functional: BoxFunctional) -> BoxFunctional:
        """Give the functional a margin with which both inequalities hold in floats."""
        if not self.holds(functional.positivity(claim)):
            raise _Unstable("a functional that decreases takes negative values")
        if not self.holds(functional.dissipation(claim)):
            raise _Failed("the remainders of the formulas outweigh the margin")
        if claim.kind.is_gain:
            return functional
        margin = short_decimal(self.scales.least_term(functional.weights), 1)
        for _ in range(_MARGIN_TRIES):
            trial = attrs.evolve(functional, margin=(margin := margin * _MARGIN_STEP))
            if all(self.holds(form) for _, form in trial.inequalities(claim)):
                return trial
        raise _Failed("the margin is too small for floats")

    def best(self, posed: Trial, start: float, rtol: float, sizes: bool = False) -> Candidate:
        """Lower a positive number as far as `posed` allows, in windows that grow while that gains `rtol`.

        With `sizes`, the weights also shrink while that gains.
        """
        best, value, size, gained = None, start, 1.0, math.inf
        reason = "the system has too many states for any window"
        for counts in self.windows():
            try:
                for smaller in (size / _SHRINK**k for k in range(_MOST_STEPS if sizes else 1)):
                    try:
                        value, best = self._least(partial(posed, counts, smaller), value, rtol, best is None)
                        size, gained = smaller, max(counts.values())
                    except _Failed as error:
                        reason = f"with polynomials of degree {max(counts.values()) - 1}, {error}"
                        if smaller < size:
                            break
            except OverBudget:
                if best is None:
                    raise
                break
            if max(counts.values()) >= gained + _IDLE_DEGREES:
                break
        if best is None:
            raise NoProof(f"no functional was found: {reason}")
        return best

    def _least(
        self, posed: Callable[[float], Candidate], value: float, rtol: float, rising: bool
    ) -> tuple[float, Candidate]:
        """Bracket the least number from `value`, and bisect. Unless `rising`, it must fall by `rtol`."""
        trials: list[tuple[float, Candidate]] = []

        def works(trial: float) -> bool:
            with suppress(_Failed):
                trials.append((trial, posed(trial)))
                return True
            return False

        low, factor = 0.0, 4.0 if rising else 1 + 4 * rtol
        if not rising:
            trials.append((value / (1 + rtol), posed(value / (1 + rtol))))
        elif not works(value):
            # A window that is too small fails at every value, which one very large value shows.
            posed(value * factor ** (_MOST_STEPS // 2))
            low = next(value * factor ** (k - 1) for k in itertools.count(1) if works(value * factor**k))
        for _ in range(_MOST_STEPS):
            if low or not works(trial := trials[-1][0] / factor):
                low = low or trial
                break
            factor = min(factor**4, 4.0)
        while low and trials[-1][0] > low * (1 + rtol / 4):
            low = low if works(middle := math.sqrt(low * trials[-1][0])) else middle
        # The last checks in floats cost more, so only the best trials get them.
        for value, (claim, functional) in trials[:0:-1]:
            with suppress(_Failed):
                return value, Candidate(claim, self.finished(claim, functional))
        value, (claim, functional) = trials[0]
        return value, Candidate(claim, self.finished(claim, functional))

    def fastest(self, claim: Claim, rtol: float) -> Candidate:
        """Return the highest decay rate."""

        def posed(counts: Counts, size: float, time: float) -> Candidate:
            trial = attrs.evolve(claim, decay_rate=short_decimal(1 / time, 6))
            functional = self.proposed(trial, counts, (_WIDE, _NARROW))
            if functional.matrix is not None and not self.holds(functional.positivity(trial)):
                raise _Unstable("a functional that decreases takes negative values")
            return Candidate(trial, functional)

        return self.best(posed, 1 / self.scales.rate, rtol)

    def gain(self, claim: Claim, rtol: float) -> Candidate:
        """Return the least H-infinity gain."""

        def posed(counts: Counts, size: float, bound: float) -> Candidate:
            trial = attrs.evolve(claim, bound=short_decimal(bound, 7))
            return Candidate(
                trial, self.proposed(trial, counts, (_NARROW,), size * self.scales.storage(bound))
            )

        return self.best(posed, self.scales.gain, rtol, sizes=True)

    def energy(self, claim: Claim, rtol: float) -> Candidate:
        """Return the least H2 norm. The weights should be as small as the outputs allow."""
        best, gained = None, math.inf
        for counts in self.windows():
            found, size = [], self.scales.storage(None)
            with suppress(_Failed, *[OverBudget] * (best is not None)):
                for _ in range(_MOST_STEPS):
                    functional = self.finished(claim, self.proposed(claim, counts, (_NARROW,), size))
                    found.append(self._with_energies(claim, functional))
                    if len(found) > 1 and found[-2].claim.bound < found[-1].claim.bound * (1 + rtol / 4):  # type: ignore[operator]
                        break
                    size /= 4
            least = min(found, key=lambda each: each.claim.bound, default=None)  # type: ignore[arg-type,return-value]
            if least and (best is None or least.claim.bound * (1 + rtol) < best.claim.bound):  # type: ignore[operator]
                best, gained = least, max(counts.values())
            elif max(counts.values()) >= gained + _IDLE_DEGREES:
                break
        if best is None:
            raise NoProof("no functional was found that bounds the energy of the outputs")
        return best

    def _with_energies(self, claim: Claim, functional: BoxFunctional) -> Candidate:
        energies = []
        for source in self.form.inputs:
            options = []
            for factor in _MULTIPLIERS:
                multiplier = short_decimal(self.scales.least_term(functional.weights), 1) * factor
                with suppress(Unproved, np.linalg.LinAlgError):
                    bound = self._bound(functional.impulse(source, sympy.S.Zero, multiplier))
                    matrix, own = bound.matrix().floats(), bound.rows(IMPULSE).floats()[0] != 0
                    rest = ~own & matrix.any(axis=0)
                    coupling = np.linalg.solve(
                        np.linalg.cholesky(matrix[np.ix_(rest, rest)]), matrix[np.ix_(rest, own)]
                    )
                    energy = float((coupling**2).sum() - matrix[np.ix_(own, own)].item())
                    options.append((short_decimal(energy * (1 + 2e-6), 7), multiplier))
                    if not rest.any():
                        break
            if not options:
                raise _Failed("the shape of an input has no bound")
            energies.append(min(options))
        least = short_decimal(math.sqrt(sum(energy for energy, _ in energies)) * (1 + 1e-6), 7)
        return Candidate(attrs.evolve(claim, bound=least), attrs.evolve(functional, energies=tuple(energies)))


def _is_definite(matrix: np.ndarray) -> bool:
    used = matrix.any(axis=0)
    matrix = matrix[np.ix_(used, used)]
    if (matrix.diagonal() <= 0).any():
        return False
    scales = np.sqrt(matrix.diagonal())
    try:
        np.linalg.cholesky(matrix / np.outer(scales, scales) - _CLEAR * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True
