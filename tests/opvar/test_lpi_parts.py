"""The pieces that a certificate rests on, against the plain algebra of operators."""

import numpy as np
import pytest

import galerkin
import opvar
from opvar import Opvar
from opvar.lpi.affine import Affine
from opvar.lpi.faces import forced_directions
from opvar.lpi.gram import Cone, checked
from opvar.lpi.polynomials import on_interval
from opvar.lpi.solvers import chosen
from opvar.lpi.steps import Integrate
from opvar.numerics.chebyshev import analysis, chebyshev_points
from opvar.spaces import Space

UNIT = opvar.zero().domain


def random_operator(rng, domain=(0, 1), factor=1):
    shapes = {"P": (1, 1, 1, 1), "Q1": (1, 3, 1, 2), "Q2": (4, 1, 2, 1), "R0": (3, 1, 2, 2)}
    shapes |= {"R1": (3, 4, 2, 2), "R2": (2, 3, 2, 2)}
    return Opvar.from_chebyshev(domain=domain, **{k: factor * rng.normal(size=n) for k, n in shapes.items()})


def test_stacks_follow_the_algebra_on_any_interval():
    rng = np.random.default_rng(0)
    L, X, R = (random_operator(rng, (-2, 5), factor) for factor in (1, 1 + 2j, 1))
    with_variable = Affine.of(X).mapped(lambda array: np.concatenate([0 * array, array]))
    found = (Affine.of(L) @ with_variable.H @ Affine.of(R) - Affine.of(L)).at(np.array([1.0, 3.0]))
    assert found.to_opvar(L.domain).isclose(3 * L @ X.H @ R - L)


def rows_of_z(degree):
    """Z for one number and one function, from the textbook formulas of its polynomials."""
    series = analysis(degree + 1) @ on_interval((chebyshev_points(degree + 1) + 1) / 2, degree)
    pairs = [(n - j, j) for n in range(degree) for j in range(n + 1)]
    dubiner = {(0, 0): "sqrt(2)", (1, 0): "6*x - 4", (0, 1): "sqrt(12)*(2*s - x)"}
    mirrored = {
        k: v.replace("sqrt", "Q").replace("x", "(1-x)").replace("s", "(1-s)") for k, v in dubiner.items()
    }
    number, function = Opvar(Q2=1, source=(1, 1)), Opvar(R0=1, source=(1, 1))
    multipliers = [Opvar.from_chebyshev(R0=column[:, None]) for column in series.T]
    kernels = [Opvar(R1=dubiner[k]) for k in pairs] + [
        Opvar(R2=mirrored[k].replace("Q", "sqrt")) for k in pairs
    ]
    rows = [[q @ number] for q in multipliers] + [[z.numeric() @ function] for z in multipliers + kernels]
    return opvar.block(rows)


def gram_operator(matrices):
    Z, lower = rows_of_z(2), rows_of_z(1)
    weight = np.eye(len(matrices[1])) * Opvar(R0="4*x*(1 - x)")
    return Z.H @ matrices[0] @ Z + lower.H @ weight @ matrices[1] @ lower


def test_check_agrees_with_the_plain_algebra_and_bounds_any_difference():
    rng, cone = np.random.default_rng(1), Cone(Space(1, 1), 2)
    matrices = [(root := rng.normal(size=(n, n))) @ root.T for n in cone.sizes]
    F = gram_operator(matrices)
    assert checked(Affine.of(F + 0.5), cone, matrices, 0.5, 0).residual < 1e-9
    for part in (Opvar(R0="x^9", P=0.1), Opvar(R1="cos(9*x*s)", P=0.1), Opvar(Q2="x^7", P=0.1, R0=0.1)):
        change = 1e-3 * (part + part.H)
        residual = checked(Affine.of(F + change), cone, matrices, 0, 0).residual
        assert galerkin.norm(change) <= residual <= 10 * galerkin.norm(change)


def test_an_indefinite_gram_matrix_is_charged():
    cone = Cone(Space(1, 1), 2)
    matrices = [np.eye(n) for n in cone.sizes]
    matrices[0][0, 0] = -1
    assert checked(Affine.of(gram_operator(matrices) + 0.5), cone, matrices, 0.5, 0).margin < 0


def test_integration_by_parts_keeps_the_quadratic_form():
    J = Opvar(R1=1)
    inner = random_operator(np.random.default_rng(2))
    smoothing = opvar.block_diag(Opvar(P=1), J, opvar.identity())
    F = smoothing.H @ (inner + inner.H) @ smoothing
    reduced, zeros = Integrate(np.array([[1.0], [0.0]]))(Affine.of(F))
    assert all(np.abs(kernel.coefficients).max() < 1e-12 for kernel in zeros)
    # From (z, v1, v2) to (z, w(0), w(1), v2, w) with w' = v1.
    lift = Opvar(P=[[1], [0], [0]], Q1=[[0, 0], [0, 0], [1, 0]], R0=[[0, 1], [0, 0]], R1=[[0, 0], [1, 0]])
    assert (lift.H @ reduced.to_opvar(UNIT) @ lift).isclose(F)


def test_a_hidden_face_is_found_to_rounding():
    """Turned back, the members are ``[[a, b, c], [b, d, 0], [c, 0, -d]]``, so d, b and c must vanish."""
    turn = np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0]
    members = np.zeros((4, 3, 3))
    members[0, 0, 0] = members[1, 0, 1] = members[1, 1, 0] = members[2, 0, 2] = members[2, 2, 0] = 1
    members[3] = np.diag([0, 1, -1])
    (found,) = forced_directions([turn @ members @ turn.T], chosen(None))
    assert np.linalg.matrix_rank(found, 1e-6) == 2
    assert turn[:, 0] @ found == pytest.approx([0, 0], abs=1e-12)
