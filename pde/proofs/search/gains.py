"""Witnesses for the H-infinity gain and the H2 norm, and the bounds that they give."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import attrs
import flint
import numpy as np
import sympy
from sympy import Rational

import opvar
from opvar import Opvar
from opvar.checker.rationals import Rationals
from opvar.expressions import x
from pde.proofs.claims import NoProof, Witness
from pde.proofs.plant import Plant, polynomial_part, zero_rows
from pde.proofs.search import exact
from pde.proofs.search.faces import Moments, reduced_space
from pde.proofs.search.proposals import Proposer
from pde.proofs.search.riccati import Level, Solution
from pde.proofs.search.sections import degree_of, legendre_matrix, legendre_norms

Proposal = tuple[Rational, Witness]
_OUTPUT_ONLY = 0.0, -1.0
# Factors for the local part and for the cap on the margin. The H2 search repeats each while it helps.
# A smaller share of the whole margin would lose its thinnest directions in rounding.
_SHRINKS = (flint.fmpq(1, 4), 1.0), (flint.fmpq(4, 5), 1.0), (flint.fmpq(1), 1 / 16)
_MOST_SHRINKS = 24
_BISECTIONS = 10
# A gain that seems to be zero is bounded down to this share of the first bound.
_LEAST_SHARE = 1e-4


def decimal_above(value: float, rtol: float) -> Rational:
    """Round up to a short decimal, by at most a fiftieth of the tolerance."""
    if not value:
        return sympy.S.Zero
    unit = Rational(10) ** math.floor(math.log10(value * rtol / 50))
    return (sympy.floor(Rational(value) / unit) + 1) * unit


def at_gain(proposer: Proposer, bound: Rational) -> Iterator[Proposal]:
    supply = float(bound) ** 2, -1.0
    for level in proposer.levels(supply):
        if (found := proposer.solution(level, supply)) and (witness := proposer.rounded(level, found)):
            yield bound, witness


def above_gain(proposer: Proposer, lowest: float, rtol: float) -> Iterator[Proposal]:
    """Find any bound, and then bisect toward the `lowest` that may hold, with a few more moments."""
    start = lowest or proposer.estimate.rate**-1
    for high in (start * factor for factor in (1.02, 2, 1e2, 1e6)):
        levels = proposer.levels((high**2, -1.0))
        if level := next((each for each in levels if proposer.solution(each, (high**2, -1.0))), None):
            break
    else:
        return
    found = [(decimal_above(high, rtol), level)]
    richest = level.family if len(level.R) > 60 else [*proposer.families((high**2, -1.0))][-1]
    finer = proposer.level(richest, level.count + 4 * bool(level.count))
    near, far = math.log(lowest * rtol if lowest else high * _LEAST_SHARE), math.log(high - lowest)
    for _ in range(_BISECTIONS if finer.is_posed else 0):
        middle = (near + far) / 2
        bound = decimal_above(lowest + math.exp(middle), rtol)
        if proposer.solution(finer, (float(bound) ** 2, -1.0)):
            far, found = middle, [(bound, finer), *found]
        else:
            near = middle
        if math.exp(far) - math.exp(near) < rtol * float(bound):
            break
    for bound, level in found:
        if (solution := proposer.solution(level, (float(bound) ** 2, -1.0))) and (
            witness := proposer.rounded(level, solution)
        ):
            yield bound, witness


@attrs.frozen(eq=False)
class Impulses:
    """The states that unit impulses leave: a `smooth` part, and point masses at the ends of some `rows`."""

    smooth: Opvar
    rows: list[int] = attrs.field(factory=list)
    masses: tuple[Opvar, ...] = ()

    def under(self, operator: Any) -> Any:
        image = operator @ self.smooth
        for end, masses in enumerate(self.masses):
            image = image + operator.H[self.rows, :].at(end).H @ masses
        return image

    def moments(self, count: int) -> np.ndarray:
        """Return the orthonormal moments of the states."""
        space = self.smooth.range
        matrix = legendre_matrix(self.smooth, count, count + degree_of(self.smooth))
        for end, masses in enumerate(self.masses):
            for degree in range(count):
                value = math.sqrt(2 * degree + 1) * (2 * end - 1) ** degree
                matrix[np.add(self.rows, degree * space.functions)] += value * legendre_matrix(masses, 1)
        return matrix

    @classmethod
    def of(cls, plant: Plant, orders: np.ndarray) -> Impulses:
        """An impulse moves ξ along a layer n with ``W n = e``, and so moves ``T ξ`` by ``A n``."""
        if enters_as_state(plant):
            return cls(plant.A @ plant.W.H)
        inputs, (finite, functions) = plant.W.range, plant.space
        if inputs.functions:
            raise NoProof("an input that is a function stands beside one at the boundary")
        depths = np.zeros(plant.source.functions, int)
        depths[: len(orders)] = orders
        moments, space = Moments(plant), reduced_space(plant.source, depths)
        layers = moments.driven_layers(depths)
        if layers.shape[1] < inputs.finite:
            raise NoProof("an impulse has no effect that a state can hold")
        count = degree_of(plant.A) + int(depths.max(initial=0)) + 6
        values = exact.paired(moments.of_rate(depths, count), layers, space)
        series = values[finite:].reshape(count, functions, inputs.finite)
        last, before = (series[k] * flint.fmpq((-1) ** k, 2) for k in (count - 1, count - 2))
        lower, upper = last + before, (series[-1] + series[-2]) * flint.fmpq(1, 2)
        signs = Rationals.of([(-1) ** k for k in range(count)])[:, None, None]
        rest = series - lower[None] * signs - upper[None] * signs * signs
        if not rest[-3].is_zero:
            raise NoProof("an impulse leaves a state that is rougher than a point mass")
        powers = (rest * Rationals.of(range(1, 2 * count, 2))[:, None, None]).along(
            0, exact.jacobi(count, 0).transpose()
        )
        Q2 = sum((_matrix(powers[k]) * x**k for k in range(count)), sympy.zeros(functions, inputs.finite))
        given = {name: part for name, part in (("P", _matrix(values[:finite])), ("Q2", Q2)) if part.rows}
        hit = np.flatnonzero((lower.nonzero | upper.nonzero).any(axis=1))
        masses = tuple(Opvar(P=_matrix(part[hit])) for part in (lower, upper) if len(hit))
        return cls(Opvar(**given, range=plant.space, source=inputs), (finite + hit).tolist(), masses)

    @property
    def rough_rows(self) -> frozenset[int]:
        """The functions in which the impulses have an infinite L2 norm."""
        spread = set(self.smooth.R0.coefficients.nonzero()[2].tolist())
        return frozenset(spread | {row - self.smooth.range.finite for row in self.rows})


def _matrix(array: Rationals) -> sympy.Matrix:
    return sympy.Matrix(*array.shape, [Rational(int(n), array.denominator) for n in array.numerators.flat])


def enters_as_state(plant: Plant) -> bool:
    inputs = plant.W.H
    return all(zero_rows(part @ inputs).all() for part in (plant.T, plant.C, plant.algebraic @ plant.A))


class ImpulseSearch:
    """The least ``trace <d, P d>`` over the states d that the impulses leave, with ``dV/dt <= -|y|²``."""

    def __init__(self, proposer: Proposer, plant: Plant, rtol: float) -> None:
        self.proposer, self.plant, self.rtol = proposer, plant, rtol
        whole = proposer.whole
        self.impulses = Impulses.of(whole, proposer.structure.orders)
        self.states = _divided(self.impulses, whole.weight) if whole.is_weighted else self.impulses
        self.inverse = whole.input_norm.inverse()
        proposer.weak = self.impulses.rough_rows

    def proposals(self, target: float | None) -> Iterator[Proposal]:
        """Yield witnesses that reach the target; and at the end the others, from the best."""
        others: list[tuple[float, Level, Solution]] = []
        best, stalls = math.inf, 0
        for level in self.proposer.levels(_OUTPUT_ONLY):
            if (found := self._least(level, target)) is None:
                continue
            stalls = stalls + 1 if found[0] > best * (1 - self.rtol / 4) else 0
            if target and found[0] <= target:
                yield from self._witnessed(level, found[1])
            else:
                best = min(best, found[0])
                others.append((found[0], level, found[1]))
            if stalls > 2 + 2 * bool(target):
                break
        for _, level, solution in sorted(others, key=lambda each: each[0]):
            yield from self._witnessed(level, solution)

    def _least(self, level: Level, target: float | None) -> tuple[float, Solution] | None:
        share = self.rtol / 4
        solution = self.proposer.solution(level, _OUTPUT_ONLY, share)
        if solution is None:
            return None
        local = self.proposer.local(level.family, solution.weights)
        energy = float((self.inverse @ self.states.under(self.impulses.under(local.H).H)).trace())
        scales = (level.scales / legendre_norms(local.range, level.count))[:, None]
        moments = scales * self.impulses.moments(level.count)
        finite, functions = self.inverse.range
        count = (moments.shape[1] - finite) // max(functions, 1) or 1
        weighted = moments * legendre_matrix(self.inverse, count).diagonal()

        def bound(X: np.ndarray, energy: float) -> float:
            square = (energy + np.sum(moments * (X @ weighted))) / (1 + self.proposer.is_complex)
            return math.sqrt(max(square, 0)) * (1 + self.rtol / 10)

        value, cap = bound(solution.X, energy), 1.0
        for local_factor, cap_factor in _SHRINKS:
            for _ in range(_MOST_SHRINKS if level.family.face.members or local_factor == 1 else 0):
                if target and value <= target:
                    return value, solution
                weights = [*(w * local_factor for w in solution.weights[:-1]), solution.weights[-1]]
                if (trial := level.solve(_OUTPUT_ONLY, weights, False, share, cap * cap_factor)) is None:
                    break
                last, lower = value, bound(trial.X, energy * float(local_factor))
                if lower < last:
                    value, solution = lower, trial
                    energy, cap = energy * float(local_factor), cap * cap_factor
                if lower >= last * (1 - self.rtol / 20):
                    break
        return value, solution

    def _witnessed(self, level: Level, solution: Solution) -> Iterator[Proposal]:
        proposer, plant = self.proposer, self.plant
        if (X := level.rounded(solution)) is None:
            return
        witness = proposer.witness(level.family, solution.weights, X, level.count)
        if enters_as_state(plant) and not plant.is_weighted:
            B = polynomial_part(plant.A @ plant.W.H)
            W, N = (B.H @ witness.operator(plant.weight) @ B).to_opvar(), None
        else:
            real = Witness(
                witness.shape, proposer.local(level.family, solution.weights), exact.real_matrix(X)
            )
            N = self.impulses.under(real.operator(proposer.whole.weight).H).to_opvar().H
            W = self.states.under(N)
            W, N = map(exact.complexified, (W, N)) if proposer.is_complex else (W, N)
        yield with_impulses(plant, witness, W, N, self.rtol)


def with_impulses(plant: Plant, witness: Witness, W: Opvar, N: Opvar | None, rtol: float) -> Proposal:
    """Complete a witness, with a little room in the finite part of W, and return its bound too."""
    finite, inverse = W.range.finite, plant.input_norm.inverse()
    square = abs(complex((inverse @ W).trace()))
    if finite:
        rows = opvar.identity(W.range)[:finite, :]
        W = W + rows.H @ rows * decimal_above(square * rtol / 20 / finite, 1)
    bound = decimal_above(math.sqrt(abs(complex((inverse @ W).trace()))) * (1 + 1e-14), rtol)
    return bound, attrs.evolve(witness, impulse=W, cross=N)


def _divided(impulses: Impulses, weight: Opvar) -> Impulses:
    """Return the impulses in U, where ``T = weight U``."""
    smooth = impulses.smooth
    Q2 = (weight.R0.to_sympy().inv() * smooth.Q2.to_sympy()).applyfunc(sympy.cancel)
    if impulses.rough_rows or not all(entry.is_polynomial(x) for entry in Q2):
        raise NoProof("an impulse has an infinite weighted norm")
    return Impulses(Opvar(P=smooth.P, Q2=Q2, range=smooth.range, source=smooth.source))
