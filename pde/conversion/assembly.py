"""Turn the rows of an arrangement into operators. Work on unchanged rows and conditions is not repeated."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import attrs
import sympy
from sympy import Expr

from opvar.errors import OpvarError
from opvar.expressions import s, t, to_text
from opvar.expressions.callables import Call
from opvar.expressions.trees import holds, nodes
from opvar.operators import Opvar
from opvar.spaces import Space
from pde.conversion.arrangement import Arrangement
from pde.conversion.checks.modes import steepness
from pde.conversion.operators import Axis, on_probes, zero_operator
from pde.conversion.rewrites.pieces import MAX_PIECES
from pde.conversion.rows import ONE, Row, Term
from pde.conversion.start import Start
from pde.conversion.taylor import TaylorBasis, eliminate
from pde.errors import PdeError, UnsupportedError
from pde.pie import Pie
from pde.pie_parts import AffineMap

Terms = Sequence[Sequence[Term]]


def assemble(parts: Arrangement) -> Pie:
    sides = parts.left, parts.right, parts.output, parts.primary
    return pie_of(parts, [_affine_map(parts.basis, side) for side in sides], steepness(parts.system))


def pie_of(parts: Arrangement, maps: Sequence[AffineMap], steepness: float) -> Pie:
    """Return the PIE with the given left side, right side, output and primary state."""
    left, right, output, primary = maps
    system = parts.system
    h = tuple(-row.known for row in parts.absorbed if row.known != 0)
    start = Start(system, parts.left).values
    return Pie(
        left,
        right,
        output,
        primary,
        h,
        parts.layout,
        system.steady,
        start,
        system.delays,
        system.lags,
        steepness,
    )


def operators_of(basis: TaylorBasis, rows: Terms, finite: int) -> tuple[Opvar, ...]:
    """Return the sums of the rows, of which the first `finite` are numbers, on each group of the basis."""
    return _reusing(_operators, rows, basis, tuple(map(tuple, rows)), finite)


def _affine_map(basis: TaylorBasis, rows: Sequence[Row]) -> AffineMap:
    finite = sum(not row.distributed for row in rows)
    parts: dict[Expr, list[list[Term]]] = {ONE: [[] for _ in rows]}
    for index, row in enumerate(rows):
        for term in row.terms:
            for factor, fixed in _separated(term, row):
                if factor not in parts:
                    parts[factor] = [[] for _ in rows]
                parts[factor][index].append(fixed)
    maps = {}
    for factor, terms in parts.items():
        try:
            maps[factor] = operators_of(basis, terms, finite)
        except OpvarError as error:
            raise _blamed(error, basis, rows, terms) from None
    state, inputs, data = maps.pop(ONE)
    varying = tuple((factor, AffineMap(v, w, h)) for factor, (v, w, h) in maps.items())
    return AffineMap(state, inputs, data, tuple(row.known for row in rows), varying)


def _separated(term: Term, row: Row) -> Iterator[tuple[Expr, Term]]:
    """Split a term into factors that hold all of its dependence on t, times terms that hold none."""
    if t not in nodes(term.coefficient):
        yield ONE, term
        return
    summands = sympy.Add.make_args(term.coefficient)
    if any(s in summand.as_independent(t, as_Add=False)[1].free_symbols for summand in summands):
        summands = sympy.Add.make_args(sympy.expand(term.coefficient, trig=True))
    for summand in summands:
        fixed, factor = summand.as_independent(t, as_Add=False)
        if s in factor.free_symbols:
            raise UnsupportedError(
                f"in {row}: the kernel {to_text(term.coefficient)} ties t to s",
                "write it as a sum of products g(x, t)*k(x, s)",
            )
        yield factor, attrs.evolve(term, coefficient=fixed)


def _reusing(function: Callable[..., Any], terms: Terms, basis: TaylorBasis, *others: Any) -> Any:
    """Call through the cache, unless a callable is involved: what it returns may have changed."""
    coefficients = (term.coefficient for row in (*terms, *basis.conditions) for term in row)
    fresh = any(coefficient.args and holds(coefficient, Call) for coefficient in coefficients)
    return (function.__wrapped__ if fresh else function)(basis, *others)  # type: ignore[attr-defined]


@lru_cache(maxsize=32)
def _probe_values(basis: TaylorBasis) -> Opvar:
    return eliminate(basis).probes


@lru_cache(maxsize=128)
def _operators(basis: TaylorBasis, rows: Terms, finite: int) -> tuple[Opvar, ...]:
    whole = None
    if any(rows):
        sums = on_probes(rows, finite, basis.probe_axis, basis.domain)
        whole = sums @ _reusing(_probe_values, (), basis)
    columns = Axis.of_probes(basis.free)
    space = Space(finite, len(rows) - finite)

    def part(group: Sequence[Any]) -> Opvar:
        if whole is not None and len(group) == len(basis.free):
            return whole
        if whole is None or not group:
            return zero_operator(space, Axis.of_probes(group).space, basis.domain)
        return whole[:, columns.indices(group)]

    return tuple(map(part, basis.groups))


def clear_caches() -> None:
    """Forget earlier conversions, so that a benchmark can time a first one."""
    _operators.cache_clear()
    _probe_values.cache_clear()


def _remedy(terms: Sequence[Term]) -> str:
    if any(term.limits and term.coefficient.has(s) for term in terms):
        return "a kernel must be smooth on each side of s = x"
    if any(holds(term.coefficient, Call) for term in terms):
        return f"a callable may have up to {MAX_PIECES - 1} kinks, so fit a smooth curve to a long table"
    return "mark each jump with where(...), or remove a root by a change of x"


def _blamed(error: OpvarError, basis: TaylorBasis, rows: Sequence[Row], terms: Terms) -> PdeError:
    """Return an error about a kernel as one about the equation that it came from."""
    for row, own in zip(rows, terms, strict=True):
        try:
            on_probes([own], int(not row.distributed), basis.probe_axis, basis.domain)
        except OpvarError as fault:
            cause = f"in {row}: a coefficient is not smooth enough for a PIE ({fault.cause})"
            return UnsupportedError(cause, _remedy(own))
    return UnsupportedError(
        f"a weight in the boundary conditions is not smooth enough for a PIE ({error.cause})", error.remedy
    )
