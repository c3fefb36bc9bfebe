"""method="dual-petrov" against manufactured solutions and solutions along characteristics."""

import math
import pickle
from functools import cache

import numpy as np
import pytest
from scipy.integrate import quad

import galerkin
import pde
from galerkin.errors import AccuracyWarning
from opvar.expressions import parse_expression, t, vectorize, x

# Each changes sign inside (-1, 1).
SPEEDS = {
    "i": "sin(3*x + t)/3 - x",
    "ii": "2*x^2 - 1 + sin(3*x + t)/3",
    "iii": "1 - 2*x^2 + sin(3*x + t)/3",
    "iv": "sin(3*x + t)/3 + x",
}
ENDS = {"i": (-1, 1), "ii": (-1,), "iii": (1,), "iv": ()}
WAVE = "u_t + (1 + x)*u_x = 0; u(0, t) = sin(5*t); u(x, 0) = -sin(5*log(1 + x))"


def wave(x, t):
    return np.sin(5 * (t - np.log1p(x)))


@cache
def manufactured(speed, ends, exact="sin(5*x - 2*t) + x"):
    a, b, u = map(parse_expression, (speed, "cos(x*t)", exact))
    equations = ["u_t + dx(a*u) + b*u = f", "u(x, 0) = g(x, 0)", *(f"u({e}, t) = g({e}, t)" for e in ends)]
    parameters = {"a": a, "b": b, "g": u, "f": u.diff(t) + (a * u).diff(x) + b * u}
    return pde.System(equations, (-1, 1), parameters=parameters), vectorize(u, (x, t))


def solve(system, t_end=1.0, **options):
    return galerkin.solve(system, t_end, method="dual-petrov", progress=False, **options)


def error(sol, exact):
    field = sol["u"]
    xs = np.linspace(*field.ranges[0], 201)
    points = (xs,) if sol.t_end is None else (xs[:, None], sol.t_end * np.append(1e-7, np.linspace(0, 1, 57)))
    values = exact(*points)
    return np.abs(field(*points) - values).max() / np.abs(values).max()


def assert_solves(sol, exact, tol=1e-10):
    found = error(sol, exact)
    assert found <= tol
    assert found <= 4 * sol.error_estimate <= 4 * tol


@pytest.mark.parametrize("weight", ["legendre", "chebyshev"])
@pytest.mark.parametrize("case", SPEEDS)
def test_spectral_convergence_in_all_cases(case, weight):
    system, exact = manufactured(SPEEDS[case], ENDS[case])
    errors = []
    for degree in (10, 18):
        with pytest.warns(AccuracyWarning, match="Raise degree"):
            sol = solve(system, 0.5, degree=degree, weight=weight)
        errors.append(error(sol, exact))
        assert errors[-1] / 2 < sol.error_estimate < 2 * errors[-1]
    assert errors[1] < 1e-3 * errors[0]


@pytest.mark.parametrize("form", ["frequency", "physical"])
@pytest.mark.parametrize("weight", ["legendre", "chebyshev"])
@pytest.mark.parametrize("case", SPEEDS)
def test_the_default_tolerance_is_met_in_all_cases(case, weight, form):
    system, exact = manufactured(SPEEDS[case], ENDS[case])
    sol = solve(system, weight=weight, form=form)
    assert_solves(sol, exact)
    assert (sol.details["case"], sol.details["weight"], sol.details["form"]) == (case, weight, form)


@pytest.mark.parametrize(
    ("text", "domain", "t_end", "exact"),
    [
        (WAVE, (0, 1), 6, wave),
        ("u_t = -x*u_x; u(x, 0) = exp(x)", (0, 3), 1, lambda x, t: np.exp(x * np.exp(-t))),
        (
            "u_t + sin(x)*u_x = 0; u(x, 0) = cos(x)",
            (0, 2 * np.pi),
            0.5,
            lambda x, t: np.cos(2 * np.arctan(np.tan(x / 2) * np.exp(-t))),
        ),
        (
            "-(1 + x^2)*u_t = u_x; (2 + t)*u(-2, t) = (2 + t)*sin(t + 14/3); u(x, 0) = -sin(x + x^3/3)",
            (-2, 1),
            2,
            lambda x, t: np.sin(t - x - x**3 / 3),
        ),
        (
            "u_t + t*u_x = 0; u(0, t) = -sin(t^2/2); u(x, 0) = sin(x)",
            (0, 1),
            1,
            lambda x, t: np.sin(x - t * t / 2),
        ),
        (
            "u_t + where(t < 1, 2, 0)*u_x = 0; u(0, t) = -sin(2*min(t, 1)); u(x, 0) = sin(x)",
            (0, 1),
            2,
            lambda x, t: np.sin(x - 2 * np.minimum(t, 1)),
        ),
        ("u_t + x*u_x = 1j*t*u; u(x, 0) = x", (-1, 1), 1, lambda x, t: x * np.exp(0.5j * t * t - t)),
        (
            "u_t + sin(x)/x*u_x = -u; u(-1, t) = exp(-t); u(x, 0) = 1",
            (-1, 1),
            1,
            lambda x, t: np.exp(-t) + 0 * x,
        ),
        (
            "u_t + (1e9*x + 1e3)*u_x = 0; u(0, t) = 1e-20*exp(-1e9*t); u(x, 0) = 1e-14*x + 1e-20",
            (0, 1e-6),
            1e-9,
            lambda x, t: (1e-14 * x + 1e-20) * np.exp(-1e9 * t),
        ),
        (
            "u_t = x*u_x; u(x, 0) = tanh(x); u(1, t) = tanh(exp(t)); u(-1, t) = -tanh(exp(t))",
            (-1, 1),
            3,
            lambda x, t: np.tanh(x * np.exp(t)),
        ),
        (
            "u_t + (1 + x)*u_x = 0; u(0, t) = exp(-100*(t - 1)^2); u(x, 0) = 0",
            (0, 1),
            2,
            lambda x, t: np.exp(-100 * (t - np.log1p(x) - 1) ** 2),
        ),
    ],
)
def test_any_linear_form(text, domain, t_end, exact):
    assert_solves(solve(pde.System(text, domain), t_end), exact)


def test_auto_chooses_it_and_says_why():
    sol = galerkin.solve(pde.System(WAVE, (0, 1)), 1.0)
    assert (sol.method, sol.reason) == ("dual-petrov", "it is a transport equation whose speed varies")


def test_callables_and_inputs():
    system = pde.System(
        "u_t + dx(a(x, t)*u) = f(x, t); 2*u(0, t) = w(t); u(x, 0) = cos(x)",
        (0, 1),
        parameters={"a": lambda x, t: 2 + np.sin(x * t)},
        inputs=["f", "w"],
    )
    inputs = {"w": lambda t: 2 * math.cos(t), "f": "t*cos(x*t)*cos(x - t) - (1 + sin(x*t))*sin(x - t)"}
    assert_solves(solve(system, inputs=inputs), lambda x, t: np.cos(x - t))


def test_outputs():
    time, place = 0.7, -0.4
    k = math.exp(-time)
    expected = {
        "u(0.3, t)": math.exp(0.3 * k),
        "u_x(1, t) + w(t)": k * math.exp(k) + time,
        "u_t(1, t)": -k * math.exp(k),
        "sin(40*t)*u(0, t)": math.sin(40 * time),
        "integral(u(s, t), s, -1, 1)": 2 * math.sinh(k) / k,
        "integral(where(s > 0.2, t, 0)*u(s, t), s, -1, 1)": time * (math.exp(k) - math.exp(0.2 * k)) / k,
        "integral(sqrt(s)*u(s, t), s, 0, 1)": quad(
            lambda s: math.exp(k * s), 0, 1, weight="alg", wvar=(0.5, 0)
        )[0],
        "x*u": place * math.exp(place * k),
        "x*integral(u(s, t), s, 0, x)": place * math.expm1(place * k) / k,
    }
    outputs = {f"y{i}": text for i, text in enumerate(expected)}
    system = pde.System("u_t + x*u_x = 0; u(x, 0) = exp(x)", (-1, 1), inputs=["w"], outputs=outputs)
    sol = solve(system, inputs={"w": "t"})
    for name, text in outputs.items():
        point = (place, time) if text.startswith("x") else (time,)
        assert sol[name](*point) == pytest.approx(expected[text], abs=1e-10), text


@pytest.mark.parametrize(("case", "weight"), list(zip(SPEEDS, ["legendre", "chebyshev"] * 2, strict=True)))
def test_iterative_solver(case, weight):
    system, exact = manufactured(SPEEDS[case], ENDS[case])
    sol = solve(system, 0.2, solver="iterative", weight=weight)
    assert_solves(sol, exact)
    assert sol.details["solver"] == "iterative"
    assert len(sol.details["iterations"]) == sol.details["steps"]
    assert sol.details["iterations"].min() > 1


def test_auto_iterates_where_the_matrix_is_full_and_the_speed_mild():
    def solver(speed):
        system, exact = manufactured(speed, (-1,), "exp(x - t)")
        sol = solve(system, 0.01, degree=260, weight="chebyshev")
        assert_solves(sol, exact)
        return sol.details["solver"]

    assert solver("5 + sin(x + t)") == "iterative"
    assert solver("2*x^2 - 1 + t") == "direct"


def test_fixed_steps():
    system = pde.System(WAVE, (0, 1))
    sol = solve(system, dt=0.25)
    assert_solves(sol, wave)
    assert sol.details["steps"] == 4
    with pytest.warns(AccuracyWarning, match="Lower dt"):
        sol = solve(system, 4, dt=4, degree=24)
    assert error(sol, wave) < 2 * sol.error_estimate


def test_a_solution_is_saved_and_pickled(tmp_path):
    sol = solve(pde.System(WAVE, (0, 1)))
    sol.save(tmp_path / "wave.npz")
    for copy in (galerkin.load(tmp_path / "wave.npz"), pickle.loads(pickle.dumps(sol))):
        assert copy["u"](0.3, 0.4) == sol["u"](0.3, 0.4)
        assert copy.details["case"] == "ii"


@pytest.mark.parametrize(
    "options", [{}, {"weight": "chebyshev", "form": "physical"}, {"solver": "iterative"}]
)
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("dx((2 + x)*u) = cos(x); u(-1) = -sin(1)", "sin(x)/(2 + x)"),
        ("dx((2 + x)*u) = cos(x); u(1) = sin(1)/3", "sin(x)/(2 + x)"),
        ("dx(x*u) = (1 + x)*exp(x)", "exp(x)"),
        ("-x*u_x - u = -(1 + x)*exp(x)", "exp(x)"),
        ("-x*u_x + 2.5*u = (2.5 - x)*exp(x); u(-1) = exp(-1); u(1) = exp(1)", "exp(x)"),
    ],
)
def test_steady(text, exact, options):
    assert_solves(solve(pde.System(text, (-1, 1)), None, **options), vectorize(parse_expression(exact), [x]))


def test_steady_iterations_do_not_grow_with_the_degree():
    system = pde.System("(2 + sin(2*pi*x))*u_x + u = exp(x); u(-1) = 0", (-1, 1))
    counts = [solve(system, None, degree=n, solver="iterative").details["iterations"][0] for n in (128, 256)]
    assert 1 < counts[0] == counts[1] < 25
