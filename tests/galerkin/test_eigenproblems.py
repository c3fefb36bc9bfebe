"""Eigenproblems in a parameter, against closed forms and the roots of characteristic equations."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ai_zeros, i0, i1, j0, j1, jn_zeros, mathieu_a

import pde
from galerkin import AccuracyWarning, GalerkinError, eigenpairs, eigenvalues

N = np.arange(1, 7)
WAVES = N * np.pi
ENDS = "u(0) = u(1) = 0"


def posed(text, domain=(0, 1), **options):
    return pde.System(text, domain, parameters={"lam": None}, **options)


def roots(function):
    grid = np.linspace(0.01, 60, 6000)
    changes = np.flatnonzero(np.diff(np.sign(function(grid))))[:6]
    return np.array([brentq(function, grid[k], grid[k + 1], xtol=1e-15) for k in changes])


def both(values, other):
    return np.ravel([values, other], order="F")


SHIFTED = (np.pi * np.arange(1, 99)) ** 2 - 1e4
CASES = {
    f"-u_xx = lam*u; {ENDS}": WAVES**2,
    "u_xx + lam*u = 0; u_x(0) = u_x(1) = 0": (WAVES - np.pi) ** 2,
    "-u_xx = lam*u; u(0) = u(1); u_x(0) = u_x(1)": (2 * np.pi * (N // 2)) ** 2,
    f"u_xx + lam^2*u = 0; {ENDS}": both(WAVES, -WAVES),
    f"u_xx = (lam^2 + 2*lam)*u; {ENDS}": both(
        -1 + 1j * np.sqrt(WAVES**2 - 1), -1 - 1j * np.sqrt(WAVES**2 - 1)
    ),
    f"-u_xx - 10000*u = lam*u; {ENDS}": SHIFTED[np.argsort(abs(SHIFTED))],
    f"-u_xx + 200*u_x = lam*u; {ENDS}": 1e4 + WAVES**2,
    f"-1e-12*u_xx = 1e9*lam*u; {ENDS}": 1e-21 * WAVES**2,
    f"-u_xx = lam*u/(1 + x)^2; {ENDS}": 0.25 + (WAVES / np.log(2)) ** 2,
    "-u_xx = lam*u; u(0) = 0; u_x(1) = lam*u(1)": roots(lambda k: np.cos(k) - k * np.sin(k)) ** 2,
    "-u_xx = lam^2*u; u(0) = 0; u_x(1) = lam*u(1)": [
        0.25 * np.pi,
        -0.75 * np.pi,
        1.25 * np.pi,
        -1.75 * np.pi,
    ],
    "-u_xx = lam*u; u(0) = 0; u_x(1) = u(1)/(lam - pi^2)": roots(
        lambda k: k * np.cos(k) - np.sinc(k / np.pi - 1) * -1 / (k + np.pi)
    )
    ** 2,
    f"u_xxxx + lam*u_xx = 0; {ENDS}; u_x(0) = u_x(1) = 0": roots(lambda k: 2 - 2 * np.cos(k) - k * np.sin(k))
    ** 2,
    "u_xxxx = -lam*u_xx; u(0) = u_x(0) = u_xx(1) = 0; u_xxx(1) + lam*u_x(1) = 0": (WAVES - np.pi / 2) ** 2,
    "u_xx + u_x/x + lam*u = 0; u(1) = 0": jn_zeros(0, 6) ** 2,
    "dx(x*(1 - x)*u_x) + lam*u = 0": N * (N - 1.0),
    "u_xxxx + 2*u_xxx/x - u_xx/x^2 + u_x/x^3 = lam*u; u(1) = u_x(1) = 0": roots(
        lambda k: j0(k) * i1(k) / i0(k) + j1(k)
    )
    ** 4,
    "u = lam*integral(min(x, s)*u(s), s, 0, 1)": (WAVES - np.pi / 2) ** 2,
    f"-u_xx = lam*where(x < 0.5, 1, -1)*u; {ENDS}": both(
        *np.outer([1, -1], roots(lambda k: np.sin(k / 2) + np.cos(k / 2) * np.tanh(k / 2)) ** 2)
    ),
    "-u_xx + 2*pi^2*cos(2*pi*x)*u = lam*pi^2*u; u_x(0) = u_x(1) = 0": mathieu_a(N - 1, 1),
    "u_x = lam*v; v_x = -lam*u; u(0) = v(1) = 0": both(WAVES - np.pi / 2, np.pi / 2 - WAVES),
}


@pytest.mark.parametrize("text", CASES)
def test_closed_forms(text):
    expected = np.asarray(CASES[text])[:6]
    found = eigenvalues(posed(text), len(expected), parameter="lam")
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13 * abs(expected).max())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u_xx = u; u(0) = 0; u_x(1) = lam*u(1)", [1 / np.tanh(1)]),
        (f"-u_xx = lam*u*dx(heaviside(x - 0.5)); {ENDS}", [4]),
        ("u = lam*integral(x*s*u(s), s, 0, 1)", [3]),
        ("u_x = lam*u; u(0) = 0", []),
    ],
)
def test_there_may_be_only_a_few(text, expected):
    assert eigenvalues(posed(text), 3, parameter="lam") == pytest.approx(expected, rel=1e-11)


def test_eigenfunctions_and_a_parameter_that_has_a_value():
    bouncing = pde.System("-u_xx + x*u = E*u; u(0) = u(20) = 0", (0, 20), parameters={"E": 1})
    assert eigenvalues(bouncing, 3, parameter="E") == pytest.approx(-ai_zeros(3)[0])
    _, modes = eigenpairs(posed(f"u_xx + lam^2*u = 0; {ENDS}"), 3, parameter="lam")
    assert abs(modes[2]["u"]([0.1, 0.25])) == pytest.approx(np.sqrt(2) * np.sin([0.2 * np.pi, 0.5 * np.pi]))


def test_a_greek_parameter():
    string = pde.System(f"-u_xx = λ*u; {ENDS}", (0, 1), parameters={"λ": None})
    assert eigenvalues(string, 1, parameter="λ") == pytest.approx([np.pi**2])


def test_the_critical_rayleigh_number_from_a_sweep(monkeypatch):
    layer = pde.System(
        """w_xxxx - 2*k^2*w_xx + k^4*w = Ra*k^2*T; T_xx - k^2*T = -w
        w(0) = w(1) = w_x(0) = w_x(1) = T(0) = T(1) = 0""",
        (0, 1),
        parameters={"k": 3, "Ra": None},
    )
    monkeypatch.setattr("pde.conversion.pipeline.assemble", None)
    least = minimize_scalar(
        lambda k: eigenvalues(layer.subs({"k": k}), 1, parameter="Ra")[0], (2, 3, 4), tol=1e-5
    )
    assert (least.x, least.fun) == pytest.approx((3.1163, 1707.762), abs=1e-3)


def test_values_that_accumulate_at_zero_have_no_smallest():
    with pytest.warns(AccuracyWarning, match="smallest|accumulation"):
        eigenvalues(posed("lam*u = integral(min(x, s)*u(s), s, 0, 1)"), 2, parameter="lam")


@pytest.mark.parametrize(
    ("text", "parameter", "cause"),
    [
        (f"-u_xx = exp(lam)*u; {ENDS}", "lam", "not a polynomial in lam"),
        (f"-u_xx = where(x < lam, 1, 2)*u; {ENDS}", "lam", "not a polynomial in lam"),
        ("-u_xx = u; u(0) = u(lam) = 0", "lam", "a point"),
        (f"-u_xx = lam*u + 1; {ENDS}", "lam", "homogeneous"),
        (f"-u_xx = lam*u^2; {ENDS}", "lam", "nonlinear"),
        ("-u_xx = lam*u; u(0) = u(1); u_x(0) = -u_x(1)", "lam", "every number is an eigenvalue"),
        (f"-u_xx = lam*u; {ENDS}", "mu", "not a constant parameter"),
        (f"-u_xx = lam*u; {ENDS}", None, 'parameter="lam"'),
        ("u_t = lam*u", "lam", "without time"),
    ],
)
def test_refusals(text, parameter, cause):
    with pytest.raises((GalerkinError, pde.PdeError), match=cause):
        eigenvalues(posed(text), parameter=parameter)
