"""Building operators, their arithmetic, and what is refused."""

# ruff: noqa: SIM300 (operators have capital names, but are no constants to be put on the right)

import math
import pickle
from fractions import Fraction

import attrs
import numpy as np
import pytest
import scipy.sparse
import sympy
from numpy.polynomial import Chebyshev

import opvar
from opvar import Opvar, OpvarError, s, x

V = Opvar(R1=1)
G = Opvar(R0=[[1, x], [0, 2]], R1=[["x - s", 0], [0, 1]])
FULL = Opvar(P=[[1, 2]], Q1="s", Q2=[["x", "1j"]], R0="x", R1="x*s", R2=3)
k, L = sympy.symbols("k L")


def test_powers_of_the_volterra_operator():
    assert V @ V == Opvar(R1=x - s)
    assert V**5 == Opvar(R1=(x - s) ** 4 / 24)
    assert V**0 == opvar.identity()
    assert (V @ V).R1.to_sympy() == sympy.Matrix([[x - s]])
    assert V @ V.H == Opvar(R1=s, R2=x)


def test_kernels_broadcast():
    assert G.R1(np.zeros((4, 1)) + 0.5, np.linspace(0, 0.5, 3)).shape == (4, 3, 2, 2)
    np.testing.assert_allclose(G.R1(0.5, 0.2), [[0.3, 0], [0, 1]], atol=1e-16)
    np.testing.assert_allclose(FULL.Q1(0.25), [[0.25]])
    np.testing.assert_array_equal(np.asarray(FULL.P), [[1, 2]])
    assert V.Q1(np.zeros(3)).shape == (3, 0, 1)


@pytest.mark.parametrize(
    "kernel",
    [
        "x - s/2", "x − 0.5*s", sympy.Symbol("x", real=True) - sympy.Symbol("s", positive=True) / 2,
        sympy.Matrix([x - s / 2]), [[x - s / 2]], np.array([[x - s / 2]]), sympy.Poly(x - s / 2),
    ],
)  # fmt: skip
def test_exact_ways_to_give_a_kernel(kernel):
    op = Opvar(R1=kernel)
    assert op.exact and op.R1.to_sympy() == sympy.Matrix([x - s / 2])


@pytest.mark.parametrize(
    "kernel",
    [
        [["exp(x*s)", 1], [0, "x"]],
        [[lambda x, s: math.exp(x * s), lambda x, s: 1], [0.0, x]],
        lambda x, s: [[np.exp(x * s), 1], [0, x]],
        lambda x, s: np.array([[math.exp(x * s), 1], [0, x]]),
        lambda x, s: np.array([[np.exp(x * s), 1 + 0 * x], [0 * x, x]]),
        lambda x, s: np.stack([np.stack([np.exp(x * s), 1 + 0 * x], -1), np.stack([0 * x, x], -1)], -2),
    ],
)
def test_floating_ways_to_give_a_kernel(kernel):
    op = Opvar(R2=kernel)
    assert not op.exact
    np.testing.assert_allclose(op.R2(0.3, 0.8), [[np.exp(0.24), 1], [0, 0.3]], atol=1e-14)


def test_the_engine_follows_the_input():
    assert Opvar(R0=Fraction(1, 3)).exact and Opvar(R0=np.eye(2, dtype=int)).exact and (np.int64(2) * V).exact
    assert not any(op.exact for op in (Opvar(R0=0.5), 0.5 * V, V + V.numeric(), Opvar(R0=1, exact=False)))
    assert Opvar(R0=0.1, exact=True) == Opvar(R0="1/10")
    assert 0.5 * Opvar(R1="k") == Opvar(R1=k / 2)


def test_sizes():
    assert (FULL.range, FULL.source, FULL.shape) == ((1, 1), (2, 1), (2, 3))
    assert Opvar(R0=0, R1=np.eye(3)).shape == (3, 3)
    assert (Opvar(Q1=[1, s]).range, Opvar(Q1=[1, s]).source) == ((1, 0), (0, 2))
    assert Opvar(R1=1, range=(2, 1), source=(0, 1)).Q1.shape == (2, 1)
    assert opvar.zero((2, 1), 0) @ opvar.zero(0, 3) == opvar.zero((2, 1), 3)


def test_both_conventions():
    op = Opvar.from_volterra_fredholm(x, x - s, x * s, domain=(-1, 1))
    assert op == Opvar(R0=x, R1=x - s + x * s, R2=x * s, domain=(-1, 1))
    assert [kernel.to_sympy()[0] for kernel in op.volterra_fredholm()] == [x, x - s, x * s]
    assert Opvar.from_volterra_fredholm(*op.volterra_fredholm()) == op
    assert Opvar.from_volterra_fredholm(0, 0, "min(x, s)") == V @ V.H
    assert Opvar.from_volterra_fredholm(0, 0, np.minimum).isclose(V @ V.H, 1e-13)


def test_block_puts_the_finite_parts_first():
    joined = opvar.block([[V, 0], [Opvar(Q1=s), Opvar(P=7)]])
    assert joined == Opvar(P=7, Q1=s, R1=1)
    assert opvar.block_diag(FULL, FULL)[[1, 3], [2, 3, 5]] == FULL
    assert opvar.block([[V, 2], [None, V]]) == Opvar(R0=[[0, 2], [0, 0]], R1=[[1, 0], [0, 1]])
    assert not opvar.block([[V, V.numeric()]]).exact


def test_slices():
    assert G[0, 1] == Opvar(R0=x) and G[-1, -1] == 2 + V
    assert G[0] == Opvar(R0=[[1, x]], R1=[[x - s, 0]])
    assert FULL[:1, :2] == Opvar(P=[[1, 2]]) and FULL[1:, 2:] == Opvar(R0=x, R1=x * s, R2=3)
    assert G[::-1, ::-1].numeric()[0, 0].isclose(2 + V)


def test_numpy_and_sympy_on_either_side():
    M = np.array([[1, 2], [3, 4]])
    assert np.float64(2) * V == V * np.float32(2) == 2.0 * V and np.array(2) * V == 2 * V
    assert k * V == V * k == Opvar(R1=k)
    for matrix in (M, sympy.Matrix(M), M.tolist(), scipy.sparse.csr_array(M)):
        assert matrix @ G == Opvar(R0=M) @ G and G @ matrix == G @ Opvar(R0=M)
    assert M * V == V * M == Opvar(R1=M)
    assert np.array([1, 1]) @ G == G[0] + G[1]
    assert np.eye(2, dtype=int) - G == 1 - G and sum([V, V]) == 2 * V
    assert np.diag([2, 3]) @ FULL == opvar.block([[2 * FULL[0]], [3 * FULL[1]]])


def test_numpy_chebyshev_series():
    series = Chebyshev([0.1, 0.2, 0.3], domain=(1, 3))
    op = Opvar(R0=series, Q1=series, domain=(1, 3))
    assert op.R0.to_chebyshev() == series == op.Q1.to_chebyshev()
    assert Opvar(R0=series, domain=(1, 2)).R0(1.7)[0, 0] == pytest.approx(series(1.7), abs=1e-15)
    assert Opvar.from_chebyshev(R1=G.R1.coefficients, R0=G.R0.coefficients) == G.numeric()
    assert Opvar(R0=x**2).R0.to_chebyshev()(0.3) == pytest.approx(0.09)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("sqrt(2)*sqrt(3)*x", "sqrt(6)*x"), ("1/(1 + sqrt(2))", "sqrt(2) - 1"), ("sin(k)^2 + cos(k)^2", 1),
        ("1/(1 + 1j)", "(1 - 1j)/2"), ("(k^2 - 1)/(k - 1)", "k + 1"), ("exp(1)*exp(k)", "exp(k + 1)"),
        (sympy.Symbol("k", positive=True), "k"),
    ],
)  # fmt: skip
def test_equality_knows_its_constants(first, second):
    A, B = Opvar(R1=first), Opvar(R1=second)
    assert A == B and hash(A) == hash(B) and A @ A == B @ B
    assert A != B + V / 10**40


def test_symbolic_parameters_and_ends():
    A = Opvar(R1=1 / (1 + k), domain=(0, L))
    assert (A.H @ A).R1.to_sympy()[0].equals((L - x) / (1 + k) ** 2)
    assert A.subs({"k": 1, L: 2}) == Opvar(R1="1/2", domain=(0, 2))
    assert A.subs({"k": 0.5}).exact and not A.subs({"k": 0.5, "L": 1}).exact
    short = Opvar(R2=1, domain=(0, 1 / L))
    assert short @ short.H == Opvar(R1=1 / L - x, R2=1 / L - s, domain=(0, 1 / L))


def test_closed_forms():
    E = Opvar(R1="exp(k*(x - s))")
    assert E @ E == Opvar(R1=(x - s) * sympy.exp(k * (x - s)))
    assert Opvar(R1="exp(x - s)", exact=True) @ V == Opvar(R1="exp(x - s) - 1", exact=True)
    assert Opvar(R1="exp(1j*x)", exact=True).H == Opvar(R2="exp(-1j*s)", exact=True)
    assert (E @ E.H).subs({"k": 2}).isclose(E.subs({"k": 2.0}) @ E.subs({"k": 2.0}).H, 1e-13)


def test_closed_forms_with_roots_and_logarithms():
    half = Opvar(R1="1/sqrt(pi*(x - s))", exact=True)
    assert half @ half == V and half(x) == 4 * x ** sympy.Rational(3, 2) / (3 * sympy.sqrt(sympy.pi))
    assert Opvar(R1="1/(1 + x - s)", exact=True) @ V == Opvar(R1="log(1 + x - s)", exact=True)


def test_a_number_is_a_multiple_of_the_identity():
    assert V - V == 0 and (2 + V) - V == 2 and V != 0 and FULL != 1


def test_isclose_looks_only_at_the_used_triangle():
    assert Opvar(R1=lambda x, s: np.exp(-abs(x - s))).isclose(Opvar(R1="exp(s - x)"), 1e-12)
    assert not V.isclose(V * (1 + 1e-8)) and V.isclose(V * (1 + 1e-8), rtol=1e-7)
    assert not (1e-20 * V).isclose(2e-20 * V) and (1e-20 * V).isclose(0, atol=1e-15)
    assert not V.isclose(G) and V != G and V != Opvar(R1=1, domain=(0, 2))


@pytest.mark.parametrize("op", [FULL, FULL.numeric(), Opvar(R1="exp(k*x)"), Opvar(R0="pi/k", domain=(0, L))])
def test_frozen_and_picklable(op):
    assert pickle.loads(pickle.dumps(op)) == op
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        op.R1 = op.R2


def test_arrays_are_not_shared():
    matrix = np.eye(2)
    op = Opvar(R0=matrix)
    matrix[0, 0] = 5
    assert op.isclose(1)
    with pytest.raises(ValueError, match="read-only"):
        op.R0.coefficients[0] = 0


BAD_INPUT = {
    "R1 has shape .* R0 of shape": lambda: Opvar(R0=1, R1=np.eye(2)),
    "R0: the rows differ": lambda: Opvar(R0=[[1, 2], [3]]),
    "R0: expected a matrix": lambda: Opvar(R0=[1, 2]),
    "R1: .*NaN": lambda: Opvar(R1=float("nan")),
    "R2: NaN": lambda: Opvar(R2=np.array([[np.inf]])),
    "R0: .*NaN or infinite": lambda: Opvar(R0=lambda x: np.sqrt(x - 0.5)),
    "R0: .*function of x alone": lambda: Opvar(R0=s),
    "Q1: .*function of s alone": lambda: Opvar(Q1=x),
    "P: .*constant": lambda: Opvar(P=x),
    "R1: .*2 arguments": lambda: Opvar(R1=lambda x: x),
    "R0: expected a number": lambda: Opvar(R0={}),
    "R0: .*limit": lambda: Opvar(R0=x**100000),
    "exact=True needs formulas": lambda: Opvar(R0=np.cos, exact=True),
    "a < b": lambda: Opvar(R1=1, domain=(1, 0)),
    "domain.*not finite": lambda: Opvar(R1=1, domain=(0, np.inf)),
    "pair": lambda: Opvar(R1=1, domain=1),
    "different intervals": lambda: V + Opvar(R1=1, domain=(0, 2)),
    "different shapes": lambda: V + G,
    "cannot compose": lambda: V @ G,
    "compose operators with @": lambda: V * V,
    "with @": lambda: np.eye(2) * G,
    "Opvar\\(R0": lambda: x * V,
    "by zero": lambda: V / 0,
    "whole number": lambda: V**0.5,
    "square": lambda: FULL**2,
    "does not fit": lambda: np.eye(3) @ G,
    "index 2": lambda: G[2, 0],
    "may not mix": lambda: np.ones((2, 2)) @ FULL,
    "row 0 do not match": lambda: opvar.block([[V, G]]),
    "column 1 has no operator": lambda: opvar.block([[V, 0]]),
    "value for k": lambda: Opvar(R1="k").numeric(),
    "divide by zero": lambda: Opvar(R1="1/k").subs({"k": 0}),
    "may not depend on x": lambda: Opvar(R1="k").subs({"k": x}),
    "took k to be real": lambda: (Opvar(R1="k").H @ V).subs({"k": 1j}),
    "outside the domain": lambda: V.R1(1.5, 0),
    "kernel\\(x, s\\)": lambda: G.R1(0.5),
    "too large": lambda: (1e200 * V) @ (1e200 * V),
    "no closed form": lambda: Opvar(R1="sin(sin(s))", exact=True) @ V,
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_its_cause(message):
    with pytest.raises(OpvarError, match=message):
        BAD_INPUT[message]()
