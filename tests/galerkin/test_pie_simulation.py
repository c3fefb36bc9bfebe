"""Simulation with the method "pie": accuracy, honesty of the estimate, and what it says when it fails."""

import math

import attrs
import numpy as np
import pytest
import scipy.special

import galerkin
import pde
from galerkin import AccuracyWarning, GalerkinError, MethodError, SolveError
from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.timeline import survey
from opvar.expressions import parse_expression
from tests.galerkin.pie_cases import DELAYS, DRIVEN, HEAT, PINNED, ROUGH, SMOOTH, UNIT, UNITS, ZERO_ENDS
from tests.galerkin.solved import Case
from tests.pde.manufactured import forced

NODES, WEIGHTS = np.polynomial.legendre.leggauss(100)
XS, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2
MODE = Case(
    HEAT + "u(x, 0) = sin(pi*x)", UNIT, 0.1, {"u": lambda x, t: np.sin(np.pi * x) * np.exp(-(np.pi**2) * t)}
)
CASES = {**SMOOTH, **UNITS, **ROUGH, **DELAYS}


def solve(text, t_end, **options):
    return galerkin.solve(pde.System(text, domain=UNIT), t_end, method="pie", **options)


@pytest.mark.parametrize("name", CASES)
def test_the_default_tolerance_is_met_everywhere(name):
    CASES[name].check()


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
@pytest.mark.parametrize("name", ["periodic wave", "short waves", "tip mass", "step", "retarded", "history"])
def test_a_loose_tolerance_is_met_too(name, tol):
    CASES[name].check(tol, tol=tol)


@pytest.mark.parametrize("name", ["insulated", "damper", "coefficient in x and t", "of a function"])
def test_the_chebyshev_weight(name):
    CASES[name].check(weight="chebyshev")


def test_insulated_ends_keep_the_mass():
    u = solve("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = 0; u(x, 0) = exp(x)", 10)["u"]
    assert np.abs(WEIGHTS @ u(XS[:, None], [0.01, 1, 10]) - (math.e - 1)).max() < 1e-12


def test_the_schroedinger_equation_keeps_its_norm():
    u = SMOOTH["schroedinger"].solve()["u"]
    assert np.abs(WEIGHTS @ np.abs(u(XS[:, None], np.linspace(0, 1, 30))) ** 2 - 1).max() < 1e-10


def test_temperatures_are_accurate_relative_to_their_variation():
    case = Case(
        "u_t = u_xx; u(0, t) = 300; u(1, t) = 300; u(x, 0) = 300 + sin(5*pi*x)",
        UNIT,
        0.01,
        {"u": lambda x, t: 300 + np.sin(5 * np.pi * x) * np.exp(-25 * np.pi**2 * t)},
    )
    case.check(1e-6 / 300, tol=1e-6)


def test_a_decayed_solution_keeps_its_relative_accuracy():
    assert attrs.evolve(MODE, t_end=5).solve()["u"](0.5, 5) == pytest.approx(
        math.exp(-5 * np.pi**2), rel=1e-9, abs=0
    )


def test_the_zero_solution():
    solution = solve(HEAT + "u(x, 0) = 0", 1)
    assert not solution["u"](XS, 0.5).any()
    assert solution.error_estimate < 1e-14


def test_an_output_that_is_zero_by_symmetry_spoils_nothing():
    assert np.abs(SMOOTH["outputs"].solve()["none"](np.linspace(0, 0.5, 20))).max() < 1e-12


def test_a_huge_degree():
    solution = MODE.check(1e-13, degree=20_000)
    assert solution.degree == 20_000


def test_a_mode_that_the_discretization_invents_does_not_grow():
    # At equal wave speeds the highest discrete mode of a Timoshenko beam has a positive real part.
    case = Case(
        """u_tt = u_xx - w_x + 3*sin(2*x + t) - sin(x - 2*t)
        w_tt = w_xx + u_x - w - 2*cos(x - 2*t) - 2*cos(2*x + t)
        u(0, t) = sin(t); w(0, t) = cos(2*t); w_x(1, t) = -sin(1 - 2*t)
        u_x(1, t) - w(1, t) = 2*cos(2 + t) - cos(1 - 2*t)
        u(x, 0) = sin(2*x); u_t(x, 0) = cos(2*x); w(x, 0) = cos(x); w_t(x, 0) = 2*sin(x)""",
        UNIT,
        150,
        {"u": lambda x, t: np.sin(2 * x + t), "w": lambda x, t: np.cos(x - 2 * t)},
    )
    assert case.check().details["steps"] < 400


@pytest.mark.parametrize("back", ["z(t)", "z(t - 0.4)", "cos(t)*z(t)"])
def test_a_weak_coupling_does_not_loosen_the_accuracy_of_a_state(back):
    text = f"""u_t = u_xx + 1e-24*{back}; u_x(0, t) = 0; u_x(1, t) = 0; u(x, 0) = 1
        z_tt(t) = 900*(u(0, t) - z(t)); z(0) = 0; z_t(0) = 0"""
    Case(text, UNIT, 1, {"z": lambda t: 1 - np.cos(30 * t)}).check()


@pytest.mark.parametrize("drive", ["u(0.5, t)", "u(0.5, t - 0.1)", "cos(t)*u(0.5, t)"])
def test_a_state_that_is_zero_by_symmetry_spoils_nothing(drive):
    solution = solve(HEAT + f"u(x, 0) = sin(2*pi*x); z_t(t) = {drive}; z(0) = 0", 0.3)
    assert abs(solution["z"](0.3)) < 1e-14
    assert solution.details["steps"] < 30


def test_a_tiny_state_beside_a_huge_one_has_its_own_accuracy():
    text = HEAT + "u(x, 0) = 1e8*sin(pi*x); z_tt(t) = -1e4*z(t); z(0) = 1e-9; z_t(0) = 0"
    Case(text, UNIT, 1, {"z": lambda t: 1e-9 * np.cos(100 * t)}).check()


def test_a_rough_start_of_fourth_order_leaves_no_rounding_behind():
    k = np.pi * np.arange(1, 400, 2)
    exact = {"u": lambda x, t: (4 / k * np.sin(k * x)) @ np.exp(-(k[:, None] ** 4) * t)}
    text = "u_t = -u_xxxx; " + PINNED + "u(x, 0) = 1"
    Case(text, UNIT, 0.01, exact, {"parameters": {"L": 1}}, since=1e-5).check()


def test_a_small_fast_vibration_is_not_passed_over():
    omega = 100 * np.pi**2

    def exact(x, t):
        return (
            1e4 * np.sin(np.pi * x) * (np.sin(t / 10) - np.sin(omega * t) / (10 * omega)) / (omega**2 - 0.01)
        )

    text = "u_tt = -1e4*u_xxxx + 1e4*sin(t/10)*sin(pi*x)\n" + PINNED + "u(x, 0) = 0\n u_t(x, 0) = 0"
    Case(text, UNIT, 5, {"u": exact}, {"parameters": {"L": 1}}).check(1e-6, tol=1e-6)


class TestInputs:
    def test_samples_are_joined_by_straight_lines(self):
        times = np.linspace(0, 2, 41)
        system = pde.System("z_t(t) = w(t); z(0) = 0", inputs=["w"])
        z = galerkin.solve(system, 2, inputs={"w": (times, times**2)})["z"]
        assert np.allclose(z(times), times**3 / 3 + times * 0.05**2 / 6, rtol=0, atol=1e-13)

    def test_a_narrow_smooth_pulse_is_not_missed(self):
        exact = {"z": lambda t: 5e-4 * math.sqrt(np.pi) * (1 + scipy.special.erf((t - 6.1) / 1e-3))}
        Case("z_t(t) = exp(-((t - 6.1)/1e-3)^2); z(0) = 0", None, 100, exact).check()

    def test_a_square_wave_in_a_callable(self):
        exact = {"z": lambda t: np.arccos(np.cos(7 * t)) / 7}
        inputs = {"inputs": {"w": lambda t: np.sign(np.sin(7 * t))}}
        Case("z_t(t) = w(t); z(0) = 0", None, 5, exact, {"inputs": ["w"]}, inputs).check()

    def test_each_kink_in_a_callable_costs_one_step(self):
        inputs = {"inputs": {"w": lambda t: np.abs(np.sin(t))}}
        exact = {"z": lambda t: 2 * (t // np.pi) + 1 - np.cos(t % np.pi)}
        solution = Case("z_t(t) = w(t); z(0) = 0", None, 20, exact, {"inputs": ["w"]}, inputs).check()
        assert solution.details["steps"] <= 14

    def test_a_root_in_time(self):
        Case("z_t(t) = sqrt(t); z(0) = 0", None, 2, {"z": lambda t: t**1.5 / 1.5}).check()

    def test_an_output_passes_on_a_jump_in_the_input(self):
        system = pde.System(DRIVEN, domain=UNIT, inputs=["w"], outputs={"y": "u(1, t) + 2*w(t)"})
        y = galerkin.solve(system, 1, inputs={"w": "where(t < 0.5, 0, 1)"})["y"]
        assert y([0.25, 0.5, 0.75]) == pytest.approx([0, 0, 3], abs=1e-12)


@pytest.fixture(scope="module")
def quenched():
    return ROUGH["constant start"].solve()


class TestInitialLayer:
    def test_the_start_is_the_data_itself(self, quenched):
        assert quenched["u"](np.linspace(0, 1, 11), 0) == pytest.approx(1, abs=1e-14)

    def test_evaluating_inside_it_warns(self, quenched):
        ((start, stop),) = quenched.details["layers"]
        assert start == 0 < stop < 1e-4
        with pytest.warns(AccuracyWarning, match="rough data"):
            quenched["u"](0.5, stop / 2)

    def test_the_estimate_holds_from_its_end(self, quenched):
        xs, ts = (
            np.geomspace(1e-6, 0.5, 200)[:, None],
            quenched.details["layers"][0][1] * np.geomspace(1, 10, 30),
        )
        assert np.abs(quenched["u"](xs, ts) - scipy.special.erf(xs / np.sqrt(4 * ts))).max() <= 1e-10

    def test_smooth_data_have_none(self):
        assert MODE.solve().details["layers"] == ()


class TestMissedTolerance:
    def missed(self, case, match, **options):
        with pytest.warns(AccuracyWarning, match=match):
            solution = case.solve(**options)
        assert solution.error_estimate / 30 <= case.error(solution) <= 3 * solution.error_estimate

    @pytest.fixture(autouse=True)
    def impatient(self, monkeypatch):
        monkeypatch.setattr("galerkin.adaptive.lines.PATIENCE", 0.2)

    def test_a_low_degree(self):
        self.missed(MODE, "Raise degree", degree=6)

    def test_a_long_step(self):
        self.missed(MODE, "Lower dt", integrator="bdf3", dt=0.01)

    def test_a_step_at_which_the_integrator_is_unstable(self):
        case = Case("z_t(t) = 1j*z(t); z(0) = 1", None, 500, {"z": lambda t: np.exp(1j * t)})
        self.missed(case, "Lower dt", integrator="bdf4", dt=1)

    def test_a_tolerance_below_rounding(self):
        self.missed(MODE, "Rounding", tol=1e-18)

    def test_an_unstable_mode_that_only_rounding_excites(self):
        text = "u_t = u_xx + 30*u; " + ZERO_ENDS + "u(x, 0) = sin(2*pi*x)"
        exact = {"u": lambda x, t: np.sin(2 * np.pi * x) * np.exp((30 - 4 * np.pi**2) * t)}
        self.missed(Case(text, UNIT, 1, exact), "growing modes")

    def test_a_vibration_too_fast_to_follow(self, monkeypatch):
        monkeypatch.setattr("galerkin.adaptive.lines.RUN_BUDGET", 0.2)
        exact = {"z": lambda t: np.sin(t) - 1e-7 * np.sin(1e7 * t)}
        case = Case("z_tt(t) = 1e14*(sin(t) - z(t)); z(0) = 0; z_t(0) = 0", None, 10, exact)
        self.missed(case, "fast oscillation")

    def test_a_plucked_string(self):
        def exact(x, t):
            return (np.arcsin(np.sin(np.pi * (x - t))) + np.arcsin(np.sin(np.pi * (x + t)))) / (2 * np.pi)

        text = "u_tt = u_xx\n" + ZERO_ENDS + "u(x, 0) = 0.5 - abs(x - 0.5)\n u_t(x, 0) = 0"
        self.missed(Case(text, UNIT, 1, {"u": exact}), "not smooth")

    def test_a_singular_end_points_to_sinc(self):
        text = (
            "u_t = u_xx + exp(-t)*(x^(-1.5)/4 - sqrt(x)); u(0, t) = 0; u(1, t) = exp(-t); u(x, 0) = sqrt(x)"
        )
        self.missed(Case(text, UNIT, 1, {"u": lambda x, t: np.sqrt(x) * np.exp(-t)}), "sinc")


class TestRefusals:
    def test_overflow_keeps_the_solution_so_far(self):
        with pytest.raises(SolveError, match="floating point") as stopped:
            solve("u_t = u_xx + 1000*u\n" + ZERO_ENDS + "u(x, 0) = sin(pi*x)", 1)
        assert 0.6 < stopped.value.time < 0.72
        assert stopped.value.solution["u"](0.5, 0.5) == pytest.approx(math.exp(500 - np.pi**2 / 2), rel=1e-9)

    def test_too_many_steps(self, monkeypatch):
        monkeypatch.setattr("galerkin.adaptive.lines.RUN_BUDGET", 0.1)
        with pytest.raises(SolveError, match="too many steps"):
            galerkin.solve(pde.System("z_t(t) = 1j*z(t); z(0) = 1"), 1e12)

    @pytest.mark.parametrize(
        ("options", "match"),
        [({"integrator": "rk4"}, "radau"), ({"weight": "jacobi"}, "legendre"), ({"degree": 2}, "order")],
    )
    def test_bad_options(self, options, match):
        with pytest.raises(GalerkinError, match=match):
            MODE.solve(**options)

    @pytest.mark.parametrize(
        ("name", "match"),
        [
            ("retarded", "delays"),
            ("diffusivity in time", "vary in time"),
            ("algebraic state", "invertible mass"),
        ],
    )
    def test_the_papers_integrators_say_what_they_lack(self, name, match):
        with pytest.raises(MethodError, match=match):
            CASES[name].solve(integrator="exact")

    def test_data_that_are_not_finite(self):
        with pytest.raises(GalerkinError, match="NaN or infinite at t = "):
            solve(DRIVEN.replace("w(t)", "sqrt(1 - t)"), 2)


@pytest.mark.parametrize("delay", [0.15, 0.2])
def test_rounding_from_differentiating_the_past_is_reported(delay):
    text = f"u = u_xx; u(0, t) = 0; u_x(1, t) = 0; w_t = -w_x + u_t; w(0, t) = u_xtt(1, t - {delay})"
    system, _ = forced(text, {"u": "x^3*t + x + t^2 + 1", "w": "x^2 - t^3*x + 2"})
    with pytest.warns(AccuracyWarning, match="derivatives of delayed values"):
        solution = galerkin.solve(system, 0.5, tol=1e-11)
    xs, ts = XS[:, None], np.linspace(0, 0.5, 101)
    error = np.abs(solution["w"](xs, ts) - (xs**2 - ts**3 * xs + 2)).max() / 3
    assert error <= 10 * solution.error_estimate < 1e-4


def test_a_loose_tolerance_takes_no_more_steps_than_a_tight_one():
    assert MODE.solve(tol=1e-4).details["steps"] <= MODE.solve(tol=1e-12).details["steps"]


def test_a_progress_bar_on_request(capsys):
    MODE.solve(progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_narrow_smooth_pulse_is_followed_without_a_restart():
    pulse = "exp(-((t - 37)/0.02)^2)"
    assert survey([KnownFunction("pulse", parse_expression(pulse))], [], 0, 100)[0] == []
    solution = galerkin.solve(pde.System(f"z_t(t) = {pulse}; z(0) = 0"), 100)
    assert solution["z"](100) == pytest.approx(0.02 * math.sqrt(math.pi), rel=1e-10)
