"""Riccati equations and norms of matrices, against SciPy and against sampling."""

import numpy as np
import pytest
import scipy.linalg

from opvar.numerics.riccati import h2_norm, hinf_norm, stabilizing_solution


def matrices(seed, kind):
    random = np.random.default_rng(seed)
    shapes = (5, 5), (5, 2), (3, 5), (3, 2)
    return [random.normal(size=n) + (1j * random.normal(size=n) if kind is complex else 0) for n in shapes]


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("seed", range(3))
def test_riccati_solution_is_scipys_in_any_units(seed, kind):
    A, B, C, D = matrices(seed, kind)
    Q, R, S = C.conj().T @ C, D.conj().T @ D, C.conj().T @ D
    expected, units = scipy.linalg.solve_continuous_are(A, B, Q, R, s=S), np.geomspace(1e-6, 1e6, 5)
    square = np.outer(units, units)
    X = stabilizing_solution(
        A * units / units[:, None], B / units[:, None], Q * square, R, S * units[:, None]
    )
    assert X / square == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("level", "solvable"), [(1.001, True), (0.999, False)])
def test_bounded_real_equation_has_a_solution_above_the_gain_only(level, solvable):
    one = np.eye(1)
    assert (stabilizing_solution(-one, one, one, -(level**2) * one, 0 * one) is not None) == solvable


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("seed", range(3))
def test_norms_agree_with_the_frequency_response(seed, kind):
    A, B, C, D = matrices(seed, kind)
    assert hinf_norm(A + 9 * np.eye(5), B, C, D) == h2_norm(A + 9 * np.eye(5), B, C) == np.inf
    A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(5)
    angles = np.pi * (np.arange(4000) + 0.5) / 4000 - np.pi / 2
    response = C @ np.linalg.solve(1j * np.tan(angles)[:, None, None] * np.eye(5) - A, B)
    assert hinf_norm(A, B, C, D) == pytest.approx(np.linalg.norm(response + D, 2, (1, 2)).max(), rel=1e-4)
    energy = np.mean(np.sum(np.abs(response) ** 2, (1, 2)) / np.cos(angles) ** 2) / 2
    assert h2_norm(A, B, C) == pytest.approx(np.sqrt(energy), rel=1e-8)


def test_without_inputs_it_is_a_lyapunov_equation():
    none = np.zeros((1, 0))
    assert stabilizing_solution(-np.eye(1), none, np.eye(1), none[:0], none) == pytest.approx(0.5)
