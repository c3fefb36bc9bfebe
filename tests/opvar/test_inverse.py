"""Inverses against closed forms and quadrature."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings

import opvar
from opvar import Opvar, OpvarError, s, x
from opvar.strategies import opvars
from tests.opvar.quadrature import act, distance, element

V = Opvar(R1=1)
GREEN = Opvar(R1=s * (1 - x), R2=x * (1 - s))
k = sympy.Symbol("k")

INVERTIBLE = {
    "matrix multiplier": Opvar(
        R0=[["2 + x", "sin(x)"], [-1, "1 + x^2"]],
        R1=[["x*s", 1], [0, "1j"]],
        R2=[[0, "exp(s)"], ["x - s", 2]],
    ),
    "singular P": Opvar(P=0, Q1=s, Q2=1, R0="1 + x", R1=1, R2=x),
    "singular function part": Opvar(P=1, Q1=1, Q2=1, R0=1, R1=-1.0, R2=-1),
    "far from the origin": Opvar(R0=2, R1="exp(x - s)", R2=1, domain=(1000, 1001)),
    "tiny interval": Opvar(R0=1, R1=10**6, R2="-10^12*x", domain=(0, 1e-6)),
    "small multiplier": Opvar(R0="x + 0.1", R1=1),
    "indefinite": 1 - 60 * GREEN,
    "multiplier alone": Opvar(R0=[[1, x], [-x, 1]]),
    "matrix alone": Opvar(P=[[1.0, 2], [3, 4]]),
}


@pytest.mark.parametrize("name", INVERTIBLE)
def test_the_inverse_undoes_the_operator(name):
    op = INVERTIBLE[name]
    inverse = op.inverse()
    assert (op @ inverse).isclose(1, 1e-12) and (inverse @ op).isclose(1, 1e-12)
    op, inverse, start = op.on_interval((0, 1)), inverse.on_interval((0, 1)), element(op.source)
    assert distance(act(inverse, act(op, start, 30), 30), start, op.domain) < 1e-12


@settings(max_examples=4)
@given(opvars((1, 1), max_degree=1, complex=True))
def test_random_positive_operators(A):
    op = 1 + A.H @ A / 10
    assert (op @ op.inverse()).isclose(1, 1e-10)


def test_the_volterra_resolvent():
    assert (1 - V).inverse().isclose(Opvar(R0=1, R1="exp(x - s)"), 1e-14)
    assert ((1 - V) ** -2).isclose(Opvar(R0=1, R1="(2 + x - s)*exp(x - s)"), 1e-14)
    np.testing.assert_allclose((1 - V).inverse()(1)([0.5, 1]), np.exp([0.5, 1]), rtol=1e-14)


def test_kernels_that_are_huge_on_the_unused_triangle():
    xs, ss = (np.linspace(0, 1, 21)[index] for index in np.tril_indices(21))
    np.testing.assert_allclose(
        (1 + 25 * V).inverse().R1(xs, ss)[:, 0, 0], -25 * np.exp(25 * (ss - xs)), atol=1e-10
    )
    expected = -12 * np.sinh(12 * ss) * np.sinh(12 * (1 - xs)) / np.sinh(12)
    np.testing.assert_allclose((1 + 144 * GREEN).inverse().R1(xs, ss)[:, 0, 0], expected, atol=1e-10)


def test_the_units_of_components_do_not_matter():
    op = Opvar(R0=[[1, 0], [0, 1]], R1=[[0, 1], [x, 0]], R2=[[s, 0], [0, 1]])
    up, down = np.diag([1e9, 1]), np.diag([1e-9, 1])
    assert (down @ (up @ op @ down).inverse() @ up).isclose(op.inverse(), 1e-11)


@pytest.mark.parametrize(
    "op",
    [
        Opvar(P=[["k", 1], ["sqrt(2)", "1j"]]),
        Opvar(P=[[0, 1, 0], [0, 0, "k"], [2, 0, "1/k"]]),
        Opvar(R0=[[1, x], [0, 2]]),
        Opvar(P=0, Q1=s, Q2=1, R0=1, R1=k * x * s, R2=k * x * s),
        Opvar(R0=1, R1=1, R2=1, domain=(0, "L")),
        Opvar(R0=1, R1=[[k]]),
        Opvar(R0="1 + x", R1=1, exact=True),
        Opvar(R0=np.eye(2), R1=[[0, 1], [-1, 0]], exact=True),
    ],
    ids=repr,
)
def test_exact_inverses(op):
    inverse = op.inverse()
    assert inverse.exact and op @ inverse == opvar.identity(op.range, domain=op.domain)


def test_closed_forms():
    assert (1 - Opvar(R1=1, exact=True)).inverse().R1.to_sympy() == sympy.Matrix([sympy.exp(x - s)])
    assert (1 + V @ V).inverse(exact=True) == Opvar(R0=1, R1="-sin(x - s)", exact=True)
    assert (
        (1 + GREEN)
        .inverse(exact=True)
        .isclose(Opvar(R0=1, R1="-sinh(s)*sinh(1 - x)/sinh(1)", R2="-sinh(x)*sinh(1 - s)/sinh(1)"), 1e-13)
    )


def test_an_ill_conditioned_inverse_warns_and_is_as_good_as_it_says():
    with pytest.warns(opvar.PrecisionWarning, match="ill-conditioned"):
        inverse = (1 - 9.8696 * GREEN).inverse()
    assert inverse("sin(pi*x)")(0.5) == pytest.approx(1 / (1 - 9.8696 / np.pi**2), rel=1e-6)


@pytest.mark.parametrize(
    ("op", "reason"),
    [
        (V, "compact"),
        (Opvar(R0=[[1, 1]]), "square"),
        (Opvar(R0=x), "singular at x = 0"),
        (Opvar(R0="(x - 0.3)^2", R1=1), "singular at x = 0.3"),
        (Opvar(R0="x - 1/3", exact=True), "singular at x = 0.33"),
        (Opvar(R0=[[1, x], [1, x]]), "singular for every x"),
        (Opvar(R0=[[1.0, 0], [0, 0]], R1=np.eye(2)), "singular for every x"),
        (Opvar(P=[[1, 2], [2, 4]]), "P is singular"),
        (Opvar(P=[[0.1, 0.2], [0.3, 0.6]]), "singular"),
        (1 - Opvar(R1=1, R2=1), "singular"),
        (1 - Opvar(R1=1.0, R2=1), "singular"),
        (1 - sympy.pi**2 * GREEN, "singular"),
        (1 - 9 * np.pi**2 * GREEN, "singular"),
        (Opvar(R0=1, R1=k * (x + s)), "no closed form.*subs"),
    ],
)
def test_refusals_give_the_reason(op, reason):
    with pytest.raises(OpvarError, match=reason):
        op.inverse()


def test_a_steep_multiplier_with_kernels_on_both_triangles():
    A = Opvar(
        P=2,
        Q1=["s", 1],
        Q2=[1, "1j*x"],
        R0=[["2 + tanh(4*x)", 0], ["x", 1]],
        R1=[["x - s", 1], [0, "s"]],
        R2=[[0, "x"], [1, 1]],
        domain=(-1, 1),
    )
    inverse = A.inverse()
    z, u = inverse(*A(1, [np.cos, np.exp]))
    np.testing.assert_allclose([z, *u(0.1)], [1, np.cos(0.1), np.exp(0.1)], rtol=1e-11)
