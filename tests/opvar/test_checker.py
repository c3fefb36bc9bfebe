"""The exact checker, on both sides of thresholds that are known in closed form."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from sympy import I, Rational, pi

from opvar import Opvar, block, block_diag, identity, zero
from opvar.checker.operators import Remainder, finite_rank
from opvar.checker.positivity import check_positive, weakest

V = Opvar(R1=1)
G = Opvar(R1="s*(1 - x)", R2="x*(1 - s)")  # The inverse of -d²/dx² with zero ends.
W = Opvar(R2=1)
X = Opvar(R0="x")
with mpmath.workdps(50):
    BESSEL_ZERO = sympy.Float(mpmath.besseljzero(0, 1), 50)
    CLAMPED_ROOT = sympy.Float(mpmath.findroot(lambda k: mpmath.cos(k) * mpmath.cosh(k) + 1, 1.9), 50)


def near(edge, relative):
    return Rational(str(sympy.N(edge * (1 + Rational(relative)), 45)))


def turned(F):
    """Mix the components by a constant matrix."""
    M = Opvar(R0=[[1, 2], [Rational(1, 3), -1]])
    return M.H @ F @ M


LONG = Opvar(R1=1, domain=(-3, 10**7 - 3))
ROUND = Opvar(R1=1, domain=(0, "pi"))
# Each is positive just while c is below the number beside it.
THRESHOLDS = {
    "Volterra": (lambda c: 1 - c * V.H @ V, pi**2 / 4),
    "long interval": (lambda c: 1 - c * LONG.H @ LONG, pi**2 / 4 / 10**14),
    "heat": (lambda c: G - c * G @ G, pi**2),
    "heat, twice as compact": (lambda c: G @ G @ G - c * G @ G @ G @ G, pi**2),
    "hinged beam": (lambda c: G @ G - c * G @ G @ G @ G, pi**4),
    "cantilever": (lambda c: 1 - c * W @ W @ V @ V, CLAMPED_ROOT**4),
    "mixed orders": (lambda c: turned(block_diag(1 - 2 * V.H @ V, G - c * G @ G)), pi**2),
    "coupled orders": (lambda c: block([[1, c * G], [c * G, G]]), pi),
    "complex": (lambda c: 1 - c * I * (V - W), pi / 2),
    "skew coupling": (lambda c: block([[1, c * V], [c * W, 1]]), pi / 2),
    "a number and a function": (
        lambda c: Opvar(P=1, Q1="s", Q2="x", R0=1) - Opvar(P=c, source=(1, 1), range=(1, 1)),
        Rational(2, 3),
    ),
    # Euler's equation: ∫ (1 + x)² u'² >= c ∫ u² with zero ends.
    "varying multiplier": (
        lambda c: (D := Opvar(R1="-s", R2="1 - s")).H @ Opvar(R0="(1 + x)^2") @ D - c * G @ G,
        Rational(1, 4) + (pi / sympy.log(2)) ** 2,
    ),
    "disc": (lambda c: X - c * V @ X @ W, BESSEL_ZERO**2),
    "disc, reflected": (lambda c: (1 - X) - c * W @ (1 - X) @ V, BESSEL_ZERO**2),
    "ball": (lambda c: X @ X - c * V @ X @ X @ W, pi**2),
    "disc beside a rod": (lambda c: block_diag(X - c * V @ X @ W, 1 - V.H @ V), BESSEL_ZERO**2),
    "disc, compact": (lambda c: W @ (X - c * V @ X @ W) @ V, BESSEL_ZERO**2),
}


@pytest.mark.parametrize("name", THRESHOLDS)
@pytest.mark.parametrize("relative", ["1e-3", "1e-14"])
def test_both_sides_of_a_threshold(name, relative):
    operator, edge = THRESHOLDS[name]
    below, above = (check_positive(operator(near(edge, sign + relative))) for sign in "-+")
    assert below.rigor == "exact", below.reason
    assert not above and above.refuted and above.rigor is None


def test_thirty_digits():
    assert check_positive(G - near(pi**2, "-1e-30") * G @ G)
    assert not check_positive(G - near(pi**2, "1e-30") * G @ G)


@pytest.mark.parametrize("sign", [-1, 1])
def test_constants_are_enclosed(sign):
    factor = 1 + sign * Rational(1, 10**14)
    for F in (
        G - factor * pi**2 * G @ G,
        4 - factor * ROUND.H @ ROUND,
        (G - factor * pi**2 * G @ G) / (4 - pi),
    ):
        assert check_positive(F).rigor == ("enclosed" if sign < 0 else None)


@pytest.mark.parametrize("size", [13, 20, 100])
def test_a_tiny_term_of_lower_order_decides(size):
    tiny = Rational(1, 10**size)
    assert check_positive(G @ G - tiny * G).refuted
    assert not check_positive(G @ G + tiny * I * (V - W))


@pytest.mark.parametrize(
    "F",
    [
        zero((2, 1)),
        I * G,
        V + V.H,
        V,
        Opvar(R1="x*s", R2="x*s"),
        1 - Opvar(R1=1, R2=1),
        1 - 5 * Opvar(R1="(6*x^2 - 6*x + 1)*(6*s^2 - 6*s + 1)", R2="(6*x^2 - 6*x + 1)*(6*s^2 - 6*s + 1)"),
        Opvar(P=[[1, 2], [2, 4]]),
        Opvar(P=1, Q1=1, Q2=1, R0=1),
        Opvar(R0=[[1, 1], [1, 1]]),
        Opvar(R0=[[1, "x"], ["x", "x^2"]]),
        Opvar(R0="x*(1 - x)"),
        Opvar(R0="(3*x - 1)^2") + G,
    ],
)
def test_semidefinite_forms_hold_and_have_no_slack(F):
    assert check_positive(F).rigor == "exact"
    assert not check_positive(F - Rational(1, 10**20))


def test_a_negative_multiplier_between_all_samples_is_not_missed():
    assert check_positive(Opvar(R0="(x - 1/3)^2 - 1/10^30")).refuted


def test_rows_of_very_different_sizes():
    scale = Opvar(R0=[[10**200, 0], [0, Rational(1, 10**200)]])
    for c, holds in ((near(pi, "-1e-9"), True), (near(pi, "1e-9"), False)):
        assert check_positive(scale @ block([[1, c * G], [c * G, G]]) @ scale).holds == holds


def test_finite_rank_is_in_legendre_means():
    P = finite_rank([[1, 2, 0], [2, 0.5, 0], [0, 0, Fraction(1, 3)]], (1, 1), (1, 3))
    kernel = "1/8 + (x - 2)*(s - 2)/12"
    assert P.to_opvar() == Opvar(P=1, Q1=1, Q2=1, R1=kernel, R2=kernel, domain=(1, 3))


@pytest.mark.parametrize("seed", range(4))
def test_split_operators_are_decided_like_their_expansions(seed):
    """The least eigenvalue comes from a Nyström matrix, and the check must agree on both sides of it."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-4, 5, (6, 6)) + 1j * (seed % 2) * rng.integers(-4, 5, (6, 6))
    P = finite_rank(matrix, 2)
    A = Opvar(R0=[[1, "x"], [0, 1]], R1=[["s", 1], [-1, "x"]])
    F = A.H @ P @ A + (P @ A).H @ P * Rational(1, 10)
    whole = (F + F.H).to_opvar()
    points, weights = np.polynomial.legendre.leggauss(40)
    points, roots = (points + 1) / 2, np.sqrt(weights / 2).repeat(2)
    kernel = whole.R1(points[:, None], points).transpose(0, 2, 1, 3).reshape(80, 80)
    least = np.linalg.eigvalsh(roots[:, None] * kernel * roots)[0] / 2
    assert check_positive(F - least * (1 + 1e-9)) and not check_positive(F - least * (1 - 1e-9))


def test_remainders_come_out_of_the_margin():
    slope = Opvar(R1="-s", R2="1 - s")
    F = G - 9 * G @ G
    # 2 δ u² with |δ| <= r fits while 9 + 2 r < π².
    assert check_positive(F, remainders=[Remainder(G, G, [0.43])]).rigor == "enclosed"
    assert not check_positive(F, remainders=[Remainder(G, G, [0.44])])
    # 2 δ u u_xx is bounded by (2 r + r') u_x² + r' u².
    assert check_positive(F, remainders=[Remainder(G, slope, [0.044, 0], order=1)])
    assert not check_positive(F, remainders=[Remainder(G, slope, [0.045, 0], order=1)])
    assert not check_positive(F, remainders=[Remainder(G, slope, [0, 0.081], order=1)])


def test_the_weakest_rigor():
    assert weakest("exact", "sampled", "enclosed") == "sampled" and weakest("exact", None) is None


def test_operators_without_a_sign_are_refused():
    with pytest.raises(ValueError, match="no sign"):
        check_positive(zero(1, 2))
    with pytest.raises(ValueError, match="value for k"):
        check_positive(identity() * sympy.Symbol("k"))
