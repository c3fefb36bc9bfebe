"""Application, derivatives, point values, inner products and traces, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import sympy

import opvar
from opvar import Opvar, OpvarError, s, x

V = Opvar(R1=1)
GREEN = Opvar(R1=s * (1 - x), R2=x * (1 - s))
FULL = Opvar(P=2, Q1=s, Q2=x**2, R1=x * s, R2=1 + x)
POINTS = np.linspace(0, 1, 11)
BOTH = pytest.mark.parametrize("engine", [lambda op: op, Opvar.numeric], ids=["exact", "floats"])


def test_formulas_give_formulas():
    f = sympy.Function("f")
    assert V(x**2) == x**3 / 3 and V(1) == x and V("k*x") == sympy.Symbol("k") * x**2 / 2
    assert GREEN("sin(pi*x)") == sympy.sin(sympy.pi * x) / sympy.pi**2
    assert V(f(x)) == sympy.Integral(f(s), (s, 0, x))
    assert V(V(f(x))).diff(x, 2).doit() == f(x)
    assert opvar.block([[V, 1], [V, V]])([x, 1]) == sympy.Matrix([x**2 / 2 + 1, x**2 / 2 + x])
    assert FULL(3, 1) == FULL((3, 1)) == (sympy.Rational(13, 2), x**3 / 2 + 2 * x**2 + 1)


@pytest.mark.parametrize(
    ("function", "integral"),
    [
        (np.cos, np.sin),
        (math.cos, np.sin),
        (lambda x: np.exp(200j * x), lambda x: (np.exp(200j * x) - 1) / 200j),
        (lambda x: 1 if x > 0.5005 else 0, lambda x: np.maximum(x - 0.5005, 0)),
        (lambda x: x**-0.25, lambda x: x**0.75 / 0.75),
        (lambda x: np.sqrt(1 - x), lambda x: (1 - (1 - x) ** 1.5) / 1.5),
        (sympy.Abs(x - 0.3), lambda x: (np.abs(x - 0.3) * (x - 0.3) + 0.09) / 2),
    ],
)
def test_callables_with_jumps_kinks_and_singular_ends(function, integral):
    np.testing.assert_allclose(V.numeric()(function)(POINTS), integral(POINTS), atol=1e-13)


def test_images_are_functions_like_any_other():
    image = GREEN(lambda x: np.sin(np.pi * x))
    assert np.shape(image(0.3)) == () and image(np.zeros((2, 3))).shape == (2, 3)
    np.testing.assert_allclose(GREEN(image)(POINTS), np.sin(np.pi * POINTS) / np.pi**4, atol=1e-16)
    assert image.to_chebyshev().deriv()(0) == pytest.approx(1 / np.pi, rel=1e-12)
    assert pickle.loads(pickle.dumps(V(np.cos)))(0.3) == pytest.approx(np.sin(0.3))
    pair = opvar.block_diag(V, 2 * V)
    np.testing.assert_allclose(pair(pair([np.cos, 1]))(0.5), [1 - np.cos(0.5), 0.5])


def test_application_far_from_the_origin():
    image = Opvar(R1="exp(x - s)", domain=(1000, 1001))(lambda x: x - 1000)
    np.testing.assert_allclose(image(1000 + POINTS), np.expm1(POINTS) - POINTS, atol=1e-12)


@BOTH
def test_leibniz(engine):
    assert engine(GREEN).diff(2).isclose(-1, 1e-14)
    finite, function = FULL(3, x**3)
    assert FULL.diff()(3, x**3) == (finite, function.diff(x))
    assert engine(FULL).diff().isclose(FULL.diff(), 1e-14)


def test_rounding_on_the_diagonal_is_no_multiplier():
    assert Opvar(R1="sin(x - s)").diff(2).isclose(1 - Opvar(R1="sin(x - s)"), 1e-11)


@BOTH
def test_values_at_the_ends(engine):
    assert engine(V).at(1).isclose(Opvar(Q1=1)) and engine(V).at(0.0).Q1.is_zero
    assert engine(FULL).at(0).isclose(Opvar(P=0, Q1=1)) and engine(FULL).at(1).isclose(Opvar(P=1, Q1=s))
    assert engine(GREEN).at(1).Q1.is_zero


@BOTH
def test_values_inside(engine):
    value = engine(GREEN).at(0.25)
    assert float(value(1)) == pytest.approx(3 / 32)
    before, after = value.pieces
    assert before.isclose(Opvar(Q1=3 * s / 4, domain=(0, 0.25)), 1e-14)
    assert after.isclose(Opvar(Q1=(1 - s) / 4, domain=(0.25, 1)), 1e-14)
    assert float((2 * value @ V - value)(1)) == pytest.approx(2 * (1 / 4 - 1 / 64) / 6 - 3 / 32)
    assert engine(Opvar(R1=x * s, R2=x * s)).at(0.5).isclose(Opvar(Q1=s / 2))


def test_value_at_a_symbolic_end():
    L = sympy.Symbol("L")
    assert Opvar(R1=x - s, domain=(0, L)).at("L") == Opvar(Q1=L - s, domain=(0, L))


@BOTH
def test_moving_to_another_interval(engine):
    assert engine(V).on_interval((-1, 1)).isclose(Opvar(R1="1/2", domain=(-1, 1)))
    moved = engine(FULL).on_interval((2, 5))
    assert (moved @ moved).on_interval((0, 1)).isclose(FULL @ FULL, 1e-14)
    assert complex(moved(1, (x - 2) / 3)[0]) == pytest.approx(7 / 3)


@BOTH
def test_trace_and_hilbert_schmidt_norm(engine):
    # The eigenvalues are 1/(k π)².
    assert float(engine(GREEN).trace()) == pytest.approx(1 / 6, rel=1e-15)
    assert float(engine(GREEN).hilbert_schmidt_norm()) == pytest.approx(90**-0.5, rel=1e-15)
    assert float(engine(1j * V).hilbert_schmidt_norm()) == pytest.approx(0.5**0.5, rel=1e-15)
    assert float(engine(Opvar(P=3, Q1=s, Q2=1)).hilbert_schmidt_norm()) == pytest.approx((9 + 4 / 3) ** 0.5)
    assert float(engine(Opvar(P=[[1, 2], [3, 4]])).trace()) == 5
    assert float(opvar.inner(engine(V), GREEN)) == pytest.approx(1 / 24)
    assert engine(GREEN).is_self_adjoint() and not engine(V).is_self_adjoint()


def test_inner_products():
    assert opvar.inner("1j*x", x, domain=(0, 2)) == -8 * sympy.I / 3
    assert opvar.inner((2, [1, x]), (3, [x, x])) == sympy.Rational(41, 6)
    assert opvar.inner(np.sin, np.sin, domain=(0, np.pi)) == pytest.approx(np.pi / 2, rel=1e-15)
    W = Opvar(R1="exp(1j*x*s)", domain=(-1, 2))
    assert opvar.inner(W(np.cos), np.exp) == pytest.approx(opvar.inner(np.cos, W.H(np.exp)), rel=1e-13)


REFUSED = {
    "multiplier R0 .* u'": lambda: (1 + V).diff(),
    "multiplier R0 .* at a point": lambda: (1e-9 + V).at(1),
    "1.5 is outside": lambda: V.at(1.5),
    "two pieces": lambda: V.at(0.5) + V.at(1),
    "jumps on the diagonal": V.trace,
    "not compact": (1 + V).hilbert_schmidt_norm,
    r"op\(z, u\)": lambda: FULL(x),
    r"given L2\^2": lambda: V([x, x]),
    "in x, not in s": lambda: V(s),
    "NaN": lambda: V(lambda x: np.log(x - 0.5)),
    "cannot integrate": lambda: V(lambda x: 1 / (1 - x)),
    "outside the domain": lambda: V(np.cos)(2),
    "one space": lambda: opvar.inner([x, x], x),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_give_the_reason(message):
    with pytest.raises(OpvarError, match=message):
        REFUSED[message]()
