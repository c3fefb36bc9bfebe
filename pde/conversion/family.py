"""The PIEs of one system for all values of some parameters, as weighted sums of fixed operators.

A coefficient ``sum_j g_j(p) shape_j(x, s)`` makes the operators linear in the ``g_j``. If a parameter stands
in a condition, the conditions are eliminated once at reference values, with a free datum d in each such
row: ``probes = P e + H d``. The true rows ``B(p)`` then give ``d = -(B(p) H)^-1 B(p) P e``, of finite rank.

A point at which the ordinary conversion might decide anything otherwise gets no weights.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

import attrs
import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.errors import ExplainedError
from opvar.expressions import s, t, vectorize, x
from opvar.operators import Opvar
from pde.conversion.arrangement import Arrangement, arrange, split_conditions
from pde.conversion.assembly import operators_of, pie_of
from pde.conversion.branches import SWITCHES
from pde.conversion.checks.modes import coupled_groups, steepness
from pde.conversion.generic_point import size_ratio
from pde.conversion.pipeline import checked, rewritten
from pde.conversion.rewrites.eigenproblem import with_parameter_as_rate
from pde.conversion.rewrites.fluxes import read_system
from pde.conversion.rows import ONE, LinearSystem, Row, Term
from pde.errors import UnsupportedError
from pde.linear import HasModel
from pde.pie import Pie
from pde.pie_parts import AffineMap

Values = Mapping[Symbol, complex]

# A factor this far below its own summands has lost too many digits, or is zero.
_CANCELLED = 1e-4
# With more parts than this, their sum costs more than a conversion.
_MOST_PARTS = 64
# Two states whose sizes are this far from the generic ratio lose three digits.
_MISMATCH = 1000


def pie_family(
    generic: HasModel, *, simulation: bool = False, parameter: Symbol | None = None
) -> "PieFamily | None":
    """Return the family of a System whose parameters without a value vary; None if it has no such form.

    The `parameter` of an eigenproblem does not vary, but becomes the rate in time.
    """
    return _family(_Same(generic), simulation, parameter)


@attrs.frozen
class _Same:
    """A key that is equal for one object alone, and so is quick to compare."""

    system: HasModel = attrs.field(eq=id)


@lru_cache(maxsize=16)
def _family(key: _Same, simulation: bool, parameter: Symbol | None) -> "PieFamily | None":
    try:
        rows = read_system(key.system)
        rows, poles = with_parameter_as_rate(rows, parameter) if parameter else (rows, [])
        return None if poles else PieFamily(rows, simulation)
    except ExplainedError:  # the conversion of each point then gives its own result or error
        return None


class PieFamily:
    """At a point, each operator is ``sum(weights(values)[j] * parts[j])``.

    Attributes:
        rows: the system as it was read, with the parameters as symbols.
        pie: has the layout, and the known terms, boundary data and start with the parameters as symbols.
    """

    def __init__(self, rows: LinearSystem, simulation: bool) -> None:
        _require_fixed_places(rows, simulation)
        self.rows, self._checked = rows, checked(rows)
        self._arranged = arranged = arrange(rewritten(self._checked, simulation=simulation, rounded=True))
        shifts = ((shift.name, shift.constant[0]) for shift in arranged.basis.shifts)
        self._ratios = {pair: size_ratio(arranged.system, *pair) for pair in shifts if pair[0] != pair[1]}
        sides = (arranged.left, arranged.right, arranged.output, arranged.primary)
        terms = [term for side in sides for row in side for term in row.terms]
        self._factors = _Factors((*rows.terms, *arranged.system.terms, *terms), _spans(self._checked))
        self._plan = _outline(arranged.system)
        self._critical = _critical_factors(rows, self._factors)
        self._verdicts: dict[tuple[bool, ...], bool] = {}
        self._conditions = _SweptConditions(arranged, self._factors)
        monomials = self._factors.monomials_in(terms)
        self._monomials = np.array(monomials)
        if len(monomials) * self._conditions.count > _MOST_PARTS:
            raise UnsupportedError("too many parameters vary")
        maps = [
            zip(*(self._conditions.maps(side, monomial) for side in sides), strict=True)
            for monomial in monomials
        ]
        self.parts = tuple(pie_of(arranged, part, 0.0) for part in itertools.chain(*maps))
        self.pie: Pie = self.parts[0]
        self._steepness = steepness(self._factors.bound(arranged.system, self._factors.reference))
        self._steepness_varies = any(map(self._factors.varies_in, arranged.system.pointwise))

    def weights(self, values: Values) -> np.ndarray | None:
        """Return the weight of each part; None if this point needs a conversion of its own."""
        if (found := self._factors.at(values)) is None or not self._accepts(found[1]):
            return None
        monomials, factors = found
        if self._ratios and not self._has_the_same_units(factors):
            return None
        if self._conditions.count == 1:
            return monomials[self._monomials]
        try:
            if _outline(self._factors.bound(self._arranged.system, factors, interior=False)) != self._plan:
                return None
            return np.outer(monomials[self._monomials], self._conditions.weights(monomials)).ravel()
        except (ExplainedError, np.linalg.LinAlgError):
            return None

    def steepness(self, values: Values) -> float:
        """Return `Pie.steepness` at a point that has weights."""
        if not self._steepness_varies or (found := self._factors.at(values)) is None:
            return self._steepness
        return steepness(self._factors.bound(self._arranged.system, found[1], interior=False))

    def _has_the_same_units(self, factors: np.ndarray) -> bool:
        """Whether a constant of one state that was added into another is still of a fitting size."""
        system = self._factors.bound(self._arranged.system, factors)
        changes = (size_ratio(system, *pair) / ratio for pair, ratio in self._ratios.items())
        return all(max(change, 1 / change) <= _MISMATCH for change in changes)

    def _accepts(self, factors: np.ndarray) -> bool:
        if self._critical is None or factors[self._critical].imag.any():
            return self._passes_checks(factors)
        signs = tuple((factors[self._critical].real > 0).tolist())
        if signs not in self._verdicts:
            typical = self._factors.reference.copy()
            typical[self._critical] *= np.where(signs, 1, -1)
            self._verdicts[signs] = self._passes_checks(typical)
        return self._verdicts[signs]

    def _passes_checks(self, factors: np.ndarray) -> bool:
        try:
            return _shape(checked(self._factors.bound(self.rows, factors))) == _shape(self._checked)
        except ExplainedError:
            return False


class _Factors:
    """The parts of the coefficients that hold the parameters: `factors`, each a sum of `monomials`.

    The first monomial is 1. The `positive` expressions must be so at every point.
    """

    def __init__(self, terms: Iterable[Term], positive: Sequence[Expr]) -> None:
        self.factors: dict[Expr, int] = {}
        self.monomials: dict[Expr, int] = {ONE: 0}
        self.split = {
            c: list(self._separated(c)) for c in {term.coefficient: None for term in terms} if _varies(c)
        }
        self._positive = [self.factors.setdefault(each, len(self.factors)) for each in positive]
        self._sums = {factor: self._summands(factor) for factor in self.factors}
        self._table = np.zeros((len(self.factors), len(self.monomials)))
        for row, summands in zip(self._table, self._sums.values(), strict=True):
            row[list(summands)] = list(map(float, summands.values()))
        self._symbols = list(sympy.Tuple(*self.monomials).free_symbols)
        self._formulas = [vectorize(monomial, self._symbols) for monomial in list(self.monomials)[1:]]
        # Short binary fractions near 1, no two alike, so that the exact elimination stays small.
        self.reference = 1 + (2 * np.arange(len(self.factors)) + 5) / 64

    def _separated(self, coefficient: Expr) -> Iterator[tuple[int | None, Expr]]:
        """Yield each factor's index, None for the factor 1, with the function of x and s that it has."""
        shapes: dict[Expr, Expr] = {}
        waiting = list(sympy.Add.make_args(coefficient))
        for summand in waiting:
            factor, shape = summand.as_independent(x, s, as_Add=False)
            if not _varies(shape):
                shapes[shape] = shapes.get(shape, 0) + factor
            elif (expanded := sympy.expand(shape)) != shape or shape.is_Add:
                waiting += [factor * part for part in sympy.Add.make_args(expanded)]
            elif branches := _branches(shape):
                waiting += [factor * branch for branch in branches]
            else:
                raise UnsupportedError("a parameter is not a factor of its coefficient")
        for shape, factor in shapes.items():
            yield (
                (self.factors.setdefault(factor, len(self.factors)), shape)
                if _varies(factor)
                else (None, factor * shape)
            )

    def _summands(self, factor: Expr) -> dict[int, Expr]:
        parts = (summand.as_coeff_Mul() for summand in sympy.Add.make_args(factor))
        return {
            self.monomials.setdefault(monomial, len(self.monomials)): number for number, monomial in parts
        }

    def at(self, values: Values) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the monomials and the factors at a point, unless one is undefined or a factor vanishes."""
        if not all(symbol in values for symbol in self._symbols):
            return None
        arguments = [np.asarray(values[symbol] * 1.0) for symbol in self._symbols]
        with np.errstate(all="ignore"):
            monomials = np.array([1.0, *(formula.raw(arguments) for formula in self._formulas)])
            factors, sizes = self._table @ monomials, abs(self._table) @ abs(monomials)
        if not (math.isfinite(sizes.sum()) and (abs(factors) > _CANCELLED * sizes).all()):
            return None
        spans = factors[self._positive].tolist()
        return (monomials, factors) if all(span.real > 0 == span.imag for span in spans) else None

    def varies_in(self, row: Row) -> bool:
        return any(term.coefficient in self.split for term in row.terms)

    def bound(self, system: LinearSystem, factors: np.ndarray, *, interior: bool = True) -> LinearSystem:
        """Return the system with numbers for the factors."""

        def rule(row: Row) -> Row:
            return attrs.evolve(row, terms=self.bound_terms(row.terms, factors))

        return (
            system.mapped(rule)
            if interior
            else attrs.evolve(system, pointwise=tuple(map(rule, system.pointwise)))
        )

    def bound_terms(self, terms: Iterable[Term], factors: np.ndarray) -> tuple[Term, ...]:
        def number(index: int | None) -> Expr:
            value = 1.0 if index is None else factors[index].item()
            real = sympy.Rational(*value.real.as_integer_ratio())
            return real + sympy.I * sympy.Rational(value.imag) if value.imag else real

        def bound(term: Term) -> Term:
            parts = (number(index) * shape for index, shape in self.split[term.coefficient])
            return attrs.evolve(term, coefficient=sympy.Add(*parts))

        return tuple(bound(term) if term.coefficient in self.split else term for term in terms)

    def part(self, terms: Iterable[Term], monomial: int) -> tuple[Term, ...]:
        """Return what one monomial multiplies."""
        sums = list(self._sums.values())
        parts = []
        for term in terms:
            pairs = self.split.get(term.coefficient, [(None, term.coefficient)])
            shares = (
                ({0: ONE} if index is None else sums[index]).get(monomial, 0) * shape
                for index, shape in pairs
            )
            parts.append(attrs.evolve(term, coefficient=sympy.Add(*shares)))
        return tuple(term for term in parts if term.coefficient != 0)

    def monomials_in(self, terms: Iterable[Term]) -> list[int]:
        terms = list({term.coefficient: term for term in terms}.values())
        return [monomial for monomial in self.monomials.values() if self.part(terms, monomial)]


class _SweptConditions:
    """The elimination at reference values, and its correction of finite rank: `count` parts in all."""

    def __init__(self, arranged: Arrangement, factors: _Factors) -> None:
        self.factors, basis = factors, arranged.basis
        swept = [index for index, row in enumerate(arranged.absorbed) if factors.varies_in(row)]
        data = {index: Term(-ONE, f"d {index}") for index in swept}
        conditions = tuple(
            (*factors.bound_terms(terms, factors.reference), data[index]) if index in data else terms
            for index, terms in enumerate(basis.conditions)
        )
        free = tuple(term.probe for term in data.values())
        self.basis = attrs.evolve(
            basis, groups=(*basis.groups, free), conditions=conditions, probes=(*basis.probes, *free)
        )
        # Each swept row once for each monomial in it.
        pairs = [
            (k, j) for k, index in enumerate(swept) for j in factors.monomials_in(basis.conditions[index])
        ]
        self.rows, self.monomials = np.array(pairs, int).reshape(-1, 2).T
        self.size, self.count = len(swept), 1 + len(swept) * len(pairs)
        if swept:
            terms = tuple(factors.part(basis.conditions[swept[k]], j) for k, j in pairs)
            *self.on_groups, on_data = operators_of(self.basis, terms, len(terms))
            self.on_data = on_data.numeric().P.coefficients[0, 0]

    def weights(self, monomials: np.ndarray) -> np.ndarray:
        """Return 1, and then ``-(B H)^-1`` times the monomials, in the order of `maps`."""
        combined = (np.arange(self.size)[:, None] == self.rows) * monomials[self.monomials]
        return np.append(1, -np.linalg.solve(combined @ self.on_data, combined))

    def maps(self, side: Sequence[Row], monomial: int) -> Iterator[AffineMap]:
        """Yield the parts of one side of the PIE that a monomial multiplies."""
        terms, known = (
            tuple(self.factors.part(row.terms, monomial) for row in side),
            tuple(row.known for row in side),
        )
        state, inputs, data, on_data = operators_of(
            self.basis, terms, sum(not row.distributed for row in side)
        )
        yield AffineMap(state, inputs, data, known)
        for datum, row in itertools.product(range(self.size), range(len(self.rows))):
            state, inputs, data = (_product(on_data, datum, operator, row) for operator in self.on_groups)
            yield AffineMap(state, inputs, data, known)


def _product(left: Opvar, column: int, right: Opvar, row: int) -> Opvar:
    if 0 in (left.shape[0], right.shape[1]):
        return Opvar(domain=left.domain, range=left.range, source=right.source)
    return left[:, [column]] @ right[[row], :]


def _branches(product: Expr) -> list[Expr]:
    """Write ``where(test, a, b)`` as ``a*where(test, 1, 0) + b*where(test, 0, 1)``, if the test is fixed."""
    for node in sympy.Mul.make_args(product):
        if (
            isinstance(node, sympy.Piecewise)
            and _varies(node)
            and not any(_varies(p.cond) for p in node.args)
        ):
            masks = (sympy.Piecewise(*((int(p is own), p.cond) for p in node.args)) for own in node.args)
            return [
                product.xreplace({node: own.expr * mask}) for own, mask in zip(node.args, masks, strict=True)
            ]
    return []


def _varies(expr: Expr) -> bool:
    return bool(expr.free_symbols - {x, s, t})


def _require_fixed_places(system: LinearSystem, simulation: bool) -> None:
    """Refuse parameters that move a point, a jump, or a delay that a solver reads, and coefficients in t."""
    places = system.places
    variables = (*system.states.values(), *system.inputs.values())
    data = [row.known for row in system.rows] + [
        e for v in variables for e in (*v.initial, v.past) if e is not None
    ]
    if simulation:
        places += [
            *_spans(system),
            *(formula for formula in data if formula.has(x) and formula.has(*SWITCHES)),
        ]
    first_kind = any(all(term.limits for term in row.terms) for row in system.interior)
    if first_kind or any(map(_varies, places)) or any(term.coefficient.has(t) for term in system.terms):
        raise UnsupportedError("the parameters change more than the weights of the operators")


def _spans(system: LinearSystem) -> list[Expr]:
    """Return the delays and the lengths of the windows that hold a parameter."""
    lags = [lag for term in system.terms for lag in term.window or (term.lag,)]
    lengths = [term.window[1] - term.window[0] for term in system.terms if term.window]
    return [span for span in dict.fromkeys(lags + lengths) if _varies(span)]


def _critical_factors(system: LinearSystem, factors: _Factors) -> list[int] | None:
    """Return the factors whose signs alone decide well-posedness; None if their sizes may matter too.

    In one equation with two leading terms, a change of the unit of time absorbs their sizes. That changes no
    condition whose terms at each end are of one state and one order in time.
    """
    critical: list[int] = []
    for group in coupled_groups(factors.bound(system, factors.reference)):
        leading = {(group.names[row], term.probe, term.dt) for row, _, term in group.terms}
        swept = [
            factors.split[term.coefficient]
            for name, row in system.equations
            for term in row.terms
            if (name, term.probe, term.dt) in leading and term.coefficient in factors.split
        ]
        if swept and (len(group.names) > 1 or len(leading) > 2 or max(map(len, swept)) > 1):
            return None
        critical += [index for ((index, _),) in swept if index is not None]
    for row in system.pointwise:
        kinds = {(term.at, term.name, term.dt) for term in row.terms if term.at is not None}
        ends = {at for at, _, _ in kinds}
        if (factors.varies_in(row) and len(kinds) > 1) or (critical and len(kinds) > len(ends)):
            return None
    return critical


def _shape(system: LinearSystem) -> list[list[set]]:
    """Return which terms the rows have."""
    groups = system.interior, system.pointwise
    return [[{(term.probe, term.dt) for term in row.terms} for row in rows] for rows in groups]


def _outline(system: LinearSystem) -> tuple:
    """Return the decisions of the elimination that the layout of the PIE depends on."""
    plan = split_conditions(system)[0]
    return plan.absorbed, set(plan.solved), plan.shifts
