import numpy as np
import pytest
import scipy.linalg

from opvar.numerics.gramians import balanced_bases, gramian_factor


def model(imaginary, unstable=0):
    rng = np.random.default_rng(1)
    A, B, C = (rng.normal(size=n) + imaginary * rng.normal(size=n) for n in ((9, 9), (9, 2), (3, 9)))
    rates = np.unique(np.linalg.eigvals(A).real.round(9))[::-1]
    return A - (rates[unstable] + 0.01) * np.eye(9), B, C


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_factor_solves_lyapunovs_equation(imaginary):
    A, B, _ = model(imaginary)
    L = gramian_factor(A, B)
    assert L.dtype == A.dtype
    assert pytest.approx(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.conj().T)) == L @ L.conj().T


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_error_lies_within_glovers_bounds_and_unstable_poles_stay(imaginary):
    A, B, C = model(imaginary, unstable=1)
    W, V, kept, hankel = balanced_bases(A, B, C, 6)
    small = W.conj().T @ A @ V, W.conj().T @ B, C @ V
    growing = [np.sort(np.linalg.eigvals(each).real)[-kept:] for each in (A, small[0])]
    assert growing[0].min() > 0
    assert growing[1] == pytest.approx(growing[0])

    def response(s, A, B, C):
        return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)

    points = 1j * np.linspace(-9, 9, 901)
    error = max(np.linalg.norm(response(s, A, B, C) - response(s, *small), 2) for s in points)
    assert hankel[6 - kept] <= error <= 2 * hankel[6 - kept :].sum()
