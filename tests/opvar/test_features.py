"""The search for narrow features, against features whose place and area are known."""

import math

import numpy as np
import pytest
import sympy
from numpy.polynomial.chebyshev import chebint

from opvar.errors import ExpressionError
from opvar.expressions import parse_expression, s, vectorize, x
from opvar.expressions.callables import ArrayFunction, Call
from opvar.expressions.features import breakpoints, bump_edges, bump_points, feature_points, resolve_formula

SQUARE = {x: (0, 1), s: (0, 1)}
ROOT_PI = math.sqrt(math.pi)


def area(expr):
    pieces = resolve_formula(expr, x, (0, 1))
    halves = np.diff(pieces.edges) / 2
    return sum(
        half * chebint(series, lbnd=-1).sum() for half, series in zip(halves, pieces.series, strict=True)
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(-1e8*(x^2 - 0.74*x + 0.1369))", 1e-4 * ROOT_PI),
        ("2^(-((x - 0.8)/5e-9)^2)", 5e-9 * ROOT_PI / math.sqrt(math.log(2))),
        ("exp(1e8*(cos(x - 0.3) - 1))", 1e-4 * math.sqrt(2 * math.pi)),
        ("exp(-1e12*sin(20*x - 1)^2)", 7 * 5e-8 * ROOT_PI),
        ("1/cosh(1e7*(x - 0.41))^2", 2e-7),
        ("tanh(1e8*(x - 0.3)) - tanh(1e8*(x - 0.300001))", 2e-6),
        ("1/(1 + exp(1e8*(x - 0.300001))) - 1/(1 + exp(1e8*(x - 0.3)))", 1e-6),
        ("1/(1 + (1e7*(x - 0.6))^8)", 1e-7 * math.pi / 4 / math.sin(math.pi / 8)),
        ("(x - 0.5)^2*1e12*exp(-1e12*(x - 0.5)^2)", 0.5e-6 * ROOT_PI),
        ("exp(-1e7*x)", 1e-7),
        ("where(0.8 < x < 0.8000003, 1, 0)", 3e-7),
        ("where(x^2 - 0.74*x + 0.1369 < 1e-10, 1, 0)", 2e-5),
        ("max(0, 1 - 1e7*abs(x - 0.123))", 1e-7),
        ("heaviside(exp(-1e12*(x - 0.7)^2) - exp(-1))", 2e-6),
        ("floor(1 + 1e-12 - (x - 0.45)^2)", 2e-6),
        ("(x - 0.2)/sqrt((x - 0.2)^2) - (x - 0.200001)/sqrt((x - 0.200001)^2)", 2e-6),
    ],
)
def test_a_bump_of_any_spelling_has_its_area(text, expected):
    assert area(1 + parse_expression(text) / expected) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "text", ["x^3 - x", "sin(pi*x)", "exp(-x)*cos(40*x)", "sin(x)/x", "sqrt(x)/(1 + x^2)"]
)
def test_ordinary_formulas_have_no_features(text):
    expr = parse_expression(text)
    assert bump_points(expr, x, 0, 1) == bump_edges(expr, x, 0, 1) == breakpoints(expr, x, 0, 1) == []


def test_every_switch_of_a_square_wave_is_found():
    found = breakpoints(parse_expression("sign(sin(pi*x))"), x, 0.5, 20000.5)
    np.testing.assert_allclose(found, np.arange(1, 20001), rtol=1e-15)


def test_endless_switches_are_refused():
    with pytest.raises(ExpressionError, match="too fast"):
        breakpoints(parse_expression("sign(sin(1e9*x))"), x, 0, 1)


@pytest.mark.parametrize(
    "text",
    [
        "where(0.8 < x < 0.80001 and 0.3 < s < 0.30001, 1, 0)",
        "where((x - 0.3)^2 + (s - 0.41)^2 < 1e-14, 1, 0)",
        "where(x > s and x + s < 0.9 and s > 0.44999, 1, 0)",
        "where(x - s > 0.1 and x - s < 0.100001, 1, 0)",
        "where(abs(x - s^2 - 0.1) < 1e-7, 1, 0)",
        "exp(-1e10*(x^2 - 0.6*x + s^2 - 0.8*s + 0.25))",
        "exp(-1e12*(x - 0.3)^2)*exp(-1e12*(s - 0.7)^2)",
        "exp(-1e12*(x - s - 0.1)^2)*exp(-1e10*(x + s - 0.77)^2)",
        "1/(1 + 1e14*((x - 0.3)^2 + (s - x^2)^2))^3",
        "exp(-1e7*sqrt((x - 0.31)^2 + (s - 0.2)^2))",
    ],
)
def test_a_point_lies_within_a_feature_in_two_variables(text):
    expr = parse_expression(text)
    points = feature_points(expr, SQUARE)
    assert vectorize(expr, [x, s])(*points.T).max() > 1e-3
    assert len(points) < 3000


@pytest.mark.parametrize("start", [0.0, 2e-4, *np.random.default_rng(0).uniform(0, 0.99, 6), 1 - 3.1e-3])
def test_features_of_callables_are_found_down_to_the_stated_width(start):
    hat = Call.of(lambda p: np.cos(p) + 1e4 * ((start < p) & (p < start + 1.01e-4)), "k", [x])
    assert area(hat) == pytest.approx(math.sin(1) + 1.01, rel=1e-9)
    disc = Call.of(lambda p, q: p * q + (np.hypot(p - start - 1.5e-3, q - 0.4) < 1.51e-3), "k", [x, s])
    points = feature_points(disc, SQUARE)
    assert (vectorize(disc - x * s, [x, s])(*points.T) > 0.5).any()


@pytest.mark.parametrize(
    "function",
    [
        lambda p: [[p, 1], [0, p**2]],
        lambda p: np.array([[p, 1 + 0 * p], [0 * p, p**2]]),
        lambda p: np.array([[p, 1], [0, math.pow(p, 2)]]),
        lambda p: (
            np.multiply.outer(p, [[1, 0], [0, 0]])
            + np.multiply.outer(p**2, [[0, 0], [0, 1]])
            + np.eye(2, k=1)
        ),
    ],
)
def test_matrix_callables_of_any_style_take_arrays(function):
    values = ArrayFunction(function, [0.3])(np.array([2.0, 3.0]))
    assert values.tolist() == [[[2, 1], [0, 4]], [[3, 1], [0, 9]]]


def test_a_high_power_is_a_bump():
    assert area(sympy.cos(x - 0.3) ** 10**8) == pytest.approx(1e-4 * math.sqrt(2 * math.pi), rel=1e-6)


SHAPES = [
    "where(abs((x - c)/w) < 1, 1, 0)",
    "max(0, 1 - abs(sin(x - c))/w)",
    "heaviside(w - max(x - c, c - x))",
    "exp(-((x - c)/w)^2)",
    "where(abs(x - c) < w and abs(s - 0.43) < w, 1, 0)",
]


@pytest.mark.parametrize("text", SHAPES)
def test_features_at_random_places_and_next_to_the_ends_of_cells(text):
    rng, formula = np.random.default_rng(0), parse_expression(text)
    for thousandths in (836, 188, 94, *rng.integers(10, 990, 5)):
        values = {
            "c": sympy.Rational(int(thousandths), 1000),
            "w": sympy.Rational(3, 10 ** int(rng.integers(4, 10))),
        }
        expr = formula.xreplace({v: values[v.name] for v in formula.free_symbols - {x, s}})
        box = dict.fromkeys(expr.free_symbols, (0, 1))
        assert vectorize(expr, list(box))(*feature_points(expr, box).T).max() > 1e-4


def test_an_integral_is_split_at_the_features_of_its_integrand():
    fixed, moving = (
        sympy.exp(-(10**12) * (s - centre) ** 2) * 10**6 for centre in (sympy.Rational(3, 10), x)
    )
    points = np.array([0.1, 0.7])
    assert vectorize(sympy.Integral(fixed, (s, 1, x)), [x])(points) == pytest.approx([-ROOT_PI, 0], abs=1e-9)
    assert vectorize(sympy.Integral(moving, (s, 0, 1)), [x])(points) == pytest.approx(ROOT_PI, rel=1e-9)
    assert vectorize(sympy.Integral(abs(x - s), (s, 0, 1)), [x])(points) == pytest.approx(
        [0.41, 0.29], rel=1e-13
    )


def test_the_derivative_of_a_callable_does_not_miss_its_bump():
    call = Call.of(lambda p: p + (abs(p - 0.4) < 1e-4), "k", [x], [(0, 1)])
    with pytest.raises(ExpressionError, match="not smooth"):
        resolve_formula(call.diff(x), x, (0, 1))
