"""Families for the local part of P, which deals with the highest frequencies. Finite rank does the rest."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import flint
import numpy as np
import scipy.linalg

from opvar.checker.forms import Form
from opvar.checker.polynomials import derivative, diagonal, values_at
from opvar.checker.rationals import Rationals
from opvar.kernels.ring import RATIONALS, S, X
from pde.proofs.plant import Plant, zero_rows
from pde.proofs.search.exact import Generator, read_form

# The order of an entry that has no multiplier and no jump in any derivative.
SMOOTH = 99
# A family of more members than this takes longer than the semidefinite program.
_MOST_MEMBERS = 260
# The order of the weaker norm: H^-1 holds a point mass at an end.
_WEAK = 2
_x, _s, _ONE = RATIONALS.generators[X], RATIONALS.generators[S], RATIONALS.one


class Ansatz(NamedTuple):
    """Generators of P, and the depths from which the reduction starts. If `nominal`, their sum is a guess."""

    generators: list[Generator]
    depths: np.ndarray
    nominal: bool = False


class Symbol(NamedTuple):
    """For each entry of an operator, the k of its leading term ``c(x) ∫^k``, and the value of c at 1/2."""

    orders: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, F: Form) -> Symbol:
        orders, values = np.full(F.R.shape[2:], SMOOTH), np.zeros(F.R.shape[2:])
        leading, kernel = F.R, F.S * 2
        for order in range(F.S.shape[0] + 1):
            new = leading.nonzero.any(axis=(0, 1)) & (orders == SMOOTH)
            if new.any():
                orders[new], values[new] = order, _middle(leading)[new]
            leading, kernel = diagonal(kernel), derivative(kernel)
        return cls(orders, values)


def _middle(multiplier: Rationals) -> np.ndarray:
    return values_at(multiplier, np.array([0.5]))[0].floats()


@attrs.frozen(eq=False)
class Structure:
    """The leading terms of a real plant. `own` has the column of each function row with a time derivative."""

    plant: Plant
    T: Symbol
    A: Symbol
    own: dict[int, int]
    growth: np.ndarray
    degree: int
    lengths: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, plant: Plant, lengths: np.ndarray, scales: np.ndarray) -> Structure:
        left, right = read_form(plant.T), read_form(plant.A)
        T, A = Symbol.of(left), Symbol.of(right)
        own: dict[int, int] = {}
        states = zero_rows(plant.W.H)[plant.source.finite :]
        for row, orders in enumerate(T.orders):
            free = [c for c in np.flatnonzero(states & (orders < SMOOTH)) if c not in own.values()]
            if free:
                own[row] = int(min(free, key=lambda column: (column != row, orders[column])))
        growth = _middle(diagonal(right.S) * 2) if own else np.zeros(0)
        degree = max(right.R.shape[0], diagonal(left.S).shape[0] - left.S.shape[1] + 1) - 1
        return cls(plant, T, A, own, growth, degree, lengths, scales[plant.space.finite :])

    @property
    def orders(self) -> np.ndarray:
        """For each column, how many derivatives it lies above the state."""
        orders = np.where(self.A.orders < SMOOTH, self.A.orders, 0).max(axis=0, initial=0)
        for row, column in self.own.items():
            orders[column] = self.T.orders[row, column]
        return orders

    def leading(self, row: int) -> tuple[int, float]:
        """Return k and c, where the row's own term of highest order is ``u_t = c u^(k)``."""
        place = row, self.own[row]
        if self.A.orders[place] == SMOOTH or not self.T.values[place]:
            return 0, 0.0
        return int(self.T.orders[place] - self.A.orders[place]), self.A.values[place] / self.T.values[place]

    def smooths(self, row: int) -> bool:
        """Whether the row's own term can give dissipation in a stronger norm than that of the state."""
        order, value = self.leading(row)
        return order > 1 and (order % 2 == 1 or value * (-1) ** (order // 2) < 0)

    def families(self, weak: frozenset[int] = frozenset()) -> Iterator[Ansatz]:
        """Yield families from the smallest to the richest. The `weak` rows get no multiplier."""
        free = np.zeros(self.plant.source.functions, int)
        conservative = free.copy()
        for row, column in self.own.items():
            conservative[column] = 0 if self.smooths(row) else self.orders[column]
        yield Ansatz(self._nominal(weak), free, True)
        if not self.own:
            return
        starts = [conservative, free] if (conservative > 1).any() else [free]
        rich = [self.degree + 1, 2 * self.degree + 3, 2 * self.degree + 7]
        choices = [(False, 0, 1), *((True, 1, degree) for degree in rich)]
        for coupled, lower, degree in choices:
            generators = self._general(weak, coupled, lower, degree)
            if len(generators) > _MOST_MEMBERS and degree == rich[0]:
                generators = self._general(weak, False, lower, degree)
            if len(generators) <= _MOST_MEMBERS:
                yield from (Ansatz(generators, depths) for depths in (starts if coupled else [free]))

    def _nominal(self, weak: frozenset[int]) -> list[Generator]:
        """Return the L2 norm, with weights that fall along each flow; one generator for each kind of row."""
        flows = {row for row in self.own if self.leading(row)[0] == 1}
        rest = [row for row in self.own if row not in flows]
        matrix = self._diffusion_weights(rest)
        groups: list[dict[Any, Any]] = [{}, {}, {}]
        for (i, row), (j, other) in itertools.product(enumerate(rest), repeat=2):
            if matrix[i][j] and i <= j:
                groups[0].update(
                    self._term(row, other, _ONE * matrix[i][j], _WEAK * bool({row, other} & weak))
                )
        for row in flows:
            speed = self.leading(row)[1]
            # (2 - x)^d falls at a relative rate of at least d/2, which must outweigh the growth along the
            # flow.
            growth = 2 * self.growth[row, self.own[row]] / self.T.values[row, self.own[row]] / abs(speed)
            shape = (2 - _x if speed < 0 else 1 + _x) ** min(math.floor(2.5 * max(growth, 0)) + 1, 40)
            time = _power_of_ten(1 / abs(speed)) / 20
            weight = _power_of_ten(self.scales[row]) ** 2 * round(1 / abs(speed) / float(time)) * time
            groups[1].update(self._term(row, row, shape * weight, _WEAK * (row in weak)))
        for row in self._algebraic:
            groups[2]["R0", row, row] = _ONE * _power_of_ten(self.scales[row] ** 2)
        return [group for group in groups if group]

    def _diffusion_weights(self, rows: list[int]) -> list[list[Any]]:
        """Return the lengths of the pieces, or if those will not do, M with ``D* M + M D = I``."""
        columns = [self.own[row] for row in rows]
        place, orders = np.ix_(rows, columns), self.orders[columns]
        signs = np.where((orders > 0) & (orders % 2 == 0), -((-1.0) ** (orders // 2)), 0)
        D = (self.A.values[place] * (self.A.orders[place] == 0)) * signs
        lengths = self.lengths[rows]
        weighted = lengths.astype(float)[:, None] * D
        if rows and np.linalg.eigvalsh(weighted + weighted.T)[0] <= 0 < np.linalg.eigvals(D).real.min():
            M = scipy.linalg.solve_continuous_lyapunov(D.T, np.eye(len(D)))
            unit = _power_of_ten(1 / np.abs(D).max() / len(D)) / 100
            return [[round(entry / float(unit)) * unit for entry in line] for line in M]
        return np.diag(lengths / lengths.max() if rows else lengths).tolist()

    @property
    def _algebraic(self) -> list[int]:
        return np.flatnonzero(zero_rows(self.plant.T)[self.plant.space.finite :]).tolist()

    def _general(self, weak: frozenset[int], coupled: bool, lower: int, degree: int) -> list[Generator]:
        generators: list[Generator] = [{("R0", row, row): _ONE} for row in self._algebraic]
        rows = [row for row in range(self.plant.space.functions) if row not in self._algebraic]
        orders = {row: int(self.orders[self.own[row]]) if row in self.own else 0 for row in rows}
        for a, b in (
            itertools.combinations_with_replacement(rows, 2) if coupled else zip(rows, rows, strict=True)
        ):
            first = (a in weak) + (b in weak)
            # A term of an order below minus that of the equations is compact beside the dissipation.
            top = max(orders[a], orders[b], 1) * lower
            for order in range(first, max(first, top if top > 1 else first + top) + 1):
                if a != b or order % 2 == 0:
                    generators += [self._term(a, b, _x**power, order) for power in range(degree + 1)]
        return generators

    def energies(self, degree: int) -> list[Generator]:
        """Return generators among which a conserved energy may be: the local ones, and low finite rank."""
        generators = self._general(frozenset(), True, 2, self.degree + degree)
        finite, functions = self.plant.space
        weights = self.plant.weight.R0.entries
        terms = [(row, power) for row in range(functions) for power in range(degree + 2)]
        for i, j in itertools.combinations_with_replacement(range(finite), 2):
            generators.append({("P", i, j): _ONE, ("P", j, i): _ONE})
        for i, (row, power) in itertools.product(range(finite), terms):
            generators.append(
                {("Q1", i, row): _s**power * _in_s(weights[row, row]), ("Q2", row, i): _x**power}
            )
        for (a, p), (b, q) in itertools.combinations_with_replacement(terms, 2):
            parts = [((name, a, b), _x**p * _s**q) for name in ("R1", "R2")]
            generators.append(
                self._symmetric(parts + [((name, b, a), _x**q * _s**p) for name in ("R1", "R2")])
            )
        return generators if len(generators) <= 2 * _MOST_MEMBERS - 20 else []

    def _term(self, a: int, b: int, factor: Any, order: int) -> Generator:
        """Return the operator of ``2 ∫ u_a factor(x) ∫^order u_b``, or of half that for a square."""
        if not order and a == b:
            return {("R0", a, a): factor}
        if not order:
            return self._symmetric([(("R0", a, b), factor), (("R0", b, a), factor)])
        # With this sign the term of order two on the diagonal is the square of the norm in H^-1.
        kernel = -factor * (_x - _s) ** (order - 1)
        return self._symmetric([(("R1", a, b), kernel), (("R2", b, a), RATIONALS.rename(kernel, S, X))])

    def _symmetric(self, parts: list[tuple[tuple[str, int, int], Any]]) -> Generator:
        """Add up the entries of K, and return ``K weight``."""
        generator: dict[Any, Any] = {}
        for (name, row, column), poly in parts:
            weight = self.plant.weight.R0.entries[column, column]
            entry = poly * (weight if name == "R0" else _in_s(weight))
            generator[name, row, column] = generator.get((name, row, column), 0) + entry
        return generator


def _in_s(poly: Any) -> Any:
    return poly if poly.is_constant() else RATIONALS.rename(poly, S, X)


def _power_of_ten(size: float) -> flint.fmpq:
    return flint.fmpq(10) ** round(math.log10(size))
