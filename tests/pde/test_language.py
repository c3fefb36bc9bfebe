import pickle
import random

import numpy as np
import pytest
import sympy

from opvar.expressions import s, t, vectorize, x
from pde.binding import Binding
from pde.errors import EquationError, IllPosedError, UnsupportedError
from pde.system import System

HEAT = "u_t = nu*u_xx - x^2\nu(0, t) = 0\nu_x(1, t) = cos(t)\nu(x, 0) = sin(pi*x)"
ENDS = "; u(0, t) = 0; u(1, t) = 0"


def heat(text=HEAT, **keywords):
    return System(text, **{"domain": (0, 1), "parameters": {"nu": 0.5}, **keywords})


def coefficients(equation):
    return {str(term.unknown): term.coefficient for term in equation.terms}


def first(system):
    return coefficients(system.linear_form.interior[0])


@pytest.mark.parametrize(
    "typed",
    [
        HEAT.replace("^", "**"),
        HEAT.replace("=", "=="),
        HEAT.replace("-", "−").replace("nu", "ν").replace("pi", "π").replace("^2", "²").replace("*", "·"),
        "\ufeff# heat\r\n\r\n" + HEAT.replace("\n", "  # note = 1\r\n\r\n"),
        HEAT.replace("\n", "\r").replace(" ", "\u00a0"),
        HEAT.replace("\n", "; "),
        HEAT.replace("\n", ",\n"),
        HEAT.replace("(0, t)", "(t, 0)").replace("(1, t)", "(t, 1)").replace("(x, 0)", "(0, x)"),
        HEAT.replace("u_xx", "u_{xx}(x, t)").replace("u_t", "uₜ"),
        HEAT.replace("u_xx", "dx(dx(u))").replace("u_t", "diff(u, t)"),
        HEAT.replace(" - x^2", "\n    - x^2"),
        HEAT.replace(" - x^2", " -\n    x^2"),
        HEAT.replace("u(x, 0) = sin(pi*x)", "2*sin(pi*x) = 2*u(x, 0)"),
        HEAT.split("\n"),
    ],
)
def test_ordinary_typing_equals_clean_text(typed):
    assert heat(typed) == heat()


def test_sympy_equations_equal_text():
    X, T = sympy.symbols("x t", real=True)
    nu, u = sympy.Symbol("nu", positive=True), sympy.Function("u")
    equations = [
        sympy.Eq(u(X, 0), sympy.sin(sympy.pi * X)),
        sympy.Eq(u(X, T).diff(T), nu * u(X, T).diff(X, 2) - X**2),
        sympy.Eq(u(0, T), 0),
        sympy.Eq(u(X, T).diff(X).subs(X, 1), sympy.cos(T)),
    ]
    assert heat(equations, parameters={nu: 0.5}) == heat()


def test_matrices_equal_text():
    system = System.from_matrices(
        0, 0, "nu", [[1, 0, 0, 0], [0, 0, 0, 1]],
        domain=(0, 1), h=[0, "cos(t)"], f="-x^2", initial="sin(pi*x)", parameters={"nu": 0.5},
    )  # fmt: skip
    assert system == heat()


def test_matrices_order_their_boundary_values_as_in_the_paper():
    system = System.from_matrices(
        np.zeros((3, 3)), [[0, 0], [-1, 0], [0, 0]], [[0], [0], [np.exp]], np.eye(6)[[0, 3, 4]],
        domain=(-1, 2), names=["p", "q", "r"],
    )  # fmt: skip
    assert [str(equation.lhs) for equation in system.pointwise] == ["q(-1, t)", "r(2, t)", "r_x(-1, t)"]
    assert vectorize(coefficients(system.linear_form.interior[2])["r_xx"], [x])(1) == pytest.approx(-np.e)
    with pytest.raises(EquationError, match="B must be 2 by 4"):
        System.from_matrices(0, 0, 1, [[1, 0, 0, 0]], domain=(0, 1))


def test_matrices_may_be_callables_or_blocks_of_zeros():
    system = System.from_matrices(
        np.zeros((2, 2)), lambda x: [[0, x], [1, 0]], np.zeros((2, 2)), np.eye(4)[[0, 3]],
        domain=(1, 2), h=lambda t: (0, 3 * t),
    )  # fmt: skip
    assert vectorize(first(system)["u2_x"], [x])([1, 2]).tolist() == [-1, -2]
    assert vectorize(system.pointwise[1].rhs, [t])([1, 2]).tolist() == [3, 6]


def test_subs_gives_a_new_system_and_shares_the_symbolic_work():
    system = heat()
    changed = system.subs({"ν": 2})
    assert (first(system)["u_xx"], first(changed)["u_xx"]) == (-sympy.S.Half, -2)
    assert changed._template is system._template
    assert first(system.subs({"nu": "1 + x"}))["u_xx"] == -1 - x
    with pytest.raises(EquationError, match="mu is not a parameter"):
        system.subs({"mu": 1})


def test_subs_with_numbers_binds_nothing_until_it_is_asked(monkeypatch):
    system = heat("u_t = u_xx/R + sin(k*x)*u; u(0, t) = k; u_x(1, t) = 0", parameters={"R": 1, "k": 1})
    with monkeypatch.context() as patch:
        patch.setattr(Binding, "__call__", None)
        points = [system.subs({"R": 2}).subs({"k": k}) for k in (0.5, 2j)]
        assert [point.parameters["k"] for point in points] == [sympy.S.Half, 2 * sympy.I]
        assert (points[0].steady, list(points[0].states), points[0].require_numeric()) == (False, ["u"], None)
    R, k = sympy.symbols("R k")
    assert points[0].sweep.generic is points[1].sweep.generic
    assert (points[1].sweep.values, points[1].sweep.generic.parameters) == ({R: 2, k: 2j}, {"R": R, "k": k})
    assert points[0] == heat(
        "u_t = u_xx/R + sin(k*x)*u; u(0, t) = k; u_x(1, t) = 0", parameters={"R": 2, "k": 0.5}
    )
    assert system.sweep is system.subs({"k": "t"}).sweep is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"R": 0}, "division by zero"),
        ({"c": 2}, "outside the domain"),
        ({"L": -1}, "not an interval"),
        ({"a": 0}, "finite"),
    ],
)
def test_subs_refuses_a_bad_value_at_once(change, cause):
    parameters = {"R": 1, "c": 0.5, "L": 1, "a": 2, "b": "log(a)"}
    with pytest.raises(EquationError, match=cause):
        System("u_t = u_xx/R + b*u(c, t)", (0, "L"), parameters=parameters).subs(change)


def test_the_order_of_the_equations_does_not_matter():
    equations = ["r = q + z(t)", "q = -u_x", "u_t = -r_x", "z_t(t) = u(1, t)", "u(0, t) = 0", "u(1, t) = 0"]
    equations += ["u(x, 0) = z(0)*x", "z(0) = 2"]
    expected, rng = heat(equations), random.Random(0)
    for _ in range(10):
        system = heat(rng.sample(equations, len(equations)))
        assert (system.states, system.initial) == (expected.states, expected.initial)
        assert (set(system.interior), set(system.pointwise)) == (
            set(expected.interior),
            set(expected.pointwise),
        )


def test_parameters_of_every_kind():
    system = heat(
        "u_t = dx(k*u_x) + E*g(x, t)*u + lambda*f(x)*u_x + k(0)*u(0.5, t)" + ENDS,
        parameters={
            "k": "c + x^2",
            "c": "2*E",
            "E": 1.5,
            "g": x * t,
            "lambda": None,
            "f": sympy.Lambda(s, s**3),
        },
    )
    assert first(system) == {
        "u_t": 1,
        "u_xx": -3 - x**2,
        "u_x": -2 * x - sympy.Symbol("lambda") * x**3,
        "u": -3 * x * t / 2,
        "u(1/2, t)": -3,
    }
    with pytest.raises(EquationError, match="lambda has no value"):
        system.require_numeric()


@pytest.mark.parametrize(
    ("typed", "value", "meant"),
    [
        ("dx(k*u_x)", "1 + x*u^2", "dx((1 + x*u^2)*u_x)"),
        ("dx(k(u)*u_x)", "1 + x*u^2", "dx((1 + x*u^2)*u_x)"),
        ("dx(k(x, u)*u_x)", "1 + x*u^2", "dx((1 + x*u^2)*u_x)"),
        ("k(u_x)", "u^3", "u_x^3"),
        ("integral(k*u(s, t), s, 0, x)", "x - 2*s", "integral((x - 2*s)*u(s, t), s, 0, x)"),
        ("integral(k(y, x)*u(y, t), y, 0, x)", x - 2 * s, "integral((s - 2*x)*u(s, t), s, 0, x)"),
        ("k_x(1, t)*u", "x^2*t", "2*t*u"),
        ("k(0)*u_xx", 3, "3*u_xx"),
    ],
)
def test_a_formula_stands_in_for_its_parameter(typed, value, meant):
    assert heat(f"u_t = {typed}", parameters={"k": value}).interior == heat(f"u_t = {meant}").interior


def test_a_point_equal_to_an_end_to_rounding_is_that_end():
    system = System("u'' = u; u(0) = u(2*pi); u'(0) = 1", domain=(0, 2 * np.pi))
    assert system.steady
    assert system.pointwise[0].rhs.point == (system.domain[1],)


def test_integrals_run_over_s_whatever_was_typed():
    system = heat("u_t = integral(exp(x - y)*u(y, t), y, 0, x)", outputs={"mass": "integral(u, x, 0, 1)"})
    (term,) = (term for term in system.linear_form.interior[0].terms if term.limits)
    assert (term.coefficient, term.unknown.point, term.limits) == (-sympy.exp(x - s), (s, t), (0, x))
    assert str(system.linear_form.outputs["mass"].terms[0]) == "integral(u(s, t), s, 0, 1)"


def test_variables_of_states_and_inputs():
    system = heat("z_t(t) = u(0, t) + w; q = -u_x; u_t = -q_x + d(x, t)" + ENDS, inputs=["w", "d"])
    assert system.states == {"z": (t,), "q": (x, t), "u": (x, t)}
    assert system.inputs == {"w": (t,), "d": (x, t)}


def test_the_only_undeclared_name_is_the_state():
    assert System("dx(x*u) = cos(x)", domain=(-1, 1)).states == {"u": (x,)}


def test_names_that_textbooks_use():
    assert System("u(x) = 1 - integral((x - t)*u(t), t, 0, x)", domain=(0, 1)).steady
    assert System("x'(t) = -x(t - 1); x(0) = 1").states == {"x": (t,)}


def test_a_jump_is_not_dropped_from_initial_data():
    with pytest.raises(UnsupportedError, match="can jump"):
        heat("u_t = u_xx; u(x, 0) = dx(heaviside(x - 0.5))")


def test_several_space_variables():
    system = System("u_t = u_x1x1 + u_x10x10; u(x1, 0, t) = 0", domain={"x1": (0, 1), "x10": (0, 2)})
    assert (len(system.interior), len(system.pointwise)) == (1, 1)
    assert set(first(system)) == {"u_t", "u_x1x1", "u_x10x10"}


def test_initial_data_may_use_other_initial_data():
    system = heat("u_t = v; v_t = u_x; v(x, 0) = -u_x(x, 0); u(x, 0) = x^3; u(1, t) = 0")
    assert system.initial == {("u", 0): x**3, ("v", 0): -3 * x**2}


def test_a_system_is_a_value():
    system = heat(parameters={"nu": "f(x)", "f": np.cosh})
    copy = pickle.loads(pickle.dumps(system))
    assert copy == system
    assert hash(copy) == hash(system)
    assert system != heat()


@pytest.mark.parametrize(
    ("text", "error", "cause"),
    [
        ("u_t = k*u_xx" + ENDS, EquationError, r"k\*u_xx.*k is not declared"),
        ("u_t = nuu_xx" + ENDS, ValueError, "nuu"),
        ("u_t = u_xx + g(x, t)" + ENDS, EquationError, "g is not declared"),
        ("u_t = u_xx + g(x)" + ENDS, EquationError, "g is not declared"),
        ("u_t = u_xx; u(0, t) = g(t); u(1, t) = 0", EquationError, "g is not declared"),
        ("u_t = u_xx + sinn(x)" + ENDS, EquationError, r"did you mean sin\?"),
        ("u_t = u_xx + nu(1 - x)" + ENDS, EquationError, r"nu\*\("),
        ("u_t = u_xx + u(1 - u)" + ENDS, EquationError, "u takes"),
        ("u_t = u_xx + (x" + ENDS, EquationError, "never closed"),
        ("u_t - u_xx" + ENDS, EquationError, "= sign"),
        ("k = 2; u_t = k*u_xx" + ENDS, EquationError, "parameters="),
        ("u_t = u_xx; u(0) = 0; u(1) = 0", EquationError, r"u\(0, t\)"),
        ("u_t = u_xx; u(0, t) = x; u(1, t) = 0", EquationError, "depends on x"),
        ("u_t = u_xx; u(0, t) = 0; u(2, t) = 0", EquationError, "outside the domain"),
        ("u_t = u_xx; u(x, 0) = 1; u(x, 0) = 2", EquationError, "twice"),
        ("u_t = u_xx; u(x, 0) = t", EquationError, "cannot depend on t"),
        ("u_t = u_xx; u(x, 1) = 0", UnsupportedError, "t = 0"),
        ("u_t = integral(u, s, 0, 1)", EquationError, r"u\(s, t\)"),
        ("u_t = u_xx; u_t = u_x", IllPosedError, "one equation"),
        ("u_t = u_" + "x" * 17, EquationError, "limit"),
        ("u_t = 9**9**9*u", EquationError, "limit"),
        ("ut = uxx" + ENDS, EquationError, "as u_t"),
        ("u_t = integral(integral(integral(s, s, 0, 1), s, 0, 1), s, 0, 1)", EquationError, "limit"),
        ("u_t = integral(u(s, t), s, 1j, x)", EquationError, "must be real"),
        ("# nothing", EquationError, "no equations"),
    ],
)
def test_mistakes_are_named(text, error, cause):
    with pytest.raises(error, match=cause):
        heat(text)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"domain": None}, "domain="),
        ({"domain": (1, 0)}, "lower first"),
        ({"domain": (0, np.inf)}, "finite"),
        ({"domain": 1}, "pair"),
        ({"parameters": {"nu": np.nan}}, "finite"),
        ({"parameters": {"nu": {1, 2}}}, "not set"),
        ({"parameters": {"nu": np.exp}}, r"nu\(x\)"),
        ({"parameters": {"nu": "mu", "mu": "nu"}}, "define each other"),
        ({"parameters": {"nu": "a^a^a", "a": 9}}, "limit"),
        ({"parameters": {"nu": 1, "t": 1}}, "stands for time"),
        ({"outputs": {"u": "u(1, t)"}}, "state and an output"),
        ({"history": {"z": 1}}, "z is not a state"),
    ],
)
def test_bad_declarations_are_named(keywords, cause):
    with pytest.raises(EquationError, match=cause):
        heat(**keywords)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("u*u_x", r"u\*u_x is nonlinear"),
        ("sin(u)", "nonlinear"),
        ("dx(where(x < 0.5, 1, 2)*u_x)", "no product rule"),
    ],
)
def test_linear_form_refuses_what_is_outside_its_class(term, cause):
    with pytest.raises(UnsupportedError, match=cause):
        first(heat(f"u_t = u_xx + {term}" + ENDS))


def test_a_term_may_be_linear_for_one_value_of_a_parameter():
    assert first(heat("u_t = u^p", parameters={"p": 1})) == {"u_t": 1, "u": -1}
