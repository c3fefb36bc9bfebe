import numpy as np
import pytest
from numpy import cos, exp, pi, sin, sqrt
from scipy import special
from scipy.interpolate import CubicSpline

import galerkin
from opvar import Opvar, OpvarError
from pde import System
from tests.textbook.answers import assert_solves, assert_spectrum, roots


def test_steel_wall_in_hot_oil():
    wall = System(
        "T(x, 0) = 253.15; -k*T_x(L, t) = h*(T(L, t) - T_inf); rho*c_p*T_t = k*T_xx; T_x(0, t) = 0",
        (0, 0.04),
        parameters={"k": 63.9, "L": 0.04, "h": 500, "T_inf": 333.15, "rho": 7832, "c_p": 434},
    )
    zs, rate = roots(lambda z: z * sin(z) - 20 / 63.9 * cos(z), 1e-3, 60, 15), 63.9 / 7832 / 434 / 0.04**2

    def series(x, t):
        return sum(4 * sin(z) / (2 * z + sin(2 * z)) * exp(-z * z * rate * t) * cos(25 * z * x) for z in zs)

    assert_solves(wall, "T", lambda x, t: 333.15 - 80 * series(x, t), 480)


def test_triangular_fin_needs_no_condition_at_its_tip():
    fin = System("dx(x*u_x) = 4*u; u(1) = 1", (0, 1))
    assert_solves(fin, "u", lambda x: special.i0(4 * sqrt(x)) / special.i0(4))


def test_counterflow_heat_exchanger():
    exchanger = System("Th' = -2*(Th - Tc); Tc' = Tc - Th; Th(0) = 100; Tc(1) = 20", (0, 1))
    assert_solves(exchanger, "Th", lambda x: 100 - 160 / (2 - exp(-1)) * (1 - exp(-x)))


def test_graetz_problem():
    tube = System("(1 - r^2)*u_t = u_rr + u_r/r; u(1, t) = 0", {"r": (0, 1)})
    assert_spectrum(tube, -(roots(lambda z: special.hyp1f1(0.5 - z / 4, 1, z), 1, 20, 4) ** 2))


def test_conductivity_that_jumps_in_a_callable():
    layers = {"k": lambda x: 1 if x < 0.3 else 5}
    wall = System("dx(k(x)*u_x) = 0; u(0) = 0; u(1) = 1", (0, 1), parameters=layers)
    assert_solves(wall, "u", lambda x: np.minimum(x, 0.3 + (x - 0.3) / 5) / 0.44)
    cooling = System("u_t = dx(k(x)*u_x); u(0, t) = u(1, t) = 0", (0, 1), parameters=layers)
    speed = sqrt(5)

    def mismatch(z):
        return cos(0.3 * z) * sin(0.7 * z / speed) + speed * sin(0.3 * z) * cos(0.7 * z / speed)

    assert_spectrum(cooling, -(roots(mismatch, 0.1, 30, 3) ** 2))


@pytest.mark.parametrize("place", [0.5, 1 / 3, pi / 4])
def test_conductivity_from_a_table(place):
    table = [0, place, 1], [1, 2, 2]
    wall = System(
        "dx(k(x)*u_x) = 0; u(0) = 0; u_x(1) = 0.5", (0, 1), parameters={"k": lambda x: np.interp(x, *table)}
    )
    assert_solves(wall, "u", lambda x: place * np.log(np.interp(x, *table)) + np.maximum(x - place, 0) / 2)


def test_robin_end_of_the_wrong_sign_has_a_thin_unstable_mode():
    rod = System("u_t = u_xx; u_x(0, t) = -1000*u(0, t); u(1, t) = 0", (0, 1))
    assert_spectrum(rod, [1e6, -(roots(lambda z: 1000 * sin(z) - z * cos(z), 1, 4, 1)[0] ** 2)])


def test_narrow_source_is_projected():
    (mean,) = galerkin.to_coefficients("exp(-((x - 0.37)/1e-4)^2)", 0, domain=(0, 1))
    assert mean == pytest.approx(1e-4 / sqrt(pi * 0.37 * 0.63), rel=1e-7)


def test_narrow_source_acts_as_a_point_source():
    rod = System("u_xx = -exp(-((x - 0.37)/1e-5)^2)/(1e-5*sqrt(pi)); u(0) = u(1) = 0", (0, 1))
    assert_solves(rod, "u", lambda x: np.minimum(0.63 * x, 0.37 * (1 - x)))


def test_narrow_sink_acts_as_a_point_sink():
    rod = System("u_t = u_xx - exp(-((x - 0.37)/1e-7)^2)/(1e-7*sqrt(pi))*u; u(0, t) = u(1, t) = 0", (0, 1))
    numbers = roots(lambda z: z * sin(z) + sin(0.37 * z) * sin(0.63 * z), 1, 10, 2)
    # The width moves the rates by about itself.
    np.testing.assert_allclose(galerkin.eigenvalues(rod, 2), -(numbers**2), rtol=1e-7)


def test_operators_do_not_pass_over_a_narrow_bump():
    bump = "exp(-((x - 0.37123)/1e-5)^2)"
    assert Opvar(R1=1.0)(bump)(1.0) == pytest.approx(1e-5 * sqrt(pi), rel=1e-10)
    with pytest.raises(OpvarError, match=r"changes abruptly near x = 0\.3712"):
        Opvar(R0="1 + " + bump)


def test_conductivity_as_a_spline():
    k = CubicSpline([0, 0.2, 0.5, 0.7, 1], [1, 2, 1.5, 3, 2])
    wall = System(
        "dx(k(x)*u_x) = k1(x); u(0) = 0; u_x(1) = 1", (0, 1), parameters={"k": k, "k1": k.derivative()}
    )
    assert_solves(wall, "u", lambda x: x)
