"""Conditions that follow from the others, as ``v(0, t) = 0`` does from ``u(0, t) = 0`` and ``u_t = v``.

The known facts are the conditions, the interior equations taken where the conditions are, and the time
derivatives of both. Each is a vector of constant factors over its terms, linear or not. A condition follows
if it lies in their span.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import attrs
import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Expr, Symbol

from opvar.errors import ExpressionError
from opvar.expressions import s, t
from opvar.expressions.callables import Call
from opvar.expressions.features import breakpoints, bump_points
from opvar.expressions.tokens import quote
from pde.conversion.echelon import ROUNDING, CancellationRow
from pde.conversion.generic_point import generic_value
from pde.equation import Equation
from pde.errors import IllPosedError, UnsupportedError
from pde.model import Model
from pde.terms import Partial, Unknown, differentiate, expand_partials, unknowns

# Two derivatives in time lead from a displacement to its acceleration.
_DEPTH = 2
# Boundary data are compared at these times, which cover any choice of units.
_TIMES = np.geomspace(1e-12, 1e12, 241)


def independent_conditions(model: Model) -> tuple[Equation, ...]:
    """Return the pointwise equations without the surplus ones that follow from the rest.

    Raises IllPosedError if a surplus one contradicts the rest.
    """
    if len(model.pointwise) < 2:
        return model.pointwise
    orders = _space_orders(model)
    finite = sum(variables == (t,) for variables in model.states.values())
    excess = len(model.pointwise) - sum(orders.values()) - finite
    if not excess or (excess < 0 and not _share_a_place(model)):
        return model.pointwise
    facts = _Facts(model)

    def roughness(index: int) -> tuple[int, int]:
        found = [each for each in unknowns(model.pointwise[index].residual) if each.name in model.states]
        return max(
            (
                max((u.order(axis) - orders.get((u.name, axis), 0) for axis in model.space), default=0),
                u.order(t),
            )
            for u in found
        )

    ranked = sorted(range(len(model.pointwise)), key=roughness)
    suspects = facts.consequences(ranked, differentiated=ranked)
    # With too few conditions the equations supply the rest, time derivatives among them.
    spare = list(suspects)[-excess:] if excess > 0 else [i for i in suspects if suspects[i].uses_rates]
    kept = [index for index in ranked if index not in spare]
    # The first pass may have used a condition's own derivative.
    proofs = facts.consequences([*kept, *spare], differentiated=kept) if spare else {}
    dropped = [index for index in spare if index in proofs]
    for index in dropped:
        _check_data(model.pointwise[index], proofs[index])
    return tuple(equation for index, equation in enumerate(model.pointwise) if index not in dropped)


def _share_a_place(model: Model) -> bool:
    """Whether two conditions take a state at one place, as one and its time derivative would."""
    places = [
        {u.point for u in unknowns(each.residual) if u.name in model.states} for each in model.pointwise
    ]
    return len(set().union(*places)) < sum(map(len, places))


def _space_orders(model: Model) -> dict[tuple[str, Symbol], int]:
    """Return the highest derivative of each state along each axis, in the interior equations."""
    orders: dict[tuple[str, Symbol], int] = {}
    waiting: list[tuple[sympy.Basic, tuple[Symbol, ...]]] = [
        (side, ()) for e in model.interior for side in (e.lhs, e.rhs)
    ]
    for node, outer in waiting:
        if not isinstance(node, Unknown):
            outer = (*outer, node.variable) if isinstance(node, Partial) else outer
            waiting += [(argument, outer) for argument in node.args if argument.args]
        elif node.name in model.states and (outer or any(node.orders)):
            for axis in (axis for axis in model.space if node.place(axis) in (axis, s)):
                order = node.order(axis) + outer.count(axis)
                orders[node.name, axis] = max(orders.get((node.name, axis), 0), order)
    return orders


@attrs.frozen(eq=False, slots=False)
class _Fact:
    """``expr = 0``, which follows from the equation `source`; as a time derivative if it is a `rate`."""

    expr: Expr
    source: Equation
    rate: bool = False

    @cached_property
    def parts(self) -> tuple[list[tuple[Expr, complex]], list[Expr]]:
        """The terms with their constant factors, and the known summands."""
        terms, known = [], []
        for summand in _summands(self.expr):
            if summand.has(Unknown):
                variables = {symbol for unknown in unknowns(summand) for symbol in unknown.variables}
                factor, term = summand.as_independent(Unknown, Call, *variables, as_Add=False)
                terms.append((term, complex(generic_value(factor))))
            else:
                known.append(summand)
        return terms, known


@attrs.frozen
class _Proof:
    """Facts, the condition among them, with weights under which all their terms cancel."""

    weights: dict[_Fact, complex]

    @property
    def uses_rates(self) -> bool:
        return any(fact.rate for fact in self.weights)


class _Facts:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.found = [unknown for e in model.pointwise for unknown in unknowns(e.residual)]
        self.depth = max(_DEPTH, *(unknown.order(t) for unknown in self.found)) * (not model.steady)
        self.conditions = [_with_rates(each.residual, each, self.depth) for each in model.pointwise]
        self.interior: list[_Fact] = []
        for equation in model.interior:
            with suppress(UnsupportedError):  # a jump has no derivative, and gives no fact
                for expr in self._restrictions(equation):
                    self.interior += _with_rates(expr, equation, self.depth - 1)

    def consequences(self, indices: Sequence[int], differentiated: Iterable[int]) -> dict[int, _Proof]:
        """Return those conditions that follow from the ones before them and the rates of `differentiated`."""
        rates = [fact for index in differentiated for fact in self.conditions[index][1:]]
        tested = {fact: index for index in indices for fact in self.conditions[index][:1]}
        pivots: list[tuple[Expr, CancellationRow]] = []
        proofs = {}
        for fact in (*_linked([*self.interior, *rates], tested), *tested):
            row = CancellationRow()
            for term, factor in fact.parts[0]:
                row.add(term, factor)
            row.add(fact, 1)
            for pivot, earlier in pivots:
                row.eliminate(pivot, earlier)
            pivot = row.least_cancelled(key for key in row.values if not isinstance(key, _Fact))
            if pivot is not None:
                pivots.append((pivot, row))
            elif fact in tested:
                proofs[tested[fact]] = _Proof(
                    {key: row.values[key] for key in row.values if row.nonzero(key)}
                )
        return proofs

    def _restrictions(self, equation: Equation) -> Iterator[Expr]:
        """Yield the equation and its derivatives in space, where the conditions take its states."""
        own = {u.name for u in unknowns(equation.residual) if u.point == u.variables != (t,)}
        intervals = [self.model.intervals[name] for name in own if name in self.model.intervals]
        for axis in self.model.space:
            taken = [unknown for unknown in self.found if unknown.name in own]
            points = dict.fromkeys(u.place(axis) for u in taken if u.place(axis) not in (None, axis, s))
            weights = [] if intervals or equation.residual.has(s) else list(self._weights(own, axis))
            expr = expand_partials(equation.residual)
            for order in range(max((unknown.order(axis) for unknown in taken), default=-1) + 1):
                expr = differentiate(expr, axis) if order else expr
                yield from (expr.subs(axis, p) for p in points if all(p in ends for ends in intervals))
                yield from (sympy.Integral(w * expr.xreplace({axis: s}), *limits) for w, limits in weights)

    def _weights(self, names: set[str], axis: Symbol) -> Iterator[tuple[Expr, tuple]]:
        """Yield the weight and the limits of each integral that a condition takes of one of the states."""
        for term, _ in (part for facts in self.conditions for fact in facts[:1] for part in fact.parts[0]):
            if isinstance(term, sympy.Integral):
                weight, unknown = term.function.as_independent(Unknown, as_Add=False)
                if isinstance(unknown, Unknown) and unknown.name in names and unknown.place(axis) == s:
                    yield weight, term.limits


def _with_rates(expr: Expr, source: Equation, depth: int) -> list[_Fact]:
    """Return a fact and its time derivatives, as far as they exist."""
    facts: list[_Fact] = []
    with suppress(UnsupportedError, ExpressionError):
        expr = expand_partials(expr)
        while not expr.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            fact = _Fact(expr, source, rate=bool(facts))
            if fact.parts[0]:
                facts.append(fact)
            if not fact.parts[0] or len(facts) > depth:
                break
            expr = differentiate(expr, t)
    return facts


def _summands(expr: Expr) -> Iterator[Expr]:
    """Multiply out, under integrals too."""
    for summand in sympy.Add.make_args(sympy.expand_mul(expr)):
        outer, node = summand.as_independent(sympy.Integral, as_Add=False)
        if not (isinstance(node, sympy.Integral) and node.has(Unknown)):
            yield summand
            continue
        for part in sympy.Add.make_args(node.function):
            factor, rest = part.as_independent(Unknown, *node.variables, as_Add=False)
            yield outer * factor * sympy.Integral(rest, *node.limits)


def _linked(facts: list[_Fact], tested: Iterable[_Fact]) -> list[_Fact]:
    """Drop each fact with a term that nothing else could cancel."""
    holders: dict[Expr, set[_Fact]] = {}
    for fact in (*facts, *tested):
        for term, _ in fact.parts[0]:
            holders.setdefault(term, set()).add(fact)
    while useless := {f for f in facts if any(len(holders[term]) == 1 for term, _ in f.parts[0])}:
        facts = [fact for fact in facts if fact not in useless]
        holders = {term: group - useless for term, group in holders.items()}
    return facts


def _check_data(condition: Equation, proof: _Proof) -> None:
    """Refuse a condition whose terms follow from the others, unless its data do too."""
    summands = [(weight, part) for fact, weight in proof.weights.items() for part in fact.parts[1]]
    groups: dict[Expr, list[complex]] = {}
    for weight, part in summands:
        factor, shape = part.as_coeff_Mul()
        groups.setdefault(shape, []).append(weight * complex(factor))
    left = {shape: each for shape, each in groups.items() if abs(sum(each)) > ROUNDING * sum(map(abs, each))}
    others = " and ".join(
        dict.fromkeys(quote(f.source.text) for f in proof.weights if f.source is not condition)
    )
    if any(shape.has(Call) for shape in left):
        raise IllPosedError(
            f"{quote(condition.text)} repeats {others} if their data agree, which a callable cannot show",
            "leave it out",
        )
    marks: list[ArrayLike] = [bump_points(shape, t, 0, np.inf) for shape in left]
    marks += [
        np.multiply.outer(breakpoints(shape, t, 0, np.inf), [1 - ROUNDING, 1 + ROUNDING]).ravel()
        for shape in left
    ]
    times = np.concatenate([_TIMES, *marks])
    with np.errstate(all="ignore"):
        values = [sum(each) * generic_value(shape, {t: times}) + 0 * times for shape, each in left.items()]
        sizes = np.maximum.accumulate(np.nan_to_num(sum(map(abs, values), 0 * times), posinf=0))
        # Rounding of the time moves a value by its slope times that rounding.
        wrong = abs(sum(values, 0 * times)) > ROUNDING * (1 + times) * sizes
    if wrong.any():
        raise IllPosedError(
            f"{quote(condition.text)} does not follow from {others}, but contradicts "
            f"{'them' if len(proof.weights) > 2 else 'it'}: the same quantity gets another value",
            "correct its data, or leave it out",
        )
