"""Functions on a box or on its faces, each as an operator on the fundamental state plus a known formula."""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.errors import OpvarError
from opvar.expressions import t, to_text
from opvar.rules import NAME_BY_PARTS
from opvar.scalars import to_exact
from opvar.tensors.boxes import dummy
from opvar.tensors.operators import TensorOpvar
from pde.box.rows import Along, Axes, BoxRow, BoxTerm, Ends, primed
from pde.conversion.generic_point import generic_value
from pde.conversion.rows import polynomial_integral
from pde.errors import UnsupportedError
from pde.terms import differentiate

Space = Mapping[Symbol, Ends]

# What is left of terms that cancel in floats, relative to their size.
_ROUNDING = 1e-10
# Irregular shares of an interval, at which a known formula is tested for zero.
_SHARES = np.array([0.0731, 0.2417, 0.4871, 0.7583, 0.9319])


def domain_of(space: Space) -> dict[str, Ends]:
    return {axis.name: ends for axis, ends in space.items()}


@attrs.frozen(eq=False)
class Quantity:
    """``operator(v, w) + known``, a function of `axes`. The operator has one row, and None stands for 0."""

    space: Space
    axes: Axes
    operator: TensorOpvar | None = None
    known: Expr = sympy.S.Zero

    def __add__(self, other: "Quantity") -> "Quantity":
        operators = [each.operator for each in (self, other) if each.operator is not None]
        total = sum(operators[1:], operators[0]) if operators else None
        return self._with(self.axes, total, self.known + other.known)

    def _with(self, axes: Iterable[Symbol], operator: TensorOpvar | None, known: Expr) -> "Quantity":
        kept = operator if operator is not None and operator.entries else None
        return Quantity(self.space, tuple(axes), kept, known)

    def taken(self, along: Along) -> "Quantity":
        """Return the derivative along an axis, at the fixed point if there is one."""
        axis, order, at, _ = along
        operator, known = self.operator, self.known
        for _ in range(order):
            known = differentiate(known, axis)
        if operator is not None and order:
            operator = operator.diff(axis.name, order)
        if at is None:
            return self._with(self.axes, operator, known)
        operator = None if operator is None else operator.at(**{axis.name: at})
        return self._with((a for a in self.axes if a != axis), operator, known.xreplace({axis: at}))

    def times(self, kernel: Expr, axes: Axes, integrals: Iterable[Along] = ()) -> "Quantity":
        """Return the product with a kernel, integrated along some axes, as a function of `axes`."""
        limits = {each.axis: each.limits for each in integrals if each.limits}
        known = kernel * self.known.xreplace({axis: primed(axis) for axis in limits})
        for axis, ends in limits.items():
            known = _integrated(known, primed(axis), ends)
        if self.operator is None:
            return Quantity(self.space, axes, None, known)
        if kernel.is_number and axes == self.axes and not limits:
            return self._with(axes, self.operator * to_exact(kernel), known)
        plain = {axis.name: NAME_BY_PARTS[axis in axes][axis in self.axes] for axis in self.space}
        choices: list[tuple[int, dict[str, str]]] = [(1, plain)]
        for axis, ends in limits.items():
            blocks = _blocks(axis, ends, self.space[axis], axis in axes)
            choices = [(a * b, {**parts, axis.name: name}) for a, parts in choices for name, b in blocks]
        formula = to_exact(kernel).xreplace({primed(axis): dummy(axis.name) for axis in limits})
        factors = [TensorOpvar(a * formula, domain=domain_of(self.space), parts=p) for a, p in choices]
        return self._with(axes, sum(factors[1:], factors[0]) @ self.operator if factors else None, known)

    def vanishes(self, beside: Iterable["Quantity"]) -> bool:
        """Whether it is zero: exactly, or in floats to the rounding of the quantities `beside` it."""
        others = list(beside)
        if self.operator is not None:
            scale = next((each.operator for each in others if each.operator is not None), None)
            if self.operator.exact or scale is None or not (scale + self.operator).isclose(scale, _ROUNDING):
                return False
        points = {t: 1.7 * _SHARES}
        for index, (axis, ends) in enumerate(self.space.items()):
            lower, upper = map(generic_value, ends)
            points[axis] = lower + (upper - lower) * np.roll(_SHARES, index + 1)
        size = max(np.abs(generic_value(each.known, points)).max() for each in (self, *others))
        return bool(np.abs(generic_value(self.known, points)).max() <= _ROUNDING * size)


def _blocks(axis: Symbol, limits: Ends, ends: Ends, stays: bool) -> list[tuple[str, int]]:
    """Return the blocks of an Opvar, with their signs, that integrate between these limits."""
    primitives = {ends[0]: (), axis: ("R1",), ends[1]: ("R1", "R2") if stays else ("Q1",)}
    if inner := [limit for limit in limits if limit not in primitives]:
        raise OpvarError(f"the limit {to_text(inner[0])} lies inside the range of {axis}")
    lower, upper = (primitives[limit] for limit in limits)
    return [
        (name, 1 if name in upper else -1) for name in (*lower, *upper) if (name in lower) != (name in upper)
    ]


def _integrated(expr: Expr, variable: Symbol, limits: Ends) -> Expr:
    if not expr.is_polynomial(variable):
        return sympy.Integral(expr, (variable, *limits))
    return polynomial_integral(expr, variable, *limits)


def value_of(term: BoxTerm, of: Quantity, axes: Axes) -> Quantity:
    """Return a term, without its time derivatives, given what its variable is."""
    for along in sorted(term.along, key=lambda along: along.at is None):
        of = of.taken(along)
    return of.times(term.coefficient, axes, term.along)


def summands(row: BoxRow, values: Mapping[str, Quantity], space: Space) -> list[Quantity]:
    """Return the known part of a row and each of its terms."""
    parts = [Quantity(space, row.axes, None, row.known)]
    for term in row.terms:
        try:
            parts.append(value_of(term, values[term.name], row.axes))
        except OpvarError as error:
            raise UnsupportedError(
                f"in {row}: {term} is no partial integral operator on the box ({error.cause})",
                "a PIE takes smooth coefficients, values on faces, and no derivative above those in the "
                "equations; simulation and spectra do not need it",
            ) from None
    return parts


def total(parts: Iterable[Quantity]) -> Quantity:
    first, *others = parts
    return sum(others, first)
