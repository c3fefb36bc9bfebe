"""The figures of Berzins and Dew (1981), and the classical exact solutions."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import galerkin
import pde
from galerkin.methods.elements.graph import evaluate
from galerkin.methods.elements.mesh import ElementMesh, Frame
from galerkin.methods.elements.model import model_of
from galerkin.methods.elements.reduction import reduced
from galerkin.methods.elements.semidiscrete import ElementDae
from tests.galerkin.elements_checks import assert_solves, solved

SPHERE = """
    u_t = dx(x^2*where(x < 0.5, 5, 1)*u_x)/x^2 - where(x < 0.5, 1000, 1)*exp(u)
    u_x(0, t) = 0; u(1, t) = 1; u(x, 0) = 0"""
# By two-domain collocation, the same to nine decimals at degrees 24, 40 and 56.
SPHERE_VALUES = [
    [-2.799755899, -2.673979919, -2.225676051, -0.026426486],
    [-2.873558438, -2.751506175, -2.321308913, -0.139255593],
]
BURGERS = "u_t + {} = 0.001*u_xx; u(0, t) = 1; u(1, t) = 0; u(x, 0) = (1 - tanh((x - 0.25)/0.004))/2"


def pencil(text, edges, degree):
    edges = np.array(edges, float)
    mesh = ElementMesh(edges, np.full(len(edges) - 1, degree), edges)
    with np.errstate(all="ignore"):
        space = ElementDae(model_of(reduced(pde.System(text, (0, 1)), {}), 1.0), mesh)
        frame = Frame(mesh, np.zeros(1))
        values = evaluate(space.model.equations, space.split(np.zeros((space.starts[-1], 1))), frame)
        parts = space.jacobians(values, frame, 0)
    size = len(space.rows.sources)
    return [scipy.sparse.coo_array((part.values, part[:2]), (size, size)).toarray() for part in parts]


def eigenvalue_errors(equation, degree, first):
    rates = np.sort(scipy.linalg.eigvals(*pencil(f"{equation}; u(1, t) = 0", [0, 1], degree)).real)
    return [f"{error:.2e}" for error in abs(rates[rates > 0][:3] / (np.pi * (first + np.arange(3))) ** 2 - 1)]


def sphere_error(solution):
    return np.abs(solution["u"](np.arange(4) / 4, [[0.05], [0.3]]) - SPHERE_VALUES).max()


def burgers_front(x, t):
    return (1 - np.tanh((x - 0.25 - t / 2) / 0.004)) / 2


def test_table_1():
    assert eigenvalue_errors("u_t = u_xx; u_x(0, t) = 0", 8, 0.5) == ["8.61e-11", "2.46e-06", "1.24e-04"]


@pytest.mark.parametrize(
    "equation",
    [
        "u_t = dx(x^2*u_x)/x^2; u_x(0, t) = 0",
        "u_t = u_xx + 2*u_x/x",
        "x^2*u_t = dx(x^2*u_x)",
        "x*u_xx + 2*u_x = x*u_t; u_x(0, t) = 0",
        "u_t = dxx(x*u)/x",
    ],
)
def test_table_2_however_the_operator_is_typed(equation):
    assert eigenvalue_errors(equation, 8, 1) == ["3.53e-08", "4.32e-06", "3.59e-04"]


def test_table_2_at_degree_16():
    assert eigenvalue_errors("u_t = u_xx + 2*u_x/x", 16, 1)[2] == "1.14e-10"


def test_the_jacobian_is_banded():
    stiffness, mass = pencil("u_t = u_xx; u_x(0, t) = u(0, t); u(1, t) = 0", np.linspace(0, 1, 21), 6)
    assert max(scipy.linalg.bandwidth(abs(stiffness) + abs(mass))) <= 7


def test_problem_6_1_with_default_settings():
    solution = galerkin.solve(pde.System(SPHERE, (0, 1)), 0.3, progress=False)
    assert (solution.method, solution.error_estimate <= 1e-10) == ("elements", True)
    assert "jumps" in solution.reason
    assert sphere_error(solution) < 1e-9


@pytest.mark.parametrize(
    ("mesh", "edges", "bound"),
    [({"degree": 7}, 3, 2e-3), ({"elements": 4, "degree": 9}, 5, 1e-5), ({"degrees": [16, 14]}, 3, 1e-6)],
)
def test_problem_6_1_on_chosen_meshes(mesh, edges, bound):
    with pytest.warns(galerkin.AccuracyWarning, match="Raise the degree"):
        solution = solved(SPHERE, 0.3, **mesh)
    assert len(solution.details["edges"]) == edges
    assert set(solution.details["degrees"]) == set(mesh.get("degrees") or [mesh["degree"]])
    assert sphere_error(solution) < min(bound, 10 * 2.9 * solution.error_estimate)


@pytest.mark.parametrize(("term", "tol"), [("u*u_x", 1e-6), ("u*u_x", 1e-10), ("dx(u^2/2)", 1e-8)])
def test_burgers_front(term, tol):
    solution = solved(BURGERS.format(term), 1.0, tol=tol, method="auto")
    assert_solves(solution, tol, u=burgers_front)
    assert solution.details["steps"] < 20, "the elements travel with the front"


def test_a_solution_on_moving_elements_is_saved_and_pickled(tmp_path):
    solution = solved(BURGERS.format("u*u_x"), 0.5, tol=1e-5)
    solution.save(tmp_path / "front.npz")
    points = np.linspace(0.3, 0.4, 50), 0.2
    for copy in (galerkin.load(tmp_path / "front.npz"), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(copy["u"](*points), solution["u"](*points))


def test_fisher_wave():
    wave = "(1 + exp({}/sqrt(6) - 5*{}/6))^(-2)".format
    text = f"u_t = u_xx + u*(1 - u); u(-20, t) = {wave(-20, 't')}; u(40, t) = {wave(40, 't')}"
    solution = solved(f"{text}; u(x, 0) = {wave('x', 0)}", 10, (-20, 40))
    assert_solves(solution, u=lambda x, t: (1 + np.exp(x / 6**0.5 - 5 * t / 6)) ** -2)


def test_two_species():
    """Autocatalysis has the wave 1/(1 + exp((x - c t)/sqrt(2))) with c = 1/sqrt(2)."""
    wave = "1/(1 + exp({}/sqrt(2) - {}/2))".format
    ends = [f"v({end}, t) = {wave(end, 't')}; u({end}, t) + v({end}, t) = 1" for end in (-10, 15)]
    starts = f"v(x, 0) = {wave('x', 0)}; u(x, 0) = 1 - {wave('x', 0)}"
    solution = solved(["u_t = u_xx - u*v^2; v_t = v_xx + u*v^2", *ends, starts], 8, (-10, 15))

    def v(x, t):
        return 1 / (1 + np.exp(x / 2**0.5 - t / 2))

    assert_solves(solution, u=lambda x, t: 1 - v(x, t), v=v)
