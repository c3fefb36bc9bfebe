"""Floating-point kernels against exact arithmetic and closed forms."""

import math

import numpy as np
import pytest
import sympy
from scipy import special

import opvar
from opvar import Opvar, OpvarError, s, x
from tests.opvar.quadrature import act, distance, element

DOMAINS = [(0, 1), (1000, 1001), (0, 1e-6)]
V = Opvar(R1=1)


@pytest.fixture
def small_grids(monkeypatch):
    """A refusal on the largest grids takes a second."""
    monkeypatch.setattr("opvar.kernels.triangle.MAX_SIZE", 257)
    monkeypatch.setattr("opvar.kernels.triangle._MOST_TAPERED", 257)


def triangle(domain, side=1):
    points = np.linspace(*domain, 23)
    i, j = np.tril_indices(len(points))
    return (points[i], points[j])[::side]


def relative_error(kernel, function, side=1):
    points = triangle(kernel.domain.floats, side)
    expected = function(*points)
    return np.abs(kernel(*points)[:, 0, 0] - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize("domain", DOMAINS)
def test_products_of_degree_40_against_quadrature(domain):
    rng = np.random.default_rng(0)
    length = domain[1] - domain[0]
    A, B = (
        Opvar.from_chebyshev(
            R0=rng.normal(size=(41, 1)), R1=rng.normal(size=(41, 41)) / length,
            R2=rng.normal(size=(41, 41)) / length, domain=domain,
        )
        for _ in range(2)
    )  # fmt: skip
    # Quadrature runs on [-1, 1], where its own points are not rounded to the spacing of floats near 1000.
    C, A, B = (op.on_interval((-1, 1)) for op in (A @ B, A, B))
    start = element(B.source)
    assert distance(act(C, start, 70), act(A, act(B, start, 30), 70), A.domain) < 1e-12


@pytest.mark.parametrize("domain", DOMAINS)
def test_exact_kernels_of_degree_40_round_without_cancellation(domain):
    a, b = (sympy.Rational(str(end)) for end in domain)
    formula = sympy.legendre(40, sympy.Symbol("y")).subs("y", (2 * x - a - b) / (b - a)) * (s - a) / (b - a)
    op = Opvar(R1=sympy.pi * formula, domain=domain)

    def expected(xs, ss):
        local = ((xs - domain[0]) - (domain[1] - xs)) / float(b - a)
        return np.pi * np.polynomial.Legendre.basis(40)(local) * (ss - domain[0]) / float(b - a)

    assert relative_error(op.R1, expected) < 1e-12
    assert relative_error(op.numeric().R1, expected) < 1e-12


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_chain_of_20_keeps_its_digits_and_its_degree(domain):
    rate = round(1 / (domain[1] - domain[0]))
    E = Opvar(R1=rate * sympy.exp(rate * (x - s)), domain=domain)

    def expected(xs, ss):
        return rate * (rate * (xs - ss)) ** 20 / math.factorial(20) * np.exp(rate * (xs - ss))

    assert relative_error((E**21).R1, expected) < 1e-12
    assert max((E**21).R1.coefficients.shape[:2]) <= 30


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_chain_of_20_against_exact_arithmetic(domain):
    A = Opvar(P=1, Q1=s, Q2=1 - x, R0=1, R1="x - 2*s", R2="1/2").on_interval(domain)
    floats = A.numeric() ** 21
    assert floats.isclose(A**21, 1e-12)
    assert max(floats.R1.coefficients.shape[:2]) <= 35  # The exact product has degree 41.


def test_trimming_finds_the_true_degree():
    assert (Opvar(R0="exp(x)") @ Opvar(R0="exp(-x)")).R0.coefficients.shape == (1, 1, 1, 1)
    assert Opvar(R1=lambda x, s: x**3 * s).R1.coefficients.shape == (4, 2, 1, 1)
    E = Opvar(R1="exp(x*s)")
    assert ((E + V) - E).R1.coefficients.shape == (1, 1, 1, 1)


def test_small_entries_keep_their_own_digits():
    A = Opvar(R1=[[1, 0], [0, lambda x, s: 1e-30 * np.exp(x - s)]])
    assert relative_error((A @ A)[1, 1].R1, lambda x, s: 1e-60 * (x - s) * np.exp(x - s)) < 1e-14


def test_high_exact_degree_is_evaluated_to_relative_accuracy():
    assert (V**21).R1(0.5, 0.25)[0, 0] == pytest.approx(0.25**20 / math.factorial(20), rel=1e-14, abs=0)
    steep = Opvar(R1=(1 - x + s) ** 18)
    for op in (steep, steep.numeric()):
        assert relative_error(op.R1, lambda x, s: (1 - x + s) ** 18) < 1e-12


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("abs(x - s)", lambda x, s: abs(x - s)),
        ("min(x, s) - x*s", lambda x, s: np.minimum(x, s) - x * s),
        ("exp(-abs(x - s))", lambda x, s: np.exp(-abs(x - s))),
        ("1/(1 + abs(x - s))", lambda x, s: 1 / (1 + abs(x - s))),
        ("exp(-20*abs(x - s))", lambda x, s: np.exp(-20 * abs(x - s))),
        ("sqrt(1 + abs(x - s))", lambda x, s: np.sqrt(1 + abs(x - s))),
    ],
)
def test_kernels_that_are_smooth_only_on_their_own_triangles(formula, function):
    op = Opvar(R1=formula, R2=formula)
    assert relative_error(op.R1, function) < 1e-12 and relative_error(op.R2, function, -1) < 1e-12


@pytest.mark.parametrize(
    "function", [np.minimum, lambda x, s: np.exp(-abs(x - s)), lambda x, s: 1 / (1 + x - s)]
)
def test_callables_that_are_smooth_only_on_their_own_triangle(function):
    assert relative_error(Opvar(R1=function).R1, function) < 1e-12


def test_switches_on_the_diagonal_stay_exact():
    formula = "where(s < x, 1, x) + abs(x - s) + max(x, s)"
    assert Opvar(R1=formula, R2=formula) == Opvar(R1=1 + 2 * x - s, R2=2 * s)


def test_a_removable_singularity_on_the_diagonal():
    assert relative_error(Opvar(R1="sin(x - s)/(x - s)").R1, lambda x, s: np.sinc((x - s) / np.pi)) < 1e-14


def test_growth_across_the_diagonal_does_not_compound():
    K = Opvar(R1="12*exp(-12*(x - s))")
    assert relative_error((K**4).R1, lambda x, s: 12**4 * (x - s) ** 3 / 6 * np.exp(-12 * (x - s))) < 1e-11


@pytest.mark.parametrize(
    "blocks",
    [
        {"R1": "sqrt(x - s)"}, {"R1": "1/(x - s)"}, {"R0": "abs(x - 0.3)"}, {"Q1": "where(s < 0.001, 1, 0)"},
        {"R0": "1/x"}, {"Q2": lambda x: np.exp(-1e7 * (x - 0.3) ** 2)},
    ],
)  # fmt: skip
def test_what_cannot_be_resolved_is_refused(blocks, small_grids):
    with pytest.raises(OpvarError, match=f"{next(iter(blocks))}: cannot resolve"):
        Opvar(**blocks)


def hat(points):
    return np.interp(points, [0, 0.7997, 0.8, 0.8003, 1], [1, 1, 5e4, 1, 1])


@pytest.mark.parametrize(
    "blocks",
    [
        {"R0": "where(0.8 < x < 0.8003, 10, 1)"},
        {"Q1": "1 + 2^(-((s - 0.8)/5e-8)^2)"},
        {"R0": lambda x: np.array([[1 + 0 * x, hat(x)]])},
        {"R1": "where(0.8 < x < 0.805 and 0.3 < s < 0.305, 201, 1)"},
        {"R2": lambda x, s: x + (np.hypot(x - 0.3, s - 0.8) < 1.6e-3)},
    ],
)
def test_a_narrow_feature_is_refused_and_not_missed(blocks, small_grids):
    with pytest.raises(OpvarError, match="cannot resolve"):
        Opvar(**blocks)


@pytest.mark.parametrize("kind", [str, callable])
def test_a_bump_between_the_first_samples_is_resolved(kind):
    def bump(x):
        return 1 + np.exp(-(((x - 0.9993) / 2e-4) ** 2))

    given = "1 + exp(-((x - 0.9993)/2e-4)^2)" if kind is str else bump
    points = np.linspace(0.998, 1, 41)
    np.testing.assert_allclose(Opvar(R0=given).R0(points)[:, 0, 0], bump(points), rtol=1e-11)


def test_a_feature_on_the_unused_triangle_does_not_matter():
    assert Opvar(R1="x + exp(-1e8*((x - 0.2)^2 + (s - 0.7)^2))").isclose(Opvar(R1=x))


@pytest.mark.parametrize(
    ("function", "area"),
    [
        ("1 + exp(-1e8*(x^2 - 0.74*x + 0.1369))/(1e-4*sqrt(pi))", 2),
        ("1 + 1e7*where(0.8 < x < 0.8000001, 1, 0)", 2),
        (hat, 1 + 3e-4 * (5e4 - 1)),
    ],
)
def test_an_argument_keeps_its_narrow_features(function, area):
    floats = V.numeric()
    assert floats(function)(1.0) == pytest.approx(area, rel=1e-8)
    assert floats.at(1)(Opvar(R0=1.0)(function)) == pytest.approx(area, rel=1e-8)
    assert opvar.inner(np.ones_like, function) == pytest.approx(area, rel=1e-8)


def test_exact_operators_keep_narrow_features():
    box = "where(0.8 < x < 0.8003, 10, 0)"
    assert Opvar(R0=box, exact=True) != 0 and V.at(1)(box) == sympy.Rational(3, 1000)
    with pytest.raises(OpvarError, match="singular"):
        (10 - Opvar(R0=box, exact=True)).inverse()


def test_a_narrow_kernel_on_both_triangles_against_nystroms_method():
    a = 0.1
    kernel = f"{a}/({a}^2 + (x - s)^2)/pi"
    u = (1 - Opvar(R1=kernel, R2=kernel, domain=(-1, 1))).inverse()(np.cos)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    matrix = np.eye(300) - weights * a / (a**2 + (nodes[:, None] - nodes) ** 2) / np.pi
    np.testing.assert_allclose(u(nodes), np.linalg.solve(matrix, np.cos(nodes)), rtol=1e-11)


def test_the_inverse_of_a_fredholm_operator_with_all_blocks():
    kernel = [["cos(x*s)", 1], ["1j*s", "exp(x)"]]
    A = Opvar(P=1e-3, Q1=[s, 1], Q2=[1, x], R0=[["2 + x", 1], [0, 3]], R1=kernel, R2=kernel)
    start = element(A.source)
    assert distance(act(A.inverse(), act(A, start)), start, A.domain) < 1e-12


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("(exp(x) - exp(s))/(x - s)", lambda x, s: np.exp(s) * special.exprel(x - s)),
        ("(1 - cos(x))/x^2 + s", lambda x, s: np.sinc(x / (2 * np.pi)) ** 2 / 2 + s),
        ("cos(20*sqrt(x - s))", lambda x, s: np.cos(20 * np.sqrt(x - s))),
    ],
)
def test_smooth_kernels_whose_formulas_are_not(formula, function):
    assert relative_error(Opvar(R1=formula).R1, function) < 1e-12


def test_an_unevaluated_integral_does_not_hide_a_bump(monkeypatch):
    monkeypatch.setattr(sympy, "integrate", lambda *arguments, **options: sympy.nan)
    bump, area = "exp(-1e8*(x - 0.3)^2)", 1e-4 * np.sqrt(np.pi)
    assert V(bump)(1.0) == pytest.approx(area) and opvar.inner(1, bump) == pytest.approx(area)
