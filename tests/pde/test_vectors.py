"""Vector states and matrix coefficients, against the same systems written by components."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sympy

import galerkin
from opvar.expressions import t
from pde import EquationError, System
from pde.terms import Unknown

A, B, C = np.array([[0, 1], [-2, -3]]), np.array([[0], [1]]), np.array([[1, 0.5]])
MATRICES = {"A": A, "B": B, "C": C, "K": [[1, 2]], "b": [0, 1]}
BY_COMPONENTS = "z[0]_t(t) = z[1](t); z[1]_t(t) = -2*z[0](t) - 3*z[1](t) + f(t)"


def residuals(system):
    return [sympy.expand(equation.residual) for equation in system.interior + system.pointwise]


@pytest.mark.parametrize(
    "text",
    [
        "z_t(t) = A@z(t) + B@f(t)",
        "z_t = A@z + B@f",
        "z'(t) = A*z(t) + B*f(t)",
        "dz/dt = A z + b f",
        "ż(t) = A z(t) + B f(t)",
        r"\dot{z}(t) = Az(t) + Bf(t)",
        "z_t(t) = (A - B@K)@z(t) + B@(K@z(t) + f(t))",
        "z_t(t) = (A + B*K)*z(t) - B*K*z(t) + B*f(t)",
        "z_t(t) = z(t)@A.T + [0, f(t)]",
        "z_t(t) = [[0, 1], [-2, -3]]@z(t) + [[0], [1]]@f(t)",
        r"\dot z = \begin{bmatrix} 0 & 1 \\ -2 & -3 \end{bmatrix} z + \begin{pmatrix} 0 \\ 1 \end{pmatrix} f",
        "z_t[0](t) = z(t)[-1]; z[1]'(t) = A[1]@z(t) + f(t)",
        "z[0:1]_t = A[0, 1]*z[1]; z[1]_t = (A@z)[1] + f",
    ],
)
def test_spellings_of_a_state_space_model(text):
    system = System(text, parameters=MATRICES, inputs=["f"])
    assert system.vectors == {"z": ("z[0]", "z[1]")}
    assert residuals(system) == residuals(System(BY_COMPONENTS, inputs=["f"]))


@pytest.mark.parametrize("kind", [list, np.array, sympy.Matrix, scipy.sparse.csr_array])
def test_a_matrix_of_any_kind_gives_the_exponential(kind):
    system = System("z_t(t) = A@z(t); z(0) = z0", parameters={"A": kind(A.tolist()), "z0": [1, -1]})
    sol = galerkin.solve(system, t_end=1)
    assert [sol["z[0]"](1), sol["z[1]"](1)] == pytest.approx(scipy.linalg.expm(A) @ [1, -1], abs=1e-9)


def test_signals_take_their_sizes_from_the_matrices():
    plant = System(
        "z_t(t) = A@z(t) + A@z(t - 1) + B@f(t) + w(t) + k(t)*z(t)",
        parameters=MATRICES,
        inputs=["w", "f", "k"],
        outputs={"y": "C@z(t)", "all": "[z(t), f(t)]", "first": "z[0](t)", "energy": "z.T@A@z"},
        history={"z": ["cos(t)", 0]},
    )
    assert list(plant.inputs) == ["w[0]", "w[1]", "f", "k"]
    assert list(plant.outputs) == ["y", "all[0]", "all[1]", "all[2]", "first", "energy"]
    assert {name: str(past) for name, past in plant.history.items()} == {"z[0]": "cos(t)", "z[1]": "0"}
    assert plant.model.components(["w", "f"]) == ["w[0]", "w[1]", "f"]


def test_coupled_diffusion_has_the_eigenvalues_of_its_modes():
    D, R = np.array([[1, 0.5], [0, 2]]), np.array([[1, 3], [-1, 2]])
    system = System("u_t = D@u_xx + R@u; u(0, t) = u(1, t) = 0", (0, 1), parameters={"D": D, "R": R})
    expected = np.sort_complex(np.linalg.eigvals(R - np.pi**2 * D))
    assert np.sort_complex(galerkin.eigenvalues(system, k=2)) == pytest.approx(expected)


def test_entries_may_be_formulas_and_callables():
    text = "u_t = dx(D@u_x) + integral(K(x, s)@u(s, t), s, 0, x) + F(x)@u; u(0, t) = 0; u(x, 0) = [x, 1]"
    parameters = {"D": [["1 + x", 0], [0, "k"]], "K": [["s", 0], [0, "x"]], "k": 2}
    system = System(text, (0, 1), parameters={**parameters, "F": [[0, "x^2"], [0, 0]]})
    meant = System(
        """u[0]_t = dx((1 + x)*u[0]_x) + integral(s*u[0](s, t), s, 0, x) + x^2*u[1]
        u[1]_t = dx(3*u[1]_x) + integral(x*u[1](s, t), s, 0, x)""",
        (0, 1),
    )
    assert system.subs({"k": 3}).interior == meant.interior
    assert system.parameters == {"k": 2}
    for given in (lambda t: [[0, 2 * t], [0, 0]], [[0, lambda t: 2 * t], [0, 0]]):
        varying = System("z_t(t) = F(t)@z(t); z(0) = [0, 1]", parameters={"F": given}, sizes={"z": 2})
        assert galerkin.solve(varying, t_end=2)["z[0]"](2) == pytest.approx(4)


@pytest.mark.parametrize("matrix", [[[1, 0.1], [-3, 2]], [[np.pi, 1], [0, np.e]], [[1j, 2], [0, 1]]])
def test_products_of_matrices(matrix):
    system = System("z_t(t) = A@A.T@A@z(t)", parameters={"A": matrix})
    rows = [
        [complex(each.rhs.coeff(Unknown.of(name, [t]))) for name in system.states]
        for each in system.pointwise
    ]
    assert rows == pytest.approx(np.array(matrix) @ np.transpose(matrix) @ matrix)


@pytest.mark.parametrize(
    ("function", "end"),
    [
        (lambda z: [z[1], -z[0]], [3 * np.cos(1) + 4 * np.sin(1), 4 * np.cos(1) - 3 * np.sin(1)]),
        (lambda z: -z / np.linalg.norm(z), [2.4, 3.2]),
        (lambda z: math.copysign(1, z), [4, 5]),
    ],
)
def test_a_callable_gets_the_whole_vector_if_it_takes_one(function, end):
    system = System("z_t(t) = F(z); z(0) = [3, 4]", parameters={"F": function})
    assert galerkin.solve(system, t_end=1, tol=1e-7)["z"](1) == pytest.approx(end)


def test_a_matrix_can_be_changed():
    system = System("z_t(t) = A@z(t)", parameters={"A": A})
    assert list(system.subs({"A": np.eye(3)}).states) == ["z[0]", "z[1]", "z[2]"]
    assert system.subs({"A": 2 * A}) == System("z_t(t) = A@z(t)", parameters={"A": 2 * A})


@pytest.mark.parametrize(
    ("text", "keywords", "cause"),
    [
        ("z_t(t) = A@z(t) + E@z(t - 1)", {}, r"E@z\(t - 1\), E is a 3 by 3 matrix, but z\(t - 1\) .* size 2"),
        ("z_t(t) = A@z(t)", {"sizes": {"z": 3}}, r"A is a 2 by 2 matrix, but z\(t\) is a vector of size 3"),
        ("z_t(t) = A@z(t); z(0) = [1, 2, 3]", {}, r"size 2, but \[1, 2, 3\] is a vector of size 3"),
        ("z_t(t) = A@z(t) + b@z(t)", {}, r"size 2, but b@z\(t\) is a scalar"),
        ("z_t(t) = A@z(t); z[2](0) = 1", {}, "size 2, and has no component .2.; components count from 0"),
        ("z[1]_t(t) = z[2](t); z[2]_t(t) = -z[1](t)", {}, r"z\[0\] has no equation"),
        ("z_t(t) = (A*A)@z(t)", {}, "two meanings; write A@A"),
        ("z_t(t) = z*A@z", {}, "two meanings"),
        ("z_t(t) = A^2@z", {}, "two meanings"),
        ("z_t(t) = A'@z", {}, r"A\.T"),
        ("z_t(t) = A@z; z(0) = [sin(1) cos(1)]", {}, "vector or a product"),
        ("z_t(t) = A", {}, "2 by 2 matrix"),
        ("z_t(t) = [[1, 2], [3]]@z", {}, "rows of 1 and of 2"),
        ("z_t(t) = -z", {"sizes": {"y": 2}}, "y, which is no state"),
        ("z_t(t) = -z", {"sizes": {"z": 10**6}}, "limit"),
        ("z_t(t) = " + "A@(" * 25 + "z" + ")" * 25, {"parameters": {"A": [[2, 2], [2, 2]]}}, "limit"),
    ],
)
def test_a_mismatch_names_the_term_and_both_sizes(text, keywords, cause):
    with pytest.raises(EquationError, match=cause):
        System(text, **{"parameters": {**MATRICES, "E": np.eye(3)}, **keywords})
