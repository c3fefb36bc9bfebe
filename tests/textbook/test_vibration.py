import numpy as np
import pytest
from numpy import cos, pi, sin, sqrt, tanh
from scipy import linalg
from scipy.special import i0, i1, iv, j0, j1, jn_zeros, jv

import galerkin
from pde import System
from tests.textbook.answers import assert_solves, assert_spectrum, roots, undamped

PLATE = "u_tt = -(u_xxxx + 2*u_xxx/x - u_xx/x^2 + u_x/x^3); u(1, t) = 0; "


def clamped_plate(m, count):
    return roots(lambda k: jv(m, k) * iv(m + 1, k) + jv(m + 1, k) * iv(m, k), 1, 20, count)


def test_hanging_chain():
    chain = System("u_tt = 9.81*dx((2 - x)*u_x); u(0, t) = 0", (0, 2))
    assert_spectrum(chain, undamped(jn_zeros(0, 3) / 2 * sqrt(9.81 / 2)))


def test_propped_steel_cantilever():
    beam = System(
        "rho*A*w_tt + E*I*w_xxxx = 0; w(0, t) = w_x(0, t) = 0; w(L, t) = w_xx(L, t) = 0",
        (0, "L"),
        parameters={"rho": 7850, "A": 1e-3, "E": 2.1e11, "I": 8e-7, "L": 2.5},
    )
    numbers = roots(lambda b: sin(b) - cos(b) * tanh(b), 1, 12, 3) / 2.5
    assert_spectrum(beam, undamped(numbers**2 * sqrt(2.1e11 * 8e-7 / 7.85)))


def test_kirchhoff_wedge():
    wedge = System("x*u_tt = -dxx(x^3*u_xx); u(1, t) = u_x(1, t) = 0", (0, 1))
    assert_spectrum(wedge, undamped(clamped_plate(1, 2) ** 2 / 4))


@pytest.mark.parametrize("centre", ["", "; u_x(0, t) = 0", "; u_x(0, t) = u_xxx(0, t) = 0"])
def test_clamped_circular_plate(centre):
    assert_spectrum(System(PLATE + "u_x(1, t) = 0" + centre, (0, 1)), undamped(clamped_plate(0, 3) ** 2))


def test_simply_supported_circular_plate():
    numbers = roots(lambda k: j1(k) * i0(k) + i1(k) * j0(k) - 2 * k / 0.7 * j0(k) * i0(k), 1, 15, 3)
    assert_spectrum(System(PLATE + "u_xx(1, t) + 0.3*u_x(1, t) = 0", (0, 1)), undamped(numbers**2))


@pytest.mark.parametrize("m", [1, 2])
def test_plate_with_nodal_diameters(m):
    plate = System(
        "u_tt + u_xxxx + 2*u_xxx/x - (1 + 2*m^2)*(u_xx/x^2 - u_x/x^3) + (m^4 - 4*m^2)*u/x^4 = 0;"
        "u(1, t) = u_x(1, t) = 0",
        (0, 1),
        parameters={"m": m},
    )
    assert_spectrum(plate, undamped(clamped_plate(m, 3) ** 2))


def test_plate_rings_for_thirty_periods():
    (k,) = clamped_plate(0, 1)
    start = "u_t(x, 0) = 0; u(x, 0) = besselj(0, k*x) - c*besseli(0, k*x)"
    plate = System(PLATE + "u_x(1, t) = 0; " + start, (0, 1), parameters={"k": k, "c": j0(k) / i0(k)})
    assert_solves(plate, "u", lambda x, t: cos(k * k * t) * (j0(k * x) - j0(k) / i0(k) * i0(k * x)), 20)


def test_lowest_modes_of_a_damped_timoshenko_beam():
    beam = System(
        "w_tt = w_xx - p_x; p_tt = p_xx + w_x - p - p_t; w(0, t) = w(1, t) = p_x(0, t) = p_x(1, t) = 0",
        (0, 1),
    )
    rates = [*np.roots([1, 1, 1])]
    for k in pi * np.arange(1, 3):
        rates += [*linalg.eigvals([[0, 0, 1, 0], [0, 0, 0, 1], [-k * k, k, 0, 0], [k, -k * k - 1, 0, -1]])]
    rates.sort(key=lambda rate: (round(abs(rate), 9), -rate.imag))
    assert_spectrum(beam, rates[:6], order="size")


def test_an_unknown_order_is_refused():
    with pytest.raises(galerkin.GalerkinError, match='"real" or "size"'):
        galerkin.eigenvalues(System("z_t(t) = -z(t)"), order="LM")


def test_moment_at_the_centre_of_a_loaded_plate():
    text = PLATE.replace("u_tt =", "u_tt = w(t)") + "u_x(1, t) = 0"
    plate = System(text, (0, 1), inputs=["w"], outputs={"curvature": "u_xx(0, t)"})
    assert galerkin.transfer_function(plate)(0) == pytest.approx(-1 / 16, rel=1e-10)


def test_tip_mass_on_a_very_stiff_spring_is_a_support():
    beam = System(
        "u_tt = -u_xxxx; u(0, t) = u_x(0, t) = u_xx(1, t) = 0; 1e-3*u_tt(1, t) = u_xxx(1, t) - 1e9*u(1, t)",
        (0, 1),
    )
    propped = undamped(roots(lambda b: sin(b) - cos(b) * tanh(b), 1, 12, 2) ** 2)
    np.testing.assert_allclose(galerkin.eigenvalues(beam, 4), propped, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "stiffness"), [("3*u", lambda w: 3), ("2*u_tt", lambda w: -2 * w * w)], ids=["spring", "bead"]
)
def test_string_with_something_at_a_point(term, stiffness):
    string = System(f"u_tt + {term}*dx(heaviside(x - 0.3)) = u_xx; u(0, t) = u(1, t) = 0", (0, 1))
    frequencies = roots(lambda w: w * sin(w) + stiffness(w) * sin(0.3 * w) * sin(0.7 * w), 0.1, 12, 3)
    assert_spectrum(string, undamped(frequencies))


def test_beam_under_two_point_loads():
    beam = System(
        "u_tt + 5*u_xxxx = w(t)*(dx(heaviside(x - 1)) + dx(heaviside(x - 2)));"
        "u(0, t) = u(3, t) = u_xx(0, t) = u_xx(3, t) = 0",
        (0, 3),
        inputs=["w"],
        outputs={"sag": "u(1.5, t)"},
    )
    assert galerkin.transfer_function(beam)(0) == pytest.approx(23 * 27 / 648 / 5, rel=1e-10)
