"""Eigenvalues and transfer functions on a box, against closed forms."""

import numpy as np
import pytest
from scipy.special import jn_zeros, lambertw

import galerkin
import pde

SQUARE = {"x": (0, 1), "y": (0, 1)}
WALLS = "u(0, y, t) = u(1, y, t) = u(x, 0, t) = u(x, 1, t) = 0"
CLAMPED = "u(0, y) = u(1, y) = u(x, 0) = u(x, 1) = 0; u_x(0, y) = u_x(1, y) = u_y(x, 0) = u_y(x, 1) = 0"
MEAN = {"mean": "integral(integral(u(x, y, t), x, 0, 1), y, 0, 1)"}


def test_heat_has_its_repeated_modes():
    values, modes = galerkin.eigenpairs(pde.System(f"u_t = u_xx + u_yy; {WALLS}", SQUARE).to_pie(), k=4)
    np.testing.assert_allclose(values, -(np.pi**2) * np.array([2, 5, 5, 8]), rtol=1e-12)
    assert modes[0]["u"](0.5, 0.25) == pytest.approx(np.sqrt(2), rel=1e-11)


def test_a_drift_that_does_not_separate():
    """With u = exp(-x*y) w this is heat."""
    text = f"u_t = u_xx + u_yy + 2*y*u_x + 2*x*u_y + (x^2 + y^2)*u; {WALLS}"
    values, modes = galerkin.eigenpairs(pde.System(text, SQUARE), k=4)
    np.testing.assert_allclose(values, -(np.pi**2) * np.array([2, 5, 5, 8]), rtol=1e-10)
    u = modes[0]["u"]
    assert u(0.75, 0.75) / u(0.25, 0.25) == pytest.approx(np.exp(-0.5), rel=1e-10)


def test_a_hinged_plate():
    hinged = "u_xx(0, y, t) = u_xx(1, y, t) = u_yy(x, 0, t) = u_yy(x, 1, t) = 0"
    plate = pde.System(f"u_tt = -u_xxxx - 2*u_xxyy - u_yyyy; {WALLS}; {hinged}", SQUARE)
    np.testing.assert_allclose(
        galerkin.eigenvalues(plate, k=4), 1j * np.pi**2 * np.array([2, -2, 5, 5]), 1e-10
    )


def test_a_disc_in_polar_form():
    text = (
        "u_t = u_rr + u_r/r + u_yy/r^2; u(1, y, t) = 0; u(r, 0, t) = u(r, 2*pi, t);"
        "u_y(r, 0, t) = u_y(r, 2*pi, t)"
    )
    values = galerkin.eigenvalues(pde.System(text, {"r": (0, 1), "y": (0, "2*pi")}), k=3)
    np.testing.assert_allclose(values, [-(jn_zeros(n, 1)[0] ** 2) for n in (0, 1, 1)], rtol=1e-10)


def test_the_buckling_load_of_a_clamped_plate():
    """The first buckling load of the clamped unit square is 5.3036 pi^2."""
    text = f"u_xxxx + 2*u_xxyy + u_yyyy = -load*(u_xx + u_yy); {CLAMPED}"
    plate = pde.System(text, SQUARE, parameters={"load": None})
    assert galerkin.eigenvalues(plate, k=1, parameter="load")[0] == pytest.approx(5.3036 * np.pi**2, rel=1e-5)


def test_a_delayed_field():
    rod = pde.System("u_t = u_xx + 1.9*u - u(x, t - 1); u(0, t) = u(pi, t) = 0", (0, "pi"))
    roots = [a + lambertw(-np.exp(-a)) for a in 1.9 - np.arange(1, 4) ** 2]
    np.testing.assert_allclose(galerkin.eigenvalues(rod, k=6)[::2], roots, rtol=1e-10)


def test_transfer_functions_against_the_series_of_modes():
    m = np.arange(1.0, 2000, 2)
    weights, rates = 64 / (np.pi**2 * m * m[:, None]) ** 2, 15 - np.pi**2 * (m**2 + m[:, None] ** 2)
    uniform = pde.System(f"u_t = u_xx + u_yy + 15*u + w(t - 1); {WALLS}", SQUARE, inputs=["w"], outputs=MEAN)
    exact = np.exp(-3j) * (weights / (3j - rates)).sum()
    assert galerkin.transfer_function(uniform)(3j) == pytest.approx(exact, rel=1e-9)
    text = f"u_t = u_xx + u_yy + 15*u + w(x, y, t); {WALLS}"
    G = galerkin.transfer_function(pde.System(text, SQUARE, inputs=["w"], outputs=MEAN), signal_degree=8)
    assert np.linalg.norm(G(0)) == pytest.approx(np.sqrt((weights / rates**2).sum()), rel=1e-7)


def test_an_input_on_a_face():
    text = "u_t = u_xx + u_yy; u(0, y, t) = u(x, 0, t) = u(x, 1, t) = 0; u(1, y, t) = sin(pi*y)*w(t)"
    G = galerkin.transfer_function(pde.System(text, SQUARE, inputs=["w"], outputs={"c": "u(0.3, 0.5, t)"}))
    root = np.sqrt(np.pi**2 + 20j)
    assert G(20j) == pytest.approx(np.sinh(0.3 * root) / np.sinh(root), rel=1e-10)
    with pytest.warns(galerkin.AccuracyWarning, match="pole"):
        assert np.isinf(G(-2 * np.pi**2))
