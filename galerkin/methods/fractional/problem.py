"""The equation with its data made ready: separated, checked, and free of fractional derivatives."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import attrs
import sympy

from galerkin.methods.fractional.separation import Factor, Product, separate
from galerkin.spacetime.box import Axis, Box, Derivative, number
from galerkin.spacetime.data import Points, can_be_singular, exponent_at_end
from opvar.expressions import to_text
from opvar.expressions.tokens import quote
from pde.errors import IllPosedError, UnsupportedError
from pde.terms import Fractional, rewrite

_CANCELLED = 1e-13
_MARGIN = 2e-3


@attrs.frozen(eq=False, slots=False)
class Problem:
    """`faces[j][k]` is the data of condition k of axis j.

    A Riemann-Liouville derivative here acts on u minus its value at the lower end; the forcing has the rest.
    """

    box: Box
    forcing: tuple[Product, ...]
    faces: tuple[tuple[tuple[Product, ...], ...], ...]

    @classmethod
    def of(cls, box: Box) -> "Problem":
        forcing = _less_start_values(_carried_out(box.forcing, box), box)
        faces = tuple(
            tuple(separate(_carried_out(c.data, box), box.axes, j) for c in axis.conditions)
            for j, axis in enumerate(box.axes)
        )
        problem = cls(box, separate(forcing, box.axes), faces)
        problem._check_bounded()
        return problem

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.box.axes

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The different factors of all data that are not constant."""
        products = [*self.forcing, *(product for axis in self.faces for face in axis for product in face)]
        return tuple(dict.fromkeys(f for product in products for f in product.factors if f.expr != 1))

    def across(self, factor: Factor, j: int) -> list[Points]:
        """Return a few points in each of the factor's other variables."""
        count = (1, 23, 7, 3, 2)[len(factor.axes) - 1] if len(factor.axes) <= 5 else 1
        return [Points.spread(self.axes[k], count) for k in factor.axes if k != j]

    def exponents(self, products: tuple[Product, ...], j: int, *, far: bool = False) -> Iterator[float]:
        """Yield the power at an end of axis j of each factor that may be singular there."""
        for factor in dict.fromkeys(f for product in products for f in product.factors):
            if can_be_singular(factor.expr, self.axes[j].variable):
                yield exponent_at_end(factor.expr, self.axes[j], self.across(factor, j), far=far)

    def _check_bounded(self) -> None:
        for j, axis in enumerate(self.axes):
            power = min(self.exponents(self.forcing, j), default=0.0)
            if power < _MARGIN - axis.order:
                raise IllPosedError(f"in {quote(self.box.text)}: {_too_singular(axis, power)}")
            for condition, face in zip(axis.conditions, self.faces[j], strict=True):
                ends = [(k, far) for k in range(len(self.axes)) for far in (False, True) if k != j]
                powers = [power for k, far in ends for power in self.exponents(face, k, far=far)]
                if condition.fixed_end is not None and min(powers, default=0.0) < -_MARGIN:
                    raise IllPosedError(f"the data of {quote(condition.text)} is infinite at an end")


def _too_singular(axis: Axis, power: float) -> str:
    place = f"{axis.variable} = {axis.ends[axis.start]}"
    if started := _started(axis):
        return (
            f"{started[0].text} of a state that is not zero at {place} is infinite there, and no term of the "
            "forcing balances it. Use caputo(...) with such data, or make the data zero"
        )
    return (
        f"the forcing grows like a power {power:.3g} at {place}, so the solution cannot meet its condition "
        f"there. The power must be above {-axis.order:g}"
    )


def _start_value(axis: Axis) -> sympy.Expr | None:
    return next((c.data for c in axis.conditions if c.fixed_end == 0), None)


def _started(axis: Axis) -> list[Derivative]:
    """Return the derivatives that see a value other than zero at the lower end."""
    return [d for d in axis.derivatives if d.kind == "rl" and _start_value(axis) != 0]


def check_start_values(box: Box) -> None:
    """Raise UnsupportedError if a Riemann-Liouville derivative meets a condition on the slope."""
    for axis in box.axes:
        sloped = [c for c in axis.conditions if 0 in c.ends and c.fixed_end != 0]
        singular = [d for d in axis.derivatives if d.kind.startswith("rl")]
        if sloped and singular:
            raise UnsupportedError(
                f"{singular[0].text} takes the value at the lower end, not {quote(sloped[0].text)}; "
                "caputo(...) takes either"
            )


def _less_start_values(forcing: sympy.Expr, box: Box) -> sympy.Expr:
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


def _of_power(axis: Axis, power: sympy.Expr, order: sympy.Expr) -> sympy.Expr:
    """Return the Riemann-Liouville derivative of ``(x - lower)**power``."""
    ratio = sympy.gamma(power + 1) / sympy.gamma(power + 1 - order)
    return ratio * (axis.variable - axis.ends[0]) ** (power - order)


def _carried_out(expr: sympy.Expr, box: Box) -> sympy.Expr:
    axes = {axis.variable: axis for axis in box.axes}
    return rewrite(expr, Fractional, lambda node: _of_powers(node, axes[node.variable]))


def _of_powers(node: Fractional, axis: Axis) -> sympy.Expr:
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
                f"{to_text(axis.variable - axis.ends[0])}; write it out, or give it as a callable"
            )
        total += constant * _of_power(axis, power, node.order)
    return total
