"""The method "fractional" on problems with closed-form solutions, and what it refuses."""

import math
import pickle

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from scipy.special import erf, erfcx, gamma

import galerkin
import pde
from tests.galerkin.fractional_cases import hypercube, largest_error, mittag_leffler
from tests.galerkin.sinc_cases import sine_series

UNIT, SQUARE = (0, 1), {"x": (0, 1), "y": (0, 1)}
SINE = "u(0, t) = u(1, t) = 0; u(x, 0) = sin(pi*x)"
SIDES = "u(0, y) = u(1, y) = u(x, 0) = u(x, 1) = 0"
WALLS = "u(0, y, t) = u(1, y, t) = u(x, 0, t) = u(x, 1, t) = 0"
SHARES = np.array([0, 1e-9, 1e-4, 0.01, 0.13, 0.3, 0.5, 0.601, 0.77, 0.999, 1])


def sub_diffusion(x, t):
    return sin(pi * x) * erfcx(pi**2 * t**0.5)


def error_of(solution, exact):
    field = solution[next(iter(solution))]
    grid = np.ix_(*(a + (b - a) * SHARES for a, b in field.ranges))
    return np.abs(field(*grid) - exact(*grid)).max() / np.abs(exact(*grid)).max()


def check(system, exact, t_end=1, **options):
    solution = galerkin.solve(system, None if system.steady else t_end, method="fractional", **options)
    assert error_of(solution, exact) <= min(1e-10, 10 * solution.error_estimate + 1e-14)
    return solution


@pytest.mark.parametrize("order", [0.1, 0.5, 0.77, 0.95])
def test_sub_diffusion_meets_the_tolerance_from_the_start(order):
    system = pde.System(f"caputo(u, t, {order}) = u_xx; {SINE}", UNIT)
    check(system, lambda x, t: sin(pi * x) * mittag_leffler(order, pi**2 * t**order))


CASES = {
    "a long relaxation": ("caputo(z, t, 0.5) = -z(t); z(0) = 1", None, 1000, lambda t: erfcx(t**0.5)),
    "a step": (
        "caputo(z, t, 0.5) = -z + where(t < 0.3, 1, 0); z(0) = 0", None, 1,
        lambda t: erfcx(np.maximum(t - 0.3, 0) ** 0.5) - erfcx(t**0.5),
    ),
    "forcing infinite at the start": (
        "rl(z, t, 0.6) = t^-0.4; z(0) = 0", None, 1, lambda t: t**0.2 * gamma(0.6) / gamma(1.2),
    ),
    "a pulse between the first nodes": (
        "z_t(t) = 1 + 1000*exp(-1e6*(t - 0.6)^2); z(0) = 0", None, 1,
        lambda t: t + pi**0.5 / 2 * (1 + erf(1000 * (t - 0.6))),
    ),
    "a tiny power at the start": (
        "rl(u, x, 1.07) = 1; u(0) = 0; u(1) = 2", UNIT, None,
        lambda x: (x**1.07 - x**0.07) / gamma(2.07) + 2 * x**0.07,
    ),
    "heat in a square": (
        f"u_t = u_xx + u_yy; {WALLS}; u(x, y, 0) = sin(pi*x)*sin(2*pi*y)", SQUARE, 1,
        lambda x, y, t: sin(pi * x) * sin(2 * pi * y) * exp(-5 * pi**2 * t),
    ),
    "Schroedinger": (
        f"1j*u_t = -u_xx - u_yy; {WALLS}; u(x, y, 0) = sin(pi*x)*sin(pi*y)", SQUARE, 1,
        lambda x, y, t: sin(pi * x) * sin(pi * y) * exp(-2j * pi**2 * t),
    ),
    "Laplace on a box": (
        "u_xx + u_yy = 0; u(0, y) = cos(y); u(2, y) = exp(2)*cos(y); u(x, -1) = exp(x)*cos(1);"
        "u(x, 3) = exp(x)*cos(3)", {"x": (0, 2), "y": (-1, 3)}, None, lambda x, y: exp(x) * cos(y),
    ),
    "Helmholtz that does not separate": (
        "u_xx + u_yy + 400*u = (400 - x^2 - y^2)*sin(x*y); u(0, y) = u(x, 0) = 0; u(1, y) = sin(y);"
        "u(x, 1) = sin(x)", SQUARE, None, lambda x, y: sin(x * y),
    ),
    "transport both ways": (
        "u_t + u_x - 2*u_y = 0; u(0, y, t) = sin(y + t); u(x, 1, t) = sin(x + 1 + t);"
        "u(x, y, 0) = sin(x + y)",
        SQUARE, 5, lambda x, y, t: sin(x + y + t),
    ),
    "rl with values at both ends": (
        "caputo(u, t, 0.4) - rl(u, x, 1.6) = caputo((1 + t)*(2 + x), t, 0.4) - rl((1 + t)*(2 + x), x, 1.6);"
        "u(-1, t) = 1 + t; u(1, t) = 3 + 3*t; u(x, 0) = 2 + x", (-1, 1), 2, lambda x, t: (1 + t) * (2 + x),
    ),
    "caputo in space with a slope": (
        "u_t - caputo(u, x, 1.6) = 2 + x^2 - 2*(1 + t)*x^0.4/gamma(1.4); u(0, t) = 2 + 2*t;"
        "u_x(1, t) = 2 + 2*t; u(x, 0) = 2 + x^2", UNIT, 2, lambda x, t: (1 + t) * (2 + x * x),
    ),
    "several orders in time": (
        "u_t + caputo(u, t, 0.5) + 2*caputo(u, t, 0.2) - u_xx = sin(pi*x)*"
        f"(2*t + 2*t^1.5/gamma(2.5) + 4*t^1.8/gamma(2.8) + pi^2*(1 + t^2)); {SINE}", UNIT, 1,
        lambda x, t: (1 + t * t) * sin(pi * x),
    ),
    "varying coefficients": (
        "caputo(u, t, 0.5) = dx((1 + x)*u_x) - (x + t)*u + t^0.5/gamma(1.5)*x^2 - t*(2 + 4*x)"
        " + (x + t)*t*x^2; u(0, t) = 0; u(1, t) = t; u(x, 0) = 0", UNIT, 1, lambda x, t: t * x * x,
    ),
    "insulated ends": (
        "caputo(u, t, 0.5) = u_xx; u_x(0, t) = u_x(1, t) = 0; u(x, 0) = 1 + cos(pi*x)", UNIT, 1,
        lambda x, t: 1 + cos(pi * x) * erfcx(pi**2 * t**0.5),
    ),
    "periodic ends": (
        "caputo(u, t, 0.5) = u_xx; u(0, t) = u(2*pi, t); u_x(0, t) = u_x(2*pi, t); u(x, 0) = sin(x + 1)",
        (0, "2*pi"), 1, lambda x, t: sin(x + 1) * erfcx(t**0.5),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    text, domain, t_end, exact = CASES[name]
    check(pde.System(text, domain), exact, t_end)


@pytest.mark.parametrize(
    "name", ["rl with values at both ends", "several orders in time", "transport both ways"]
)
def test_the_papers_basis_lifts_data_and_says_how_far_off_it_is(name):
    text, domain, t_end, exact = CASES[name]
    with pytest.warns(galerkin.AccuracyWarning, match="Raise degree") as caught:
        solution = galerkin.solve(pde.System(text, domain), t_end, degree=16, basis="jacobi")
    assert caught[0].filename == __file__
    assert solution.error_estimate / 30 < error_of(solution, exact) < min(0.02, 3 * solution.error_estimate)


def test_a_given_degree_takes_the_better_basis():
    solution = check(pde.System(f"caputo(u, t, 0.5) = u_xx; {SINE}", UNIT), sub_diffusion, degree=40)
    assert (solution.degree, solution.details["basis"]) == (40, "graded")


def test_corners_and_jumps_in_poissons_equation():
    """By symmetry the centre gets a quarter of its value under a uniform load from each quarter."""
    k = pi * np.arange(1, 40, 2)
    centre = 1 / 8 - (4 * sin(k / 2) / k**3 / np.cosh(k / 2)).sum()
    system = pde.System(f"-u_xx - u_yy = where(x < 0.5 and y > 0.5, 1, 0); {SIDES}", SQUARE)
    solution = galerkin.solve(system, tol=1e-9)
    assert solution.method == "fractional"
    assert solution["u"](0.5, 0.5) == pytest.approx(centre / 4, abs=1e-9 * solution["u"](0.35, 0.65))


def test_callables_and_inputs():
    def forcing(x, y):
        return (x**-0.5 / gamma(0.5) - 2 * x**0.5 / gamma(1.5)) * y + (x * x - x) * y**0.5 / gamma(1.5)

    text = "rl(u, y, 0.5) - rl(u, x, 1.5) = f(x, y); u(0, y) = u(1, y) = u(x, 0) = 0"
    check(pde.System(text, SQUARE, parameters={"f": forcing}), lambda x, y: (x * x - x) * y)
    driven = pde.System("caputo(z, t, 0.5) = -z + w; z(0) = 0", inputs=["w"])
    check(driven, CASES["a step"][3], inputs={"w": ([0, 0.3, 0.3, 1], [1, 1, 0, 0])})
    hidden = galerkin.solve(driven, 1, inputs={"w": lambda t: 1.0 * (t < 0.3)})
    assert hidden["z"](1) == pytest.approx(CASES["a step"][3](1), abs=1e-10)


def test_rough_initial_data_leaves_a_layer_that_warns():
    system = pde.System("u_t = u_xx; u(0, t) = u(1, t) = 0; u(x, 0) = 1", UNIT)
    u = galerkin.solve(system, 1, method="fractional", tol=1e-5)["u"]
    x, t = SHARES[:, None], np.array([0.01, 0.1, 1])
    assert u(x, t) == pytest.approx(sine_series(x, t, lambda k: 4 / k), abs=1e-5)
    assert u(x, 0) == pytest.approx(1)
    with pytest.warns(galerkin.AccuracyWarning, match="rough data"):
        u(0.5, 1e-14)


def test_growth_is_followed():
    solution = galerkin.solve(pde.System("caputo(z, t, 0.5) = z; z(0) = 1"), 25)
    assert error_of(solution, lambda t: erfcx(-(t**0.5))) < 10 * solution.error_estimate < 1e-9


def test_four_dimensions_meet_the_tolerance_and_any_shapes_broadcast():
    system, exact = hypercube(4)
    u = galerkin.solve(system, 1, tol=1e-8)["u"]
    assert largest_error(u, exact, 9) < 1e-8
    random = np.random.default_rng(0)
    for shapes in ([(5,)] * 4, [(3, 1), (4,), (), (3, 4)], [(2, 1, 1), (1,), (3, 1), (2, 1, 1)], [()] * 4):
        points = [random.random(shape) for shape in shapes]
        assert u(*points) == pytest.approx(exact(*points), abs=1e-6)
    dense = np.meshgrid(*[np.linspace(0, 1, 3)] * 4)
    assert u(*dense) == pytest.approx(exact(*dense), abs=1e-6)


def test_a_power_of_a_product_needs_no_grid_in_ten_dimensions():
    names = [f"x{j}" for j in range(9)]
    product = f"(t*{'*'.join(f'(1 + {name})' for name in names)})"
    rates = " + ".join(["1/t", *(f"1/(1 + {name})" for name in names)])
    faces = [f"u({', '.join('-1' if v == name else v for v in names)}, t) = 0" for name in names]
    left = " + ".join(["u_t", *(f"diff(u, {name})" for name in names)])
    text = [f"{left} = 1.5*{product}^1.5*({rates})", f"u({', '.join(names)}, 0) = 0", *faces]
    u = galerkin.solve(pde.System(text, dict.fromkeys(names, (-1, 1))), 1, degree=2, basis="jacobi")["u"]
    points = np.random.default_rng(0).random((10, 50))
    assert u(*points) == pytest.approx((points[-1] * (1 + points[:-1]).prod(axis=0)) ** 1.5, rel=1e-9)


def test_outputs_files_and_plots(tmp_path):
    outputs = {"mean": "integral(u(s, t), s, 0, 1)", "probe": "2*u(0.5, t) + 1"}
    solution = galerkin.solve(pde.System(f"caputo(u, t, 0.5) = u_xx; {SINE}", UNIT, outputs=outputs), 1)
    assert solution["mean"](SHARES) == pytest.approx(2 / pi * sub_diffusion(0.5, SHARES), abs=1e-10)
    assert solution["probe"](SHARES) == pytest.approx(2 * sub_diffusion(0.5, SHARES) + 1, abs=1e-10)
    solution.save(tmp_path / "u.npz")
    for copy in (galerkin.load(tmp_path / "u.npz"), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(copy["u"](SHARES, 0.3), solution["u"](SHARES, 0.3))
        assert copy["mean"](0.3) == solution["mean"](0.3)
    x, values = solution.plot("u", kind="snapshots", times=[0.5]).axes[0].lines[0].get_data()
    assert values == pytest.approx(sub_diffusion(x, 0.5), abs=1e-10)


@pytest.mark.parametrize(
    ("text", "domain", "message"),
    [
        ("caputo(u, t, 0.5) = u_xx; u(0, t) = 0; u(x, 0) = 0", UNIT, r"give u\(1, t\)"),
        ("caputo(u, t, 0.5) = u_xx; u(0, t) = u(1, t) = 0", UNIT, r"give u\(x, 0\)"),
        (f"u_t + rl(u, x, 0.5) = 1; {SINE}", UNIT, r"keep only u\(0, t\)"),
        ("u_t + u_x + u_y = 0; u(1, y, t) = u(x, 0, t) = 0; u(x, y, 0) = 0", SQUARE, "where the flow leaves"),
        (f"caputo(u, t, 0.5) = -u_xx; {SINE}", UNIT, "backward"),
        (f"u_xx - u_yy = 1; {SIDES}", SQUARE, "signs of u_xx and u_yy"),
        (f"u_xx + u_yy + 2*pi^2*u = 1; {SIDES}", SQUARE, "no unique solution"),
        (f"rl(u, t, 0.5) = u_xx; {SINE}", UNIT, "use caputo"),
        ("caputo(z, t, 0.5) = t^-0.7; z(0) = 0", None, "must be above -0.5"),
        (f"caputo(u, t, 1.5) = u_xx; {SINE}", UNIT, "the highest is 1"),
        (f"caputo(u, t, 0.5) = t*u_xx; {SINE}", UNIT, "ties t and x together"),
        (f"caputo(u, t, 0.5) = u_xx + u^2; {SINE}", UNIT, "nonlinear"),
        (f"u_xx + u_xy + u_yy = 1; {SIDES}", SQUARE, "u_xy is a mixed derivative"),
        (f"caputo(u, t, 0.5) = u_xx + log(x - 2); {SINE}", UNIT, "NaN or infinite at x ="),
        (f"u_tt = u_xx; u_t(x, 0) = 0; {SINE}", UNIT, 'Use method="pie"'),
    ],
)
def test_refusals_name_their_cause(text, domain, message):
    system = pde.System(text, domain)
    with pytest.raises((pde.PdeError, galerkin.GalerkinError), match=message):
        galerkin.solve(system, None if system.steady else 1, method="fractional")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.1}, "leave out dt"),
        ({"basis": "fourier"}, "basis must"),
        ({"degree": 1}, "from 2 to"),
        ({"t_end": math.inf}, "finite t_end"),
    ],
)
def test_options_that_do_not_apply(options, message):
    with pytest.raises(galerkin.GalerkinError, match=message):
        galerkin.solve(pde.System(f"caputo(u, t, 0.5) = u_xx; {SINE}", UNIT), **{"t_end": 1, **options})
