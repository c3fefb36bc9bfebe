"""Solutions on a box, against closed forms and manufactured solutions."""

import re

import numpy as np
import pytest
import sympy

import galerkin
import pde
from galerkin import AccuracyWarning, GalerkinError

SQUARE = {"x": (0, 1), "y": (0, 1)}
CUBE = {**SQUARE, "z": (0, 1)}
SIDES = "u(0, y); u(1, y); u(x, 0); u(x, 1)"
WALLS = SIDES.replace(")", ", t)")
START = "u(x, y, 0)"
WAVE = "exp(-t)*sin(2*x + y + 3*t)"
BENT = "exp(x)*sin(2*y) + cos(3*x*y)"


def zero(rows):
    return "; ".join(f"{row} = 0" for row in rows.split(";"))


def manufactured(rows, exact, domain):
    """Set each row equal to its value at the exact states, which SymPy works out from the text."""
    order = [*map(sympy.Symbol, domain), sympy.Symbol("t")]

    def value(match):
        name, derivatives, places = match.groups()
        expr = sympy.sympify(exact[name])
        own = [v for v in order if expr.has(v)]
        for letter in derivatives or "":
            expr = expr.diff(sympy.Symbol(letter))
        points = map(sympy.sympify, places[1:-1].split(",")) if places else own
        return f"({expr.subs(dict(zip(own, points, strict=True)), simultaneous=True)})"

    def side(row):
        text = re.sub(rf"\b({'|'.join(exact)})(?:_([a-z]+))?\b(\([^()]*\))?", value, row)
        expr = sympy.sympify(text, {"integral": lambda f, *limits: sympy.integrate(f.expand(), limits)})
        return re.sub(r"\bE\b", "exp(1)", re.sub(r"\bI\b", "1j", str(expr)))

    return "; ".join(f"{row} = {side(row)}" for row in rows.split(";"))


def error_of(field, exact, start=0.0):
    spans = zip(field.variables, field.ranges, strict=True)
    grid = np.ix_(*(np.linspace(start if name == "t" else a, b, 13) for name, (a, b) in spans))
    truth = (exact if callable(exact) else sympy.lambdify(field.variables, sympy.sympify(exact)))(*grid)
    return np.abs(field(*grid) - truth).max() / np.abs(truth).max()


def check(solution, exact):
    assert solution.method == "tensor"
    for name, formula in exact.items():
        assert error_of(solution[name], formula) <= max(10 * solution.error_estimate, 1e-13)
    assert solution.error_estimate <= 1e-10


MANUFACTURED = {
    "heat with mixed conditions that vary in time": (
        f"u_t - u_xx - u_yy; u_x(0, y, t); u(1, y, t); u(x, 0, t); u_y(x, 1, t) + 2*u(x, 1, t); {START}",
        {"u": WAVE}, SQUARE, 1,
    ),
    "rotating transport": (
        f"u_t - y*u_x + x*u_y; u(2, y, t); u(x, 1, t); {START}",
        {"u": "sin(2*x*cos(t) + 2*y*sin(t))"}, {"x": (1, 2), "y": (1, 2)}, 1,
    ),
    "steady, and does not separate": (
        "(1 + 3*x*y)*u_xx + u_xy + u_yy - 10*x*y*u; u_x(0, y) - (1 + y)*u(0, y); u(1, y); u_y(x, 0); u(x, 1)",
        {"u": BENT}, SQUARE, None,
    ),
    "heat in a cube": (
        "u_t - u_xx - u_yy - u_zz; u(0, y, z, t); u(1, y, z, t); u(x, 0, z, t); u_y(x, 1, z, t);"
        "u(x, y, 0, t); u(x, y, 1, t); u(x, y, z, 0)", {"u": "exp(-t)*sin(2*x + y - z)"}, CUBE, 1,
    ),
    "an annulus": (
        "u_t - u_rr - u_r/r - u_yy/r**2; u(1, y, t); u(2, y, t); u(r, 0, t) - u(r, 2*pi, t);"
        "u_y(r, 0, t) - u_y(r, 2*pi, t); u(r, y, 0)",
        {"u": "log(1 + r)*sin(y + t)"}, {"r": (1, 2), "y": (0, "2*pi")}, 1,
    ),
    "periodic transport": (
        f"u_t + u_x + 2*u_y; u(0, y, t) - u(1, y, t); u(x, 0, t) - u(x, 1, t); {START}",
        {"u": "sin(2*pi*(x - t))*cos(2*pi*(y - 2*t))"}, SQUARE, 2,
    ),
    "coefficients that vary in time": (
        "u_t - (1 + t*x)*u_xx - (2 + sin(t))*u_yy; u(0, y, t); u_x(1, y, t) + (1 + t*y)*u(1, y, t);"
        f"u(x, 0, t); u(x, 1, t); {START}", {"u": WAVE}, SQUARE, 1,
    ),
    "an absorbing face": (
        f"u_tt - u_xx - u_yy; u(0, y, t); u_t(1, y, t) + u_x(1, y, t); u(x, 0, t); u(x, 1, t); {START};"
        "u_t(x, y, 0)", {"u": WAVE}, SQUARE, 2,
    ),
    "acoustics": (
        "p_t + a_x + b_y; a_t + p_x; b_t + p_y; a(0, y, t); a(1, y, t); b(x, 0, t); b(x, 1, t); p(x, y, 0);"
        "a(x, y, 0); b(x, y, 0)", {"p": WAVE, "a": "cos(x*y - t)", "b": "x*sin(y + t)"}, SQUARE, 1,
    ),
    "an edge state and an ODE": (
        "u_t - u_xx - u_yy - x*z(t); p_t(x, t) - p_xx(x, t) - u_y(x, 0, t); p(0, t); p(1, t);"
        "z_t(t) - integral(integral(u(x, y, t), x, 0, 1), y, 0, 1); u(0, y, t) - y*z(t); u(1, y, t);"
        f"u(x, 0, t) - p(x, t); u(x, 1, t); {START}; p(x, 0); z(0)",
        {"u": "exp(-t)*(x**2*y + y**3)", "p": "cos(x - t)", "z": "cos(t)"}, SQUARE, 1,
    ),
    "a plate with a free edge": (
        "u_xxxx + 2*u_xxyy + u_yyyy; u(0, y); u_x(0, y); u(1, y); u_xx(1, y); u(x, 0); u_y(x, 0);"
        "u_yy(x, 1) + 0.3*u_xx(x, 1); u_yyy(x, 1) + 1.7*u_xxy(x, 1)", {"u": BENT}, SQUARE, None,
    ),
    "a clamped plate as two equations": (
        f"u_xx + u_yy - v; v_xx + v_yy; {SIDES}; u_x(0, y); u_x(1, y); u_y(x, 0); u_y(x, 1)",
        {"u": "sin(2*x + y)", "v": "cos(x*y)"}, SQUARE, None,
    ),
    "integrals in the equation and in a condition": (
        "u_xx + u_yy + integral((x + s)*u(s, y), s, 0, x); u(0, y); integral(u(s, y), s, 0, 1); u(x, 0);"
        "u(x, 1)", {"u": "x**2*y + y**3 + 1"}, SQUARE, None,
    ),
    "Schroedinger": (f"sqrt(-1)*u_t + u_xx + u_yy - 10*x*y*u; {WALLS}; {START}", {"u": WAVE}, SQUARE, 1),
}  # fmt: skip


@pytest.mark.parametrize("name", MANUFACTURED)
def test_manufactured_solutions(name):
    rows, exact, domain, t_end = MANUFACTURED[name]
    check(galerkin.solve(pde.System(manufactured(rows, exact, domain), domain), t_end), exact)


CLOSED_FORMS = {
    "a membrane with fixed and free edges": (
        "u_t = v; v_t = u_xx + u_yy; u(0, y, t) = u_x(1, y, t) = u_y(x, 0, t) = u(x, 1, t) = 0;"
        "u(x, y, 0) = sin(3*pi*x/2)*cos(pi*y/2); v(x, y, 0) = 0",
        {"u": "sin(3*pi*x/2)*cos(pi*y/2)*cos(pi*sqrt(10)/2*t)",
         "v": "-pi*sqrt(10)/2*sin(3*pi*x/2)*cos(pi*y/2)*sin(pi*sqrt(10)/2*t)"},
    ),
    "a hinged plate": (
        f"u_tt = -u_xxxx - 2*u_xxyy - u_yyyy; {zero(WALLS)}; u_xx(0, y, t) = u_xx(1, y, t) = 0;"
        "u_yy(x, 0, t) = u_yy(x, 1, t) = 0; u(x, y, 0) = sin(pi*x)*sin(2*pi*y); u_t(x, y, 0) = 0",
        {"u": "sin(pi*x)*sin(2*pi*y)*cos(5*pi**2*t)"},
    ),
    "a mode that grows from nothing": (
        "u_t = u_xx + (1 + x*y)*(u_yy + pi^2*u) + (100 + pi^2)*u + t^5*sin(pi*x)*sin(pi*y);"
        f"{zero(WALLS)}; u(x, y, 0) = 0", {"u": "120*exp(100*t)/100**6*sin(pi*x)*sin(pi*y)"},
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    text, exact = CLOSED_FORMS[name]
    check(galerkin.solve(pde.System(text, SQUARE), 1), exact)


def test_a_delay_inputs_and_outputs():
    """The mode's amplitude obeys a' = -a(t - 1) + 1, so it is 1 - t and then (t - 1)^2/2."""
    system = pde.System(
        f"u_t = u_xx + u_yy + 2*pi^2*u - u(x, y, t - 1) + w(x, y, t); {zero(WALLS)};"
        "u(x, y, 0) = sin(pi*x)*sin(pi*y)",
        SQUARE,
        inputs=["w"],
        history={"u": "2*sin(pi*x)*sin(pi*y)"},
        outputs={"mean": "integral(integral(u(x, y, t), x, 0, 1), y, 0, 1)", "flux": "u_x(0, y, t)"},
    )
    solution = galerkin.solve(system, 2, inputs={"w": "sin(pi*x)*sin(pi*y)"})

    def amplitude(t):
        return np.where(t < 1, 1 - t, (t - 1) ** 2 / 2)

    exact = {"mean": lambda t: 4 / np.pi**2 * amplitude(t)}
    check(solution, {**exact, "flux": lambda y, t: np.pi * np.sin(np.pi * y) * amplitude(t)})


def test_a_kernel_that_does_not_separate():
    """The integral of the kernel over s is log((2 + x + y)/(1 + x + y))."""
    text = "u_xx + u_yy + integral(u(s, y)/(1 + x + y + s), s, 0, 1) = y*log((2 + x + y)/(1 + x + y))"
    system = pde.System(f"{text}; u(0, y) = u(1, y) = y; u(x, 0) = 0; u(x, 1) = 1", SQUARE)
    check(galerkin.solve(system), {"u": "y"})


def test_heat_without_data_is_summed_from_its_modes():
    text = "u_t = u_xx + u_yy; u_x(0, y, t) = u_x(1, y, t) = u(x, 0, t) = u(x, 1, t) = 0"
    system = pde.System(f"{text}; u(x, y, 0) = cos(3*pi*x)*sin(pi*y)", SQUARE, outputs={"r": "u_t(0, y, t)"})
    decay = "sin(pi*y)*exp(-10*pi**2*t)"
    check(galerkin.solve(system, 0.1), {"u": f"cos(3*pi*x)*{decay}", "r": f"-10*pi**2*{decay}"})


def test_rounding_that_growth_magnifies_is_reported():
    text = f"u_t = u_xx + u_yy + 5*pi^2*u; {zero(WALLS)}; u(x, y, 0) = sin(2*pi*x)*sin(pi*y)"
    with pytest.warns(AccuracyWarning, match="Rounding"):
        galerkin.solve(pde.System(text, SQUARE), 1.2)


@pytest.mark.parametrize("source", ["1e6/pi*exp(-5e5*((x + y - 0.98)^2 + (x - y + 0.24)^2))", "f(x, y)"])
def test_a_narrow_source_acts_like_greens_function(source):
    def f(x, y):
        return 1e5 / np.pi * np.exp(-1e5 * ((x - 0.37) ** 2 + (y - 0.61) ** 2))

    system = pde.System(f"-u_xx - u_yy = {source}; {zero(SIDES)}", SQUARE, parameters={"f": f})
    k = np.pi * np.arange(1, 60)
    green = (
        2 * np.sin(0.37 * k) * np.sin(k / 2) * np.sinh(0.2 * k) * np.sinh(0.39 * k) / k / np.sinh(k)
    ).sum()
    assert galerkin.solve(system, method="tensor", tol=1e-8)["u"](0.5, 0.2) == pytest.approx(green, rel=1e-8)


def torsion(x, y):
    k, x, y = np.pi * np.arange(1, 40001, 2), x[..., None], y[..., None]
    layers = (np.exp(-k * y) + np.exp(-k * (1 - y))) / (1 + np.exp(-k))
    return (x * (1 - x) / 2)[..., 0] - (4 * np.sin(k * x) / k**3 * layers).sum(axis=-1)


def test_graded_cells_resolve_a_weak_corner():
    u = galerkin.solve(pde.System(f"-u_xx - u_yy = 1; {zero(SIDES)}", SQUARE), method="tensor")["u"]
    grid = np.ix_([1e-3, 0.02, 0.5], [1e-3, 0.02, 0.5])
    np.testing.assert_allclose(u(*grid), torsion(*grid), atol=1e-11)


def test_a_singular_corner_is_named_and_the_estimate_is_honest():
    lid = pde.System("u_xx + u_yy = 0; u(0, y) = u(1, y) = u(x, 0) = 0; u(x, 1) = 100", SQUARE)
    with pytest.warns(AccuracyWarning, match=r"corner x = [01], y = 1 .*u\(x, 1\) = 100"):
        solution = galerkin.solve(lid, method="tensor")
    assert solution.error_estimate > 0.01
    assert abs(solution["u"](0.5, 0.5) - 25) <= 100 * solution.details["error_inside"] < 1e-8


def test_a_solution_saves_plots_and_takes_scattered_points(tmp_path):
    text = manufactured(f"u_t - u_xx - u_yy; {WALLS}; {START}", {"u": WAVE}, SQUARE)
    galerkin.solve(pde.System(text, SQUARE), 1).save(tmp_path / "u.npz")
    u = galerkin.load(tmp_path / "u.npz")["u"]
    x, y, t = np.random.default_rng(0).random((3, 50))
    np.testing.assert_allclose(u(x, y, t), np.exp(-t) * np.sin(2 * x + y + 3 * t), atol=1e-11)
    assert u.plot(times=[0]).axes[0].collections[0].get_array().max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "error", "message"),
    [
        (f"u_xx + (1 + x*y)*u_yy = 1; {zero(SIDES)}", {"degree": 10**5}, GalerkinError, "GB of memory"),
        (f"u_xx + u_yy = u^2; {zero(SIDES)}", {}, GalerkinError, "must be linear"),
        (f"u_t = u_xx + u_yy; {zero(WALLS)}", {"t_end": 1}, pde.EquationError, "initial data is missing"),
        (
            "u_xx + (1 + x*y)*u_yy = cos(pi*x); u_x(0, y) = u_x(1, y) = u_y(x, 0) = u_y(x, 1) = 0",
            {},
            pde.IllPosedError,
            "singular",
        ),
    ],
)
def test_refusals(text, options, error, message):
    with pytest.raises(error, match=message):
        galerkin.solve(pde.System(text, SQUARE), **options)
