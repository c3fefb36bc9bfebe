"""Nonlinear heat transfer, reaction-diffusion and layered media, typed as in the books and in SI units."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

import galerkin
import pde
from tests.galerkin.elements_checks import assert_solves, solved


def test_furnace_wall_that_radiates():
    def loss(surface):
        return 0.85 * 5.67e-8 * (surface**4 - 300**4) + 10 * (surface - 300)

    surface = brentq(lambda value: 1.2 * (900 - value) / 0.06 - loss(value), 300, 900, xtol=1e-13)
    wall = pde.System(
        "k*T_xx = 0; T(0) = 900; -k*T_x(0.06) = eps*sigma*(T(0.06)^4 - 300^4) + 10*(T(0.06) - 300)",
        domain=(0, 0.06),
        parameters={"k": 1.2, "eps": 0.85, "sigma": 5.67e-8},
    )
    assert_solves(galerkin.solve(wall), T=lambda x: 900 + (surface - 900) * x / 0.06)


def test_a_hand_on_cold_copper():
    copper, skin = np.sqrt(401 * 3.4e6), np.sqrt(0.37 * 3.6e6)
    contact = (10 * copper + 35 * skin) / (copper + skin)

    def exact(x, t):
        depth = np.abs(x) / np.sqrt(4 * t * np.where(x < 0, 401 / 3.4e6, 0.37 / 3.6e6))
        return contact + (np.where(x < 0, 10, 35) - contact) * erf(depth)

    bodies = pde.System(
        "rc*T_t = dx(k*T_x); T_x(-0.5, t) = T_x(0.02, t) = 0; T(x, 0) = where(x < 0, 10, 35)",
        domain=(-0.5, 0.02),
        parameters={"k": "where(x < 0, 401, 0.37)", "rc": "where(x < 0, 3.4e6, 3.6e6)"},
    )
    solution = galerkin.solve(bodies, 10, progress=False)
    assert_solves(solution, T=exact)
    assert solution.details["layers"][0][1] < 10 / 5000


@pytest.mark.parametrize("tol", [1e-3, 3e-5, 1e-6])
@pytest.mark.parametrize(
    ("equation", "kirchhoff"),
    [("u_t = u_xx", lambda w: w), ("exp(u)*u_t = dx(exp(u)*u_x)", lambda w: np.log1p((np.e - 1) * w))],
    ids=["linear", "nonlinear"],
)
def test_the_estimate_holds_from_the_end_of_the_layer(equation, kirchhoff, tol):
    solution = solved(f"{equation}; u(0, t) = 1; u(2, t) = 0; u(x, 0) = 0", 0.02, (0, 2), tol=tol)
    ((_, stop),) = solution.details["layers"]
    x, t = np.geomspace(1e-7, 2, 300)[:, None], np.geomspace(1.0001 * stop, 0.02, 40)
    error = np.abs(solution["u"](x, t) - kirchhoff(erfc(x / np.sqrt(4 * t)))).max()
    assert error <= min(tol, 3 * solution.error_estimate)


def test_fast_reaction_between_two_solutions():
    """With equal diffusivities the difference of the reactants does not feel the reaction."""
    solution = solved(
        """a_t = 1e-9*a_xx - 10*a*b; a_x(-0.005, t) = a_x(0.005, t) = 0; a(x, 0) = where(x < 0, 1, 0)
        b_t = 1e-9*b_xx - 10*a*b; b_x(-0.005, t) = b_x(0.005, t) = 0; b(x, 0) = where(x < 0, 0, 1)""",
        100,
        (-0.005, 0.005),
        tol=1e-7,
    )
    x = np.linspace(-1e-3, 1e-3, 41)
    excess = solution["b"](x, 100) - solution["a"](x, 100)
    np.testing.assert_allclose(excess, erf(x / np.sqrt(4e-7)), rtol=0, atol=1e-7)
    assert 0 < solution["a"](0, 100) < 0.1


def test_a_tabulated_conductivity_warns_without_spending_the_budget():
    def conductivity(temperature):
        return np.interp(temperature, [200, 400, 600, 800, 1000], [12.6, 16.6, 19.8, 22.6, 25.4])

    steel = pde.System(
        "4e6*T_t = dx(k(T)*T_x); T(0, t) = 900; T(0.1, t) = 300; T(x, 0) = 300",
        domain=(0, 0.1),
        parameters={"k": conductivity},
    )
    with pytest.warns(galerkin.AccuracyWarning, match="kink"):
        solution = galerkin.solve(steel, 20000, budget=2, progress=False)
    # In the end the integral of the conductivity is linear in x.
    temperatures = np.linspace(300, 900, 60001)
    potential = np.append(0, np.cumsum(conductivity((temperatures[1:] + temperatures[:-1]) / 2)))
    middle = np.interp(potential[-1] / 2, potential, temperatures)
    assert abs(solution["T"](0.05, 20000) - middle) < 900 * solution.error_estimate < 0.1


def test_burgers_without_viscosity_names_the_remedy():
    with pytest.raises(galerkin.SolveError, match="speed of u changes sign.*u_xx"):
        solved("u_t + u*u_x = 0; u(0, t) = u(2*pi, t); u(x, 0) = sin(x)", 0.5, (0, 2 * np.pi))
