import math
import pickle
import random

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from opvar.errors import ExpressionError
from opvar.expressions import breakpoints, parse_expression, s, t, to_text, vectorize, x
from opvar.expressions.callables import Call, call_on_arrays
from opvar.expressions.functions import NUMPY_FORMS
from opvar.expressions.normal_form import product, total

half = sympy.S.Half


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.1 + 1e-8", sympy.Rational(10000001, 10**8)),
        ("-x^2", -(x**2)),
        ("2^3^2", 512),
        ("2**-1*x", x / 2),
        ("1/2/x", 1 / (2 * x)),
        ("1 - x - s", 1 - x - s),
        ("2j*x", 2 * sympy.I * x),
        ("\ufeffx² − ½·s⁻¹ # note", x**2 - 1 / (2 * s)),
        ("sin(π×x)", sympy.sin(sympy.pi * x)),
        ("[x + 1]^{2}", (x + 1) ** 2),
        ("E + I + gamma + λ", sum(sympy.symbols("E I gamma lambda"))),
        ("where(0 < x <= 0.5, 1, s)", sympy.Piecewise((1, (x > 0) & (x <= half)), (s, True))),
    ],
)
def test_reads_as_on_paper(text, expected):
    assert parse_expression(text) == expected
    assert parse_expression(to_text(sympy.S.One * expected)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1/2x", r"\(1/2\)\*x or 1/\(2\*x\)"),
        ("a(1 - x)", r"a\*\("),
        (r"\gamma(x - s)", "two meanings"),
        ("delta(x - s)", "multiplier"),
        ("diff(abs(x), x)", "smooth"),
        ("x for 0 < s < x", "where"),
        ("(x + 1", "never closed"),
        ("x +", "missing"),
        ("", "missing"),
        ("0,5", "decimals take a point"),
        ("__import__('os')", "no meaning"),
        ("sinn(x)", "did you mean sin"),
        ("sin(x, s)", "takes 1 argument"),
        ("x < 1", "inside where"),
        ("1/(x - x)", "division by zero"),
        ("log(0)", "finite"),
        ("nan", "finite"),
        ("9**9**9", "limit"),
        ("(9^999)^999", "limit"),
        ("2^(x + 9^9)", "limit"),
        ("exp(9^9*log(9))", "limit"),
        ("gamma(10^9)", "finite"),
        ("exp(exp(exp(9)))", "finite"),
        ("1e999999999", "limit"),
        ("((x + 1)^100)^100", "degree"),
        ("(a + b + c + d + e + f + g)^100", "terms"),
        pytest.param("(" * 500 + "x" + ")" * 500, "nesting", id="deep"),
        pytest.param("x+" * 60000 + "x", "characters", id="long"),
    ],
)
def test_bad_text_names_the_cause(text, cause):
    with pytest.raises(ExpressionError, match=cause):
        parse_expression(text)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("2 pi x(1 - s)", "2*pi*x*(1 - s)"),
        ("(x - s)(x + s)|x - s|", "(x - s)*(x + s)*abs(x - s)"),
        ("2αx sin(πs)", "2*alpha*x*sin(pi*s)"),
        ("e^(-x) sin²(s)", "exp(-x)*sin(s)^2"),
        (r"$\frac{e^{-kx}}{\sqrt{1 + s}}\cos\pi s$", "exp(-k*x)*cos(pi*s)/sqrt(1 + s)"),
        ("np.sin(x).^2", "sin(x)^2"),
        ("Sin[Pi x] E^s", "sin(pi*x)*exp(s)"),
        ("d/dx(x^2 s) + ∂/∂s (x s) + (s^3)_s + diff(x^3, x, x).", "2*x*s + x + 3*s^2 + 6*x"),
        ("\nu*x + \alpha*\beta - \tau/\rho + \frac{x}{2}", "nu*x + alpha*beta - tau/rho + x/2"),
        ("d/dx*Δt + ωn", "(d*Deltat)/dx + omegan"),
    ],
)
def test_kernels_are_read_as_people_write_them(typed, plain):
    assert parse_expression(typed, warn=True) == parse_expression(plain)


@pytest.mark.parametrize(
    ("text", "name", "meant"),
    [
        ("e^(x - s)", "e", "exp"),
        ("I*x", "I", "1j"),
        ("xs", "xs", r"x\*s"),
        ("αx", "alphax", r"alpha\*x"),
        ("Pi*x", "Pi", "pi"),
    ],
)
def test_a_parameter_that_was_meant_otherwise_is_kept_with_a_warning(text, name, meant):
    with pytest.warns(UserWarning, match=f"{name} is taken as a parameter.*{meant}") as caught:
        assert sympy.Symbol(name) in parse_expression(text, warn=True).free_symbols
    assert caught[0].filename == __file__


def test_sums_and_products_are_those_of_sympy():
    k, rng = sympy.Symbol("k"), random.Random(0)
    numbers = [*map(sympy.S, (0, 1, -1, 2, 0.0, 1.0, -2.5)), half, sympy.I, sympy.pi, sympy.E, sympy.sqrt(2)]
    pool = [
        *numbers,
        x,
        k,
        1 / x,
        sympy.sqrt(x),
        x**k,
        2**x,
        sympy.exp(x),
        sympy.exp(-x),
        sympy.sin(x),
        1 / (1 + x),
    ]
    for _ in range(1500):
        operands = rng.choices(pool[:22], k=rng.randint(0, 2)) + rng.choices(pool, k=rng.randint(1, 2))
        assert total(operands) == sympy.Add(*operands)
        assert product(operands) == sympy.Mul(*operands)
        if sympy.count_ops(new := rng.choice([sympy.Add, sympy.Mul])(*operands)) < 5:
            pool.append(new)


def test_only_given_names_may_occur():
    with pytest.raises(ExpressionError, match=r"kx is not declared.*k\*x"):
        parse_expression("kx", {"k": sympy.S.One, "x": x})


@pytest.mark.parametrize("function", NUMPY_FORMS, ids=lambda function: function.__name__)
def test_numpy_forms_agree_with_sympy(function):
    point = sympy.Rational(13, 10) if function is sympy.acosh else sympy.Rational(3, 10)
    takes_two = function in (sympy.Min, sympy.Max) or function.nargs == {2}
    expr = function(half, x) if takes_two and function is not sympy.Heaviside else function(x)
    assert vectorize(expr, [x])(float(point)) == pytest.approx(complex(expr.subs(x, point)), rel=1e-13)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=6), st.floats(-2, 2))
def test_polynomial_text_evaluates_like_numpy(coefficients, point):
    text = " + ".join(f"{value}*x^{power}" for power, value in enumerate(coefficients))
    expected = np.polynomial.polynomial.polyval(point, coefficients)
    assert vectorize(parse_expression(text), [x])(point) == pytest.approx(expected, abs=1e-12)


def test_vectorized_broadcasts_and_pickles():
    function = pickle.loads(pickle.dumps(vectorize(sympy.S(3), [x, t])))
    assert function(np.zeros((2, 1)), np.zeros(3)).tolist() == [[3.0] * 3] * 2


def test_integrals_and_rare_functions_evaluate():
    expr = sympy.Integral(sympy.exp(x - s), (s, 0, x)) + sympy.LambertW(x * sympy.exp(x))
    points = np.array([0, 0.5, 1])
    np.testing.assert_allclose(vectorize(expr, [x])(points), np.expm1(points) + points, atol=1e-14)


def test_a_symbol_without_a_value_is_named():
    with pytest.raises(ExpressionError, match="k has no value"):
        vectorize(parse_expression("k*x"), [x])


@pytest.mark.parametrize(
    "function", [lambda v: v if v > 0 else 0, lambda v: max(v, 0), lambda v: np.max([v, 0])]
)
def test_callables_for_scalars_take_arrays(function):
    assert call_on_arrays(function, "f", np.array([-1.0, 2.0])).tolist() == [0, 2]


@pytest.mark.parametrize("ranges", [None, [(1, 3)]])
def test_callables_are_differentiated(ranges):
    slope = vectorize(Call.of(math.log, "f", [x], ranges).diff(x), [x])
    np.testing.assert_allclose(slope([1, 2, 3]), [1, 1 / 2, 1 / 3], rtol=1e-11)


def test_a_callable_with_a_jump_is_not_differentiated():
    with pytest.raises(ExpressionError, match="not smooth"):
        vectorize(Call.of(np.sign, "f", [x], [(-1, 2)]).diff(x), [x])(1.0)


def test_breakpoints_of_every_kind_of_switch():
    expr = parse_expression("where(sin(x) > 0.5, 1, 0) + abs(x - 1) + mod(x, 3) + max(x, 4) + sign(x - t)")
    np.testing.assert_allclose(breakpoints(expr, x, 0, 5), [np.pi / 6, 1, 5 * np.pi / 6, 3, 4], rtol=1e-14)
