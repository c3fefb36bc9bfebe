"""Ball arithmetic on formulas, against SymPy's own evaluation to 40 digits."""

import pytest
import sympy
from flint import acb, arb, ctx, fmpq

from opvar.expressions import parse_expression, x
from opvar.expressions.callables import Call
from opvar.expressions.enclosure import EnclosureError, enclose, enclosing_polynomial
from opvar.expressions.functions import NUMPY_FORMS

PAIRED = (sympy.besselj, sympy.bessely, sympy.besseli, sympy.besselk, sympy.atan2, sympy.Min, sympy.Max)
FORMULAS = [
    *(f(sympy.Rational(1, 3), x) if f in PAIRED else f(x) for f in NUMPY_FORMS if f is not sympy.Mod),
    *map(parse_expression, ["mod(x, 0.4)", "x^(1/3) + 2^x - x^-2", "where(x < 0.3 or not x < 1, pi, x)"]),
]


def precise(expr, point):
    with ctx.workprec(140):
        return acb(*(arb(str(part)) for part in sympy.N(expr.subs(x, point), 40).as_real_imag()))


@pytest.mark.parametrize("expr", FORMULAS, ids=str)
def test_every_function_is_enclosed_and_tightly_at_a_point(expr):
    for tenths in (3, -7, 15):
        wide = acb(enclose(expr, {x: arb(fmpq(tenths, 10), 0.11)}))
        for point in (tenths - 1, tenths + 1):
            assert not wide.is_finite() or wide.overlaps(precise(expr, sympy.Rational(point, 10)))
        tight = acb(enclose(expr, {x: fmpq(8 * tenths + 1, 80)}))
        assert tight.overlaps(precise(expr, sympy.Rational(8 * tenths + 1, 80)))
        assert tight.rad() < 1e-12


@pytest.mark.parametrize(
    ("text", "degree", "most"),
    [
        ("exp(x)", 14, 1e-13),
        ("1/(1 + 25*x^2)", 60, 1e-8),
        ("log(1 + x)*abs(x + 2) + besselj(0, x)", 24, 1e-11),
        ("abs(x - 1/3)", 20, 0.05),
        ("sqrt(x)", 20, 0.05),
        ("where(x < 0.4, 1, 2)", 4, 1),
        ("exp(-1e8*(x - 0.37)^2)", 8, 2),
    ],
)
def test_a_polynomial_is_within_its_remainder(text, degree, most):
    expr = parse_expression(text)
    polynomial, remainder = enclosing_polynomial(expr, x, fmpq(0), fmpq(1), degree)
    assert remainder < fmpq(*float(most).as_integer_ratio())
    for k in (0, 11, 33, 37, 40, 78, 100):
        with ctx.workprec(140):
            assert abs(precise(expr, sympy.Rational(k, 100)) - polynomial(fmpq(k, 100))) <= remainder


@pytest.mark.parametrize("expr", [Call.of(abs, "k", [x]), 1 / (x - sympy.Rational(1, 3)), sympy.I * x])
def test_what_cannot_be_bounded_is_refused(expr):
    with pytest.raises(EnclosureError):
        enclosing_polynomial(expr, x, fmpq(0), fmpq(1), 5)
