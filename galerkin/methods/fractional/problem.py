"""The equation with its data separated into products, checked, and free of fractional derivatives.

Factors in few variables need no grid in all of them.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np
import sympy

from galerkin.adaptive.cuts import Cuts, cuts_along
from galerkin.spacetime.box import AxisDerivative, BoxAxis, SeparableEquation, number
from galerkin.spacetime.data import AxisPoints, can_be_singular, exponent_at_end, sample_unchecked
from opvar.expressions import breakpoints, t, to_text
from opvar.expressions.tokens import quote
from pde.errors import IllPosedError, UnsupportedError
from pde.terms import Fractional, rewrite

# Past this many products a sum stays whole, as one factor in all its variables.
_MOST_PRODUCTS = 512


@attrs.frozen
class Factor:
    """A formula in the axes with the given indices."""

    expr: sympy.Expr
    axes: tuple[int, ...]


@attrs.frozen
class SeparableTerm:
    """``scale * factors``. The factors cover once each axis that the data lives on."""

    scale: complex
    factors: tuple[Factor, ...]


def separate(
    expr: sympy.Expr, axes: Sequence[BoxAxis], without: int | None = None
) -> tuple[SeparableTerm, ...]:
    """Return the data as products. `without` is the axis that is fixed on a face."""
    if expr == 0:
        return ()
    indices = {axis.variable: j for j, axis in enumerate(axes) if j != without}
    return tuple(_product(factors, indices) for factors in _products(expr, axes))


def _products(expr: sympy.Expr, axes: Sequence[BoxAxis]) -> list[list[sympy.Expr]]:
    if len(expr.free_symbols) <= 1:
        return [[expr]]
    if expr.is_Add:
        return [product for term in expr.args for product in _products(term, axes)]
    factors = _factors(expr, axes)
    if len(factors) == 1:
        return [[expr]]
    choices = [_products(factor, axes) for factor in factors]
    while math.prod(map(len, choices)) > _MOST_PRODUCTS:
        longest = max(range(len(choices)), key=lambda i: len(choices[i]))
        choices[longest] = [[factors[longest]]]
    return [list(itertools.chain(*choice)) for choice in itertools.product(*choices)]


def _factors(expr: sympy.Expr, axes: Sequence[BoxAxis]) -> Sequence[sympy.Expr]:
    if expr.is_Mul:
        return expr.args
    if expr.is_Pow and expr.exp.is_number and expr.base.is_Mul:
        if all(_is_positive(factor, axes) for factor in expr.base.args):
            return [factor**expr.exp for factor in expr.base.args]
    elif isinstance(expr, sympy.exp) and len(expr.free_symbols) > 2:
        terms = sympy.Add.make_args(sympy.expand_mul(expr.args[0], deep=False))
        return [sympy.exp(term) for term in terms]
    return [expr]


def _is_positive(expr: sympy.Expr, axes: Sequence[BoxAxis]) -> bool:
    grid = [AxisPoints.spread(axis, 200) for axis in axes if expr.has(axis.variable)]
    if len(grid) > 1:
        return False
    values = sample_unchecked(expr, grid) if grid else np.asarray(number(expr))
    return bool(np.isrealobj(values) and (values >= 0).all())


def _product(factors: list[sympy.Expr], indices: dict[sympy.Symbol, int]) -> SeparableTerm:
    scale: complex = 1.0
    groups: dict[frozenset[int], sympy.Expr] = {frozenset([j]): sympy.S.One for j in indices.values()}
    for factor in factors:
        own = frozenset(indices[variable] for variable in factor.free_symbols)
        if not own:
            scale *= number(factor)
            continue
        touched = [group for group in groups if group & own]
        groups[own.union(*touched)] = sympy.Mul(factor, *[groups.pop(group) for group in touched])
    return SeparableTerm(scale, tuple(Factor(expr, tuple(sorted(group))) for group, expr in groups.items()))


# Terms whose sum is below this share of their sizes cancel.
_CANCELLED = 1e-13
# The accuracy of a power that is measured from samples.
_MARGIN = 2e-3
# Places on an axis that differ by less than this share of it are one.
SAME_SHARE = 1e-12
# Narrow features are looked for in factors of up to this many variables, as the work is exponential in them.
_MOST_SEARCHED_AXES = 4
# The points along each other variable of a factor, by its number of variables: a few dozen lines in all.
_ACROSS = (1, 23, 7, 3, 2)


@attrs.frozen(eq=False, slots=False)
class SeparatedProblem:
    """`faces[j][k]` is the data of condition k of axis j.

    A Riemann-Liouville derivative here acts on u minus its value at the lower end; the forcing has the rest.
    """

    box: SeparableEquation
    forcing: tuple[SeparableTerm, ...]
    faces: tuple[tuple[tuple[SeparableTerm, ...], ...], ...]

    @classmethod
    def of(cls, box: SeparableEquation) -> "SeparatedProblem":
        forcing = _less_start_values(_carried_out(box.forcing, box), box)
        faces = tuple(
            tuple(separate(_carried_out(c.data, box), box.axes, j) for c in axis.conditions)
            for j, axis in enumerate(box.axes)
        )
        problem = cls(box, separate(forcing, box.axes), faces)
        problem._check_bounded()
        return problem

    @property
    def axes(self) -> tuple[BoxAxis, ...]:
        return self.box.axes

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The different factors of all data that are not constant."""
        products = [*self.forcing, *(product for axis in self.faces for face in axis for product in face)]
        return tuple(dict.fromkeys(f for product in products for f in product.factors if f.expr != 1))

    @cached_property
    def pole(self) -> float:
        """The p for which the solution of an integral equation is like ``x**-p`` at the start, or 0."""
        axis, forcing = self.axes[0], self.box.forcing
        if len(self.axes) > 1 or axis.order > 0 or forcing.has(Fractional):
            return 0.0
        measured = exponent_at_end(forcing, axis, [])
        known = [0.0, 1.0, 2.0, *typed_powers(forcing, axis)]
        power = next((each for each in known if abs(each - measured) < _MARGIN), measured)
        return max(-axis.order - power, 0.0)

    def formulas(self, j: int) -> list[Factor]:
        """Return the data and the coefficients that vary along axis j."""
        coefficients = [d.coefficient for d in self.axes[j].derivatives if d.coefficient.free_symbols]
        return [f for f in self.factors if j in f.axes] + [Factor(each, (j,)) for each in coefficients]

    @cached_property
    def cuts(self) -> list[dict[Factor, Cuts]]:
        """For each axis, the cuts that each of its formulas asks for."""
        return [{f: self._cuts(f, j) for f in self.formulas(j)} for j in range(len(self.axes))]

    def _cuts(self, factor: Factor, j: int) -> Cuts:
        axis = self.axes[j]
        if len(factor.axes) > _MOST_SEARCHED_AXES:
            return Cuts(breakpoints(factor.expr, axis.variable, *axis.interval), [], np.zeros((0, 1)))
        box = {self.axes[k].variable: self.axes[k].interval for k in factor.axes}
        return cuts_along(factor.expr, axis.variable, box, self.box.corners if axis.variable == t else ())

    def breaks(self, j: int) -> tuple[float, ...]:
        """Return the shares of axis j, from its start, at which data or a coefficient jumps or bends."""
        return self._shares(j, [place for cuts in self.cuts[j].values() for place in cuts.breaks])

    def feature_edges(self, j: int) -> tuple[float, ...]:
        """Return the shares of axis j at which cells must end for their nodes to meet all narrow features."""
        return self._shares(j, [place for cuts in self.cuts[j].values() for place in cuts.edges])

    def _shares(self, j: int, places: list[float]) -> tuple[float, ...]:
        axis, kept = self.axes[j], [0.0]
        for share in sorted(abs(place - axis.interval[axis.start]) / axis.length for place in places):
            if kept[-1] + SAME_SHARE < share < 1 - SAME_SHARE:
                kept.append(share)
        return tuple(kept[1:])

    def across(self, factor: Factor, j: int) -> list[AxisPoints]:
        """Return a few points in each of the factor's other variables."""
        count = _ACROSS[len(factor.axes) - 1] if len(factor.axes) <= len(_ACROSS) else 1
        return [AxisPoints.spread(self.axes[k], count) for k in factor.axes if k != j]

    def exponents(self, products: tuple[SeparableTerm, ...], j: int, *, far: bool = False) -> Iterator[float]:
        """Yield the power at an end of axis j of each factor that may be singular there."""
        for factor in dict.fromkeys(f for product in products for f in product.factors):
            if can_be_singular(factor.expr, self.axes[j].variable):
                yield exponent_at_end(factor.expr, self.axes[j], self.across(factor, j), far=far)

    def _check_bounded(self) -> None:
        for j, axis in enumerate(self.axes):
            power = min(self.exponents(self.forcing, j), default=0.0)
            if self.pole > 1 - _MARGIN:
                raise IllPosedError(
                    f"in {quote(self.box.text)}: the solution would not be integrable at {axis.variable} = "
                    f"{axis.ends[axis.start]}",
                    "make the forcing vanish faster there",
                )
            if axis.order > 0 and power < _MARGIN - axis.order:
                cause, remedy = _too_singular(axis, power)
                raise IllPosedError(f"in {quote(self.box.text)}: {cause}", remedy)
            for condition, face in zip(axis.conditions, self.faces[j], strict=True):
                ends = [(k, far) for k in range(len(self.axes)) for far in (False, True) if k != j]
                powers = [power for k, far in ends for power in self.exponents(face, k, far=far)]
                if condition.fixed_end is not None and min(powers, default=0.0) < -_MARGIN:
                    raise IllPosedError(f"the data of {quote(condition.text)} is infinite at an end")


def _too_singular(axis: BoxAxis, power: float) -> tuple[str, str]:
    place = f"{axis.variable} = {axis.ends[axis.start]}"
    if started := _started(axis):
        return (
            f"{started[0].text} of a state that is not zero at {place} is infinite there, and no term of the "
            "forcing balances it",
            "use caputo(...) with such data, or make the data zero",
        )
    return (
        f"the forcing grows like a power {power:.3g} at {place}, so the solution cannot meet its condition "
        "there",
        f"the power must be above {-axis.order:g}",
    )


def _start_value(axis: BoxAxis) -> sympy.Expr | None:
    return next((c.data for c in axis.conditions if c.fixed_end == 0), None)


def _started(axis: BoxAxis) -> list[AxisDerivative]:
    """Return the derivatives that see a value other than zero at the lower end."""
    return [d for d in axis.derivatives if d.kind == "rl" and _start_value(axis) != 0]


def check_start_values(box: SeparableEquation) -> None:
    """Raise UnsupportedError if a Riemann-Liouville derivative meets a condition on the slope."""
    for axis in box.axes:
        sloped = [c for c in axis.conditions if 0 in c.ends and c.fixed_end != 0]
        singular = [d for d in axis.derivatives if d.is_riemann_liouville]
        if sloped and singular:
            raise UnsupportedError(
                f"{singular[0].text} takes the value at the lower end, not {quote(sloped[0].text)}",
                "caputo(...) takes either",
            )


def _less_start_values(forcing: sympy.Expr, box: SeparableEquation) -> sympy.Expr:
    """Subtract the derivatives of the values at the lower ends, which the forcing has to cancel."""
    moved = [
        d.coefficient
        * _start_value(axis)
        * _of_power(axis, sympy.S.Zero, sympy.nsimplify(d.order, rational=True))
        for axis in box.axes
        for d in _started(axis)
    ]
    if not moved:
        return forcing
    variables = [axis.variable for axis in box.axes]
    like: dict[sympy.Expr, list[complex]] = defaultdict(list)
    for term in sympy.Add.make_args(sympy.expand_mul(forcing - sympy.Add(*moved))):
        constant, rest = term.as_independent(*variables, as_Add=False)
        like[rewrite(rest, sympy.Pow, _with_round_exponent)].append(number(constant))
    kept = {rest: sum(c) for rest, c in like.items() if abs(sum(c)) > _CANCELLED * sum(map(abs, c))}
    return sympy.Add(*(rest * constant for rest, constant in kept.items()))


def _with_round_exponent(power: sympy.Pow) -> sympy.Expr:
    return (
        power.base ** sympy.Float(f"{float(power.exp):.14g}")
        if power.exp.is_Number and not power.exp.is_Integer
        else power
    )


def _of_power(axis: BoxAxis, power: sympy.Expr, order: sympy.Expr) -> sympy.Expr:
    """Return the Riemann-Liouville derivative of ``(x - lower)**power``."""
    ratio = sympy.gamma(power + 1) / sympy.gamma(power + 1 - order)
    return ratio * (axis.variable - axis.ends[0]) ** (power - order)


def _carried_out(expr: sympy.Expr, box: SeparableEquation) -> sympy.Expr:
    axes = {axis.variable: axis for axis in box.axes}
    return rewrite(expr, Fractional, lambda node: _of_powers(node, axes[node.variable]))


def _of_powers(node: Fractional, axis: BoxAxis) -> sympy.Expr:
    distance = sympy.Dummy(positive=True)
    total = sympy.S.Zero
    for term in sympy.Add.make_args(node.expr.xreplace({axis.variable: axis.ends[0] + distance}).expand()):
        constant, power = term.as_coeff_exponent(distance)
        least = sympy.ceiling(node.order) - 1
        if node.kind == "caputo" and power.is_Integer and 0 <= power <= least and not constant.has(distance):
            continue
        if constant.has(distance) or not power.is_number or power <= (least if node.kind == "caputo" else -1):
            raise UnsupportedError(
                f"{to_text(node)} is the derivative of known data, which must then be a sum of powers of "
                f"{to_text(axis.variable - axis.ends[0])}",
                "write it out, or give it as a callable",
            )
        total += constant * _of_power(axis, power, node.order)
    return total


def typed_powers(expr: sympy.Expr, axis: BoxAxis) -> Iterator[float]:
    """Yield the powers of the distance from the start of an axis that stand in a formula."""
    for power in expr.atoms(sympy.Pow):
        if (
            power.exp.is_number
            and power.exp.is_real
            and power.base.xreplace({axis.variable: axis.ends[axis.start]}) == 0
        ):
            yield float(power.exp)
