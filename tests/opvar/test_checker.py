"""The exact checker, on both sides of thresholds that are known in closed form."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from sympy import I, Rational, pi

from opvar import Opvar, block, block_diag, identity, zero
from opvar.checker.enclosed import enclosed
from opvar.checker.formulas import approximate
from opvar.checker.operators import Remainder, finite_rank
from opvar.checker.positivity import check_positive
from opvar.checker.verdicts import weakest
from opvar.errors import OpvarError
from opvar.expressions import parse_expression, x
from opvar.expressions.callables import Call
from opvar.support.budget import Budget, OverBudget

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


@pytest.mark.parametrize("size", [13, 17, 40])
def test_floats_are_read_as_they_were_written(size):
    assert check_positive(G @ G - 10.0**-size * G).refuted
    assert check_positive(G @ G + 10.0**-size * G).rigor == "exact"
    assert not check_positive(G @ Opvar(R0="exp(x)") @ G - 10.0**-size * G)


EXP, SLOPE = Opvar(R0="exp(x)"), Opvar(R1="-s", R2="1 - s")
DECAY = Opvar(R1="exp(s - x)")
with mpmath.workdps(50):
    # The norm of DECAY is 1/sqrt(1 + k²), where tan k = -k.
    DECAY_ROOT = sympy.Float(mpmath.findroot(lambda k: mpmath.tan(k) + k, 2), 50)
FORMULAS = {
    # With u = exp(-x/2) w, the quotient of ∫ exp(x) u'² and ∫ exp(x) u² is that of w'² + w²/4 and w².
    "multipliers": (lambda c: SLOPE.H @ EXP @ SLOPE - c * G @ EXP @ G, pi**2 + Rational(1, 4), 14),
    "by parts": (lambda c: G @ EXP - G @ EXP @ SLOPE - c * G @ EXP @ G, pi**2 + Rational(1, 4), 12),
    "kernel": (lambda c: 1 - c * DECAY.H @ DECAY, 1 + DECAY_ROOT**2, 11),
    "rank one": (lambda c: 1 - c * (Q := Opvar(Q1="exp(1j*s)*cos(s)")).H @ Q, 4 / (2 + sympy.sin(2)), 14),
    "blocks": (lambda c: block([[EXP, c * (np.eye(1) * EXP)], [c * EXP, 4 * EXP]])[::-1, ::-1], 2, 14),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_formulas_are_enclosed(name):
    operator, edge, digits = FORMULAS[name]
    below, above = (check_positive(operator(near(edge, f"{sign}1e-{digits}"))) for sign in "-+")
    assert below.rigor == "enclosed", below.reason
    assert not above and above.posed


@pytest.mark.parametrize("part", [G, identity()], ids=["heat", "beam"])
def test_a_tiny_multiplier_beside_a_square(part):
    for weight in (1, "1 + x^3", "x^2"):
        assert check_positive(part / 10**12 + G @ Opvar(R0=weight) @ G)
    mean = Opvar(Q1=1) @ G
    F = part / 10**12 + G @ G
    assert check_positive(F - Rational(9, 10) * mean.H @ mean)
    assert not check_positive(F - Rational(11, 10) * mean.H @ mean)


def test_a_formula_is_not_taken_for_its_polynomial():
    for tiny in (1e-17, 1e-19, 1e-30):
        assert not check_positive(EXP - 1 - tiny) and not check_positive(sympy.E - EXP - tiny)


def test_callables_are_sampled_and_some_formulas_cannot_be_bounded():
    assert check_positive(G - 9 * G @ Opvar(R0=np.cos) @ G).rigor == "sampled"
    assert check_positive(DECAY + DECAY.H).rigor == "floating"
    assert not check_positive(-DECAY - DECAY.H)
    # A bump that no polynomial resolves must not be dropped with the remainder of the kernel.
    bump = Opvar(R1="-exp(-((x - 1/2)*1000)^2)", exact=True)
    assert not check_positive(enclosed(DECAY) + enclosed(bump + Opvar(R1=Rational(1, 2))))


@pytest.mark.parametrize(
    ("formula", "derivatives", "largest"),
    [
        ("exp(x)*sin(3*x)", 2, 1e-10),
        ("1/(1 + x) + 1j*cos(x)", 1, 1e-10),
        ("abs(x - 1)", 1, 0.3),
        ("exp(-((x - 0.5)/0.001)^2)", 0, 0.51),
        ("where(x < 1, 1, 3)", 0, 1.01),
    ],
)
def test_radii_bound_what_a_polynomial_leaves_out(formula, derivatives, largest):
    polynomial, radii = approximate(formula, (0, "pi"), derivatives=derivatives)
    real = sympy.Symbol("x", real=True)
    difference = (parse_expression(formula) - polynomial).subs(x, real)
    points = [Rational(1, 2), *(Rational(k, 7) + Rational(1, 999) for k in range(22))]
    for order, radius in enumerate(radii):
        at = sympy.lambdify(real, difference.diff(real, order), "mpmath")
        with mpmath.workdps(80):
            assert max(abs(at(mpmath.mpf(point.p) / point.q)) for point in points) <= radius
    assert radii[0] < largest


def test_a_spike_in_a_callable_is_in_the_radius():
    spike = Call.of(lambda at: np.interp(at, [0, 0.7997, 0.8, 0.8003, 1], [1, 1, 5e4, 1, 1]), "k", [x])
    polynomial, (radius,) = approximate(spike)
    assert polynomial.subs(x, 0.8) + radius > 4.99e4


def test_formulas_combine_with_split_operators():
    P, A = 1 + finite_rank([[1]], 1), enclosed(Opvar(R0="exp(x)"), tolerance=1e-3)
    # The least value of exp(x) is 1, and the term of rank one does not raise the essential spectrum.
    assert check_positive(A.H @ P @ A - 0.99).rigor == "enclosed"
    assert not check_positive(A.H @ P @ A - 1.0001)


def test_a_jump_has_no_derivative():
    with pytest.raises(OpvarError, match="jump"):
        approximate("where(x < 0.5, 1, 3)", derivatives=1)


def test_constants_beside_a_multiplier_that_vanishes():
    for sign, rigor in (("-", "enclosed"), ("+", None)):
        assert check_positive(pi * X - near(pi * BESSEL_ZERO**2, sign + "1e-14") * V @ X @ W).rigor == rigor


@pytest.mark.parametrize("F", [V.H @ V, X, 1 - Opvar(R1=1, R2=1), Opvar(P=[[1, 2], [2, 4]])])
def test_strict_inequalities_need_coercivity(F):
    assert check_positive(F) and not check_positive(F, strict=True)
    assert check_positive(F + Rational(1, 50), strict=True)


def test_the_budget_stops_the_work():
    F, budget = 1 - 2 * V.H @ V, Budget()
    assert check_positive(F, budget=budget) and check_positive(F, budget=Budget(budget.spent))
    with pytest.raises(OverBudget):
        check_positive(F, budget=Budget(budget.spent / 2))


def test_the_weakest_rigor():
    assert weakest("exact", "sampled", "enclosed") == "sampled" and weakest("exact", None) is None


def test_operators_without_a_sign_are_refused():
    with pytest.raises(ValueError, match="no sign"):
        check_positive(zero(1, 2))
    with pytest.raises(ValueError, match="value for k"):
        check_positive(identity() * sympy.Symbol("k"))
