"""Any Opvar as an exact polynomial one, plus terms of which only a bound is known.

An operator in floats is first made again, exactly, from the formulas and the steps that gave it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import mul, neg
from typing import Any, NamedTuple, cast

import attrs
import numpy as np
import sympy

from opvar.building import block, identity, zero
from opvar.checker.formulas import approximate, kernel_radius, rationalized
from opvar.checker.operators import Remainder, SplitOperator, is_zero, split
from opvar.checker.reading import norm_bound
from opvar.checker.verdicts import weakest
from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.expressions.callables import Call
from opvar.kernels.polynomial import PolynomialKernel
from opvar.operands import is_matrix
from opvar.operators import Opvar
from opvar.origins import Origin, origin_of
from opvar.rules import NAMES, PARTS, SIDES
from opvar.scalars import is_scalar, require_values, to_exact
from opvar.spaces import Interval, Space


class _Accuracy(NamedTuple):
    tolerance: float
    max_degree: int


# By default formulas are matched to a little more than the precision of floats.
_FULL = _Accuracy(1e-17, 80)
# Smoothing past this order is not looked for. A beam has 4.
_MAX_SMOOTHING = 4
# The bound on the rounding of a resolved kernel stays below this share of it.
_TINY = 1e-10


class BoundedTerm(NamedTuple):
    """``left Δ right``, where Δ takes functions to functions and has a norm of at most `radius`.

    If Δ is a multiplier, ``slopes(n)`` bounds its derivatives up to the n-th. It `is_tiny` if it is of the
    size of rounding beside the polynomial that it belongs to.
    """

    left: Opvar
    radius: sympy.Expr
    right: Opvar
    slopes: Callable[[int], Sequence[sympy.Expr]] | None = None
    is_tiny: bool = False

    @property
    def H(self) -> BoundedTerm:
        return self._replace(left=self.right.H, right=self.left.H)

    def remainder(self, by_parts: bool) -> Remainder:
        """Return ``Re <v, term v>``; `by_parts` moves derivatives to the smoother side if Δ allows."""
        (high, left), (low, right) = sorted(
            ((_smoothing(side), side) for side in (self.left.H, self.right)), key=lambda pair: -pair[0]
        )
        radii: Sequence[sympy.Expr] = [self.radius]
        if by_parts and self.slopes and high - low > 1:
            with suppress(OpvarError):
                radii = self.slopes((high - low) // 2)
        for _ in radii[1:]:
            right = _antiderivative(right)
        # 2 |a| |b| <= |a|² + |b|² loses least where the two are of one size.
        ratio = norm_bound(right) / norm_bound(left)
        weight = sympy.Integer(2) ** (ratio.p.bit_length() - ratio.q.bit_length())
        return Remainder(weight * left, right, [r / weight / 2 for r in radii], len(radii) - 1)


def _smoothing(operator: Opvar) -> int:
    """Return how many derivatives it takes to bring out a multiplier."""
    order = 0
    while order < _MAX_SMOOTHING and operator.R0.is_zero:
        operator, order = operator.diff(), order + 1
    return order


def _antiderivative(operator: Opvar) -> Opvar:
    """Return the one with mean zero, which is the least in norm."""
    (a, b), domain = (operator.domain.lower, operator.domain.upper), operator.domain
    scalar = Opvar(R1=(s - a) / (b - a), R2=(s - b) / (b - a), domain=domain)
    return (np.eye(operator.range.functions, dtype=int) * scalar) @ operator


def _not_zero(terms: Sequence[BoundedTerm]) -> tuple[BoundedTerm, ...]:
    return tuple(term for term in terms if term.radius and not (is_zero(term.left) or is_zero(term.right)))


@attrs.frozen(eq=False)
class Enclosed:
    """``polynomial + Σ terms``. Its `rigor` is "sampled" if a series of unknown origin went into it.

    The polynomial is an exact Opvar or a `SplitOperator`, and either may be the other operand of a sign.
    It is `rounded` if it stands in for a kernel, whose exact zeros at the ends may then be lost.
    """

    polynomial: Any
    terms: tuple[BoundedTerm, ...] = attrs.field(default=(), converter=_not_zero)
    rigor: str = "exact"
    rounded: bool = False

    __array_ufunc__ = None
    _op_priority = 102.0

    @property
    def domain(self) -> Interval:
        return cast(Interval, self.polynomial.domain)

    @property
    def range(self) -> Space:
        return cast(Space, self.polynomial.range)

    @property
    def source(self) -> Space:
        return cast(Space, self.polynomial.source)

    def __add__(self, other: Any) -> Enclosed:
        if is_scalar(other) or is_matrix(other):
            return attrs.evolve(self, polynomial=self.polynomial + _replayed(other, _FULL, {}))
        if (other := _operand(other)) is None:
            return NotImplemented
        return _joined(self.polynomial + other.polynomial, self.terms + other.terms, self, other)

    __radd__ = __add__

    def __neg__(self) -> Enclosed:
        return self.after(neg)

    def __sub__(self, other: Any) -> Enclosed:
        return self + -other

    def __rsub__(self, other: Any) -> Enclosed:
        return -self + other

    def __mul__(self, factor: Any) -> Enclosed:
        return self.after(partial(mul, to_exact(factor))) if is_scalar(factor) else NotImplemented

    __rmul__ = __mul__

    def __rmatmul__(self, other: Any) -> Enclosed:
        return NotImplemented if (other := _operand(other)) is None else other @ self

    def __matmul__(self, other: Any) -> Enclosed:
        if (other := _operand(other)) is None:
            return NotImplemented
        terms = [term._replace(right=split(term.right @ other.polynomial).to_opvar()) for term in self.terms]
        terms += [term._replace(left=split(self.polynomial @ term.left).to_opvar()) for term in other.terms]
        terms += [
            BoundedTerm(
                own.left, own.radius * between * more.radius, more.right, None, own.is_tiny and more.is_tiny
            )
            for own in self.terms
            for more in other.terms
            if (between := norm_bound(own.right @ more.left))
        ]
        return _joined(self.polynomial @ other.polynomial, terms, self, other)

    @property
    def H(self) -> Enclosed:
        return _joined(self.polynomial.H, [term.H for term in self.terms], self)

    def after(self, rule: Callable[[Opvar], Opvar]) -> Enclosed:
        """Apply a linear rule that acts on what the operator returns, such as a factor or d/dx."""
        terms = tuple(term._replace(left=rule(term.left)) for term in self.terms)
        return _joined(rule(self.polynomial), terms, self)

    def __getitem__(self, key: Any) -> Enclosed:
        if not self.terms:
            return self.after(lambda operator: operator[key])
        rows, columns = key
        terms = tuple(t._replace(left=t.left[rows, :], right=t.right[:, columns]) for t in self.terms)
        return _joined(self.polynomial[key], terms, self)

    @staticmethod
    def block(rows: Sequence[Sequence[Any]]) -> Enclosed:
        """Join a table as ``opvar.block`` does."""
        table = [[cell.polynomial if isinstance(cell, Enclosed) else cell for cell in row] for row in rows]
        cells = {
            (i, j): c for i, row in enumerate(rows) for j, c in enumerate(row) if isinstance(c, Enclosed)
        }
        whole = block(table)
        ranges = {i: cell.polynomial.range for (i, _), cell in cells.items()}
        sources = {j: cell.polynomial.source for (_, j), cell in cells.items()}

        def placed(part: Opvar, place: int, spaces: Mapping[int, Any]) -> Opvar:
            blanks = {k: zero(spaces[k], part.source, domain=whole.domain) for k in sorted(spaces)}
            return block([[cell] for cell in {**blanks, place: part}.values()])

        terms = [
            term._replace(left=placed(term.left, i, ranges), right=placed(term.right.H, j, sources).H)
            for (i, j), cell in cells.items()
            for term in cell.terms
        ]
        return _joined(whole, terms, *cells.values())


def to_enclosed(operator: Opvar | SplitOperator | Enclosed) -> Enclosed:
    if isinstance(operator, Enclosed):
        return operator
    local, chains = enclosed(split(operator).local), split(operator).chains
    return attrs.evolve(local, polynomial=SplitOperator(local.polynomial, chains)) if chains else local


def _operand(value: Any) -> Enclosed | None:
    return to_enclosed(value) if isinstance(value, Opvar | SplitOperator | Enclosed) else None


def _joined(polynomial: Any, terms: Sequence[BoundedTerm], *parts: Enclosed) -> Enclosed:
    rigor = weakest(*(part.rigor for part in parts)) or "exact"
    return Enclosed(polynomial, tuple(terms), rigor, any(part.rounded for part in parts))


def enclosed(
    operator: Opvar, tolerance: float = _FULL.tolerance, max_degree: int = _FULL.max_degree
) -> Enclosed:
    """Return the operator as it was written. Floats count as their shortest decimals.

    The options are those of `approximate`, for formulas in one variable.
    """
    accuracy = _Accuracy(tolerance, max_degree)
    require_values(operator.parameters)
    with suppress(OpvarError):
        found = _as_enclosed(_replayed(origin_of(operator) or operator, accuracy, {}), accuracy)
        if found.polynomial.exact:
            return found
    return _standing_in(rationalized(operator.numeric()), (), "sampled")


def _replayed(value: Any, accuracy: _Accuracy, done: dict[int, Any]) -> Any:
    """Return an argument of a step with no floats left: operators are exact Opvars, or `Enclosed`."""
    if isinstance(value, Origin):
        if id(value) not in done:
            arguments, keywords = (
                _replayed(part, accuracy, done) for part in (value.arguments, value.keywords)
            )
            done[id(value)] = _step(value.name, arguments, keywords, accuracy)
        return done[id(value)]
    if isinstance(value, Opvar):
        return value if value.exact else _as_enclosed(value, accuracy)
    if isinstance(value, Mapping):
        return {key: _replayed(entry, accuracy, done) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_replayed(entry, accuracy, done) for entry in value)
    if isinstance(value, np.ndarray | sympy.MatrixBase) and value.shape:
        return np.frompyfunc(to_exact, 1, 1)(np.array(value, object))
    is_integer = isinstance(value, int | np.integer)
    return to_exact(value) if (is_scalar(value) and not is_integer) or isinstance(value, str) else value


def _step(name: str, arguments: Sequence[Any], keywords: Mapping[str, Any], accuracy: _Accuracy) -> Any:
    """Repeat a recorded step, or raise `OpvarError` if it cannot be done with the bounds kept."""

    def read(value: Any) -> Any:
        return _as_enclosed(value, accuracy) if isinstance(value, Opvar) else value

    if name == "__init__":
        return Opvar(**{**keywords, "exact": True})
    if name == "block":
        return Enclosed.block([list(map(read, row)) for row in (*arguments, *keywords.values())[0]])
    own, *rest = arguments
    if name == "numeric" or (name == "subs" and isinstance(own, Enclosed)):
        return own

    def rule(operator: Opvar) -> Opvar:
        if not isinstance(result := getattr(operator, name)(*rest, **keywords), Opvar):
            raise OpvarError(f"{name} gives no operator")
        return result

    if name in ("__add__", "__matmul__") and isinstance(rest[0], Opvar | Enclosed):
        return getattr(read(own), name)(read(rest[0]))
    if isinstance(own, Opvar):
        return rule(own)
    if not own.terms or name in ("__neg__", "__truediv__", "__rmatmul__", "diff", "at"):
        return own.after(rule)
    if name == "__mul__" and is_scalar(rest[0]):
        return own * rest[0]
    if name == "__mul__":
        return Enclosed.block([[own * entry for entry in row] for row in rest[0]])
    if name == "__matmul__":
        return own @ Enclosed(rule(identity(own.polynomial.source, domain=own.polynomial.domain)))
    if name in ("__add__", "__getitem__"):
        return getattr(own, name)(*rest)
    if name == "adjoint":
        return own.H
    raise OpvarError(f"{name} cannot be repeated on a formula")


def _as_enclosed(operator: Opvar | Enclosed, accuracy: _Accuracy) -> Enclosed:
    if isinstance(operator, Enclosed):
        return operator
    if not operator.exact:
        return _standing_in(rationalized(operator), (), "sampled")
    require_values(operator.parameters)
    if all(isinstance(getattr(operator, name), PolynomialKernel) for name in NAMES):
        return Enclosed(operator)
    spaces: dict[str, Any] = {"range": operator.range, "source": operator.source, "domain": operator.domain}
    matrices: dict[str, Any] = {}
    terms, rigor = [], "enclosed"
    for name in NAMES:
        matrix = matrices[name] = getattr(operator, name).to_sympy().as_mutable()
        for index, entry in np.ndenumerate(np.array(matrix, object)):
            # Polynomial parts are kept whole, so that a tiny formula beside them is not lost.
            formula = sympy.Add(*(e for e in sympy.Add.make_args(entry) if not e.is_polynomial(x, s)))
            if formula != 0:
                polynomial, term = _stand_in(formula, name, index, operator, accuracy)
                matrix[index] = entry - formula + polynomial
                terms.append(term)
                rigor = "sampled" if formula.has(Call) else rigor
    given = {name: matrix for name, matrix in matrices.items() if matrix.rows and matrix.cols}
    exact = Opvar(**given, **spaces)
    return _standing_in(exact, tuple(terms), rigor) if terms else Enclosed(exact)


def _standing_in(polynomial: Opvar, terms: tuple[BoundedTerm, ...], rigor: str) -> Enclosed:
    rounded = not all(getattr(polynomial, name).is_zero for name in ("Q1", "Q2", "R1", "R2"))
    return Enclosed(polynomial, terms, rigor, rounded)


def _stand_in(
    formula: sympy.Expr, name: str, index: Any, operator: Opvar, accuracy: _Accuracy
) -> tuple[sympy.Expr, BoundedTerm]:
    """Return a polynomial for one entry of a block, and the term that it leaves out."""
    domain, side = operator.domain, getattr(SIDES, name)
    one: dict[str, Any] = {name: 1}
    left = _embedding(operator.range, getattr(PARTS, name)[0], index[0], domain)
    right = _embedding(operator.source, getattr(PARTS, name)[1], index[1], domain).H
    if formula.has(x) and formula.has(s):
        kernel = Opvar(**{name: formula}, domain=domain).numeric()
        series = getattr(kernel, name).coefficients[:, :, 0, 0]
        radius = 0 if formula.has(Call) else kernel_radius(formula, series, domain, side)
        polynomial = getattr(rationalized(kernel), name).to_sympy()[0]
        is_tiny = bool(radius <= _TINY * np.abs(series).sum())
        return polynomial, BoundedTerm(
            left, radius * norm_bound(Opvar(**one, domain=domain)), right, None, is_tiny
        )
    variable = x if formula.has(x) else s
    fit = partial(
        approximate, formula.xreplace({s: x}), domain, accuracy.tolerance, max_degree=accuracy.max_degree
    )
    if side:
        integral = Opvar(**one, domain=domain)
        left, right = (left, integral @ right) if variable == x else (left @ integral, right)
    polynomial, (radius,) = fit()
    is_tiny = bool(radius <= _TINY * norm_bound(Opvar(R0=polynomial, domain=domain)))
    return polynomial.xreplace({x: variable}), BoundedTerm(
        left, radius, right, lambda n: fit(n).radii, is_tiny
    )


def _embedding(space: Any, is_function: int, index: int, domain: Any) -> Opvar:
    """Return the operator that puts a function in one component, or its integral in a finite one."""
    column = identity(space, domain=domain)[:, index + is_function * space.finite]
    return column if is_function else column @ Opvar(Q1=1, domain=domain)
