import numpy as np
from numpy import cos, exp, pi, sin, sqrt, tanh
from scipy.special import iv, j0, j1, jn_zeros

from pde import System
from tests.textbook.answers import assert_solves, assert_spectrum, roots


def test_start_of_pipe_flow():
    def exact(x, t):
        return 1 - x * x - 8 * sum(j0(z * x) / z**3 / j1(z) * exp(-z * z * t) for z in jn_zeros(0, 30))

    assert_solves(System("u_t = 4 + u_xx + u_x/x; u(1, t) = 0; u(x, 0) = 0", (0, 1)), "u", exact, 0.5)


def test_womersley_flow():
    artery = System("100j*u = 1 + u_xx + u_x/x; u(1) = 0", (0, 1))
    assert_solves(artery, "u", lambda x: (1 - iv(0, sqrt(100j) * x) / iv(0, sqrt(100j))) / 100j)


def test_rayleigh_benard_between_free_surfaces():
    layer = System(
        """dt(w_xx - 4*w) = w_xxxx - 8*w_xx + 16*w - 4000*T
        T_t = T_xx - 4*T + w
        w(0, t) = w(1, t) = w_xx(0, t) = w_xx(1, t) = T(0, t) = T(1, t) = 0""",
        (0, 1),
    )
    assert_spectrum(layer, -(pi**2 + 4) + np.array([1, -1]) * sqrt(4000 / (pi**2 + 4)))


def test_stokes_modes_with_the_pressure_as_a_state():
    channel = System(
        """u_t = u_xx - u - 1j*p; v_t = v_xx - v - p_x; 1j*u + v_x = 0
        u(-1, t) = u(1, t) = v(-1, t) = v(1, t) = 0""",
        (-1, 1),
    )
    numbers = roots(lambda m: (m * sin(m) + tanh(1) * cos(m)) * (m * cos(m) * tanh(1) - sin(m)), 0.1, 9, 3)
    assert_spectrum(channel, -1 - numbers**2)
