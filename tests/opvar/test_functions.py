"""The exponential, the square root, the determinant and resolvents, against closed forms."""

import numpy as np
import pytest
import sympy
from scipy import linalg, special

from opvar import Opvar, OpvarError, s, x

V = Opvar(R1=1)
GREEN = Opvar(R1=s * (1 - x), R2=x * (1 - s))
MEAN = Opvar(R1=1, R2=1)
POINTS = np.linspace(0.05, 0.95, 7)
k = sympy.Symbol("k")


@pytest.mark.parametrize("rate", [1, 30, -30])
def test_the_exponential_of_integration_has_a_bessel_kernel(rate):
    result, root = (rate * V).exp(), np.sqrt(rate * POINTS + 0j)
    assert result.R0() == 1 and result.R2.is_zero
    expected = rate * special.iv(1, 2 * root) / root
    np.testing.assert_allclose(result.R1(POINTS, 0)[:, 0, 0], expected, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize(
    ("operator", "function"),
    [
        (lambda: (-100 * GREEN).exp(), lambda value: np.exp(-100 * value)),
        (lambda: (20j * GREEN - 1).exp(), lambda value: np.exp(20j * value - 1)),
        (lambda: (1 + 50 * GREEN).sqrt(), lambda value: np.sqrt(1 + 50 * value)),
        (lambda: (1 - 9.8 * GREEN).sqrt(), lambda value: np.sqrt(1 - 9.8 * value)),
    ],
)
def test_functions_of_greens_operator_act_on_its_sines(operator, function):
    result = operator()
    for n in (1, 2, 7):
        expected = function(1 / (n * np.pi) ** 2) * np.sin(n * np.pi * POINTS)
        np.testing.assert_allclose(result(f"sin({n}*pi*x)")(POINTS), expected, atol=1e-12)


def test_functions_of_a_projection_and_of_matrices():
    assert (2 * MEAN).exp().isclose(1 + (np.e**2 - 1) * MEAN, 1e-14)
    assert (4 + 5 * MEAN).sqrt().isclose(2 + MEAN, 1e-14)
    assert Opvar(R0="1 + x").sqrt().isclose(Opvar(R0="sqrt(1 + x)"), 1e-14)
    assert (
        Opvar(R0=[[0, "x"], ["-x", 0]]).exp().isclose(Opvar(R0=[["cos(x)", "sin(x)"], ["-sin(x)", "cos(x)"]]))
    )
    assert Opvar(R0=k * x).exp() == Opvar(R0=sympy.exp(k * x))
    z, u = Opvar(P=1, Q1=2, Q2=3, R0=-1, R1=1, R2=1).exp()(1, 1)  # constants stay constant
    np.testing.assert_allclose([z, u(0.3)], linalg.expm([[1, 2], [3, 0]]).sum(axis=1), rtol=1e-14)


def test_all_six_blocks_with_a_varying_multiplier():
    A = Opvar(P=2, Q1="1j*s", Q2="-1j*x", R0="2 + x", R1=s * (1 - x), R2=x * (1 - s), domain=(0, 0.8))
    root = A.sqrt()
    assert (root @ root).isclose(A, 1e-12) and root.is_self_adjoint()
    assert (A.exp() @ (-A).exp()).isclose(1, 1e-11)


@pytest.mark.parametrize("rate", [1, 30, -1e3, 4 + 9j])
def test_the_determinant_of_greens_operator(rate):
    root = np.sqrt(rate + 0j)
    assert (1 - rate * GREEN).det() == pytest.approx(np.sin(root) / root, rel=1e-12)


def test_other_determinants():
    assert abs((1 - np.pi**2 * GREEN).det()) < 1e-14
    assert (1 - k**2 * GREEN).det() == sympy.sin(k) / k
    assert (1 - k * Opvar(R1=x + s, R2=x + s)).det() == 1 - k - k**2 / 12
    assert (1 - V).det() == 1 and Opvar(P=[[1, 2], [3, 4]]).det() == -2
    assert Opvar(P=2.0, Q1=s, Q2=x, R0=1).det() == pytest.approx(2 - 1 / 3, rel=1e-14)
    assert (1 + V - V.H).det(regularized=True) == pytest.approx(np.cosh(1), rel=1e-13)
    assert (1 - GREEN).det(regularized=True) == pytest.approx(np.sin(1) * np.exp(1 / 6), rel=1e-13)


def test_the_sine_kernel_gives_the_gap_probability_of_random_matrices():
    """Its series in the length r is 1 - r + π² r⁴/36 - π⁴ r⁶/675 + O(r⁸)."""
    r, kernel = 0.01, "sinc(pi*(x - s))"
    expected = 1 - r + np.pi**2 * r**4 / 36 - np.pi**4 * r**6 / 675
    assert (1 - Opvar(R1=kernel, R2=kernel, domain=(0, r))).det() == pytest.approx(expected, abs=2e-15)


def test_greens_resolvent_comes_out_in_sines():
    resolvent = (1 - k**2 * GREEN).inverse()
    assert "∫_0^x (k*sin(k*s)*sin(k*(1 - x))/sin(k)) u(s) ds" in str(resolvent)
    assert resolvent.subs({k: 2.0}).isclose((1 - 4.0 * GREEN).inverse(), 1e-13)
    assert (1 - V @ V).inverse(exact=True).R1.to_sympy()[0] == sympy.sinh(x - s)


def test_an_interval_with_a_symbolic_end_is_not_tried_reversed():
    product = Opvar(R1=1 / s, domain=(1, "R")) @ Opvar(R1=1, domain=(1, "R"))
    assert product.R1.to_sympy()[0] == sympy.log(x) - sympy.log(s)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: V.at(1).exp(), "square"),
        (lambda: (1e5 * GREEN).exp(), "too large"),
        (lambda: (k * V).exp(), "value for k"),
        (lambda: (1 + V).sqrt(), "self-adjoint"),
        (lambda: GREEN.sqrt(), "compact"),
        (lambda: (1 - 10 * GREEN).sqrt(), "eigenvalue -0.0132"),
        (lambda: (1 - 2 * MEAN).sqrt(), "eigenvalue -1"),
        (lambda: (1 - np.pi**2 * GREEN).sqrt(), "coercive"),
        (lambda: Opvar(R0="x - 0.5").sqrt(), "not positive at x = 0"),
        (lambda: GREEN.det(), "R0 is not 1"),
        (lambda: (1 + V - V.H).det(), "regularized=True"),
        (lambda: GREEN.norm(), r"galerkin\.norm"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(OpvarError, match=message):
        call()


def test_the_airy_kernel_gives_the_tracy_widom_distribution():
    """The reference is Nyström's method with Gauss's rule, and the kernel's limit on the diagonal."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    points, weights = 3 + 5 * nodes, 5 * weights
    ai, slope = special.airy(points)[:2]
    matrix = (np.outer(ai, slope) - np.outer(slope, ai)) / (points[:, None] - points + np.eye(40))
    expected = np.linalg.det(np.eye(40) - weights * (matrix + np.diag(slope**2 - points * ai**2)))
    kernel = "(airyai(x)*airyaiprime(s) - airyai(s)*airyaiprime(x))/(x - s)"
    assert (1 - Opvar(R1=kernel, R2=kernel, domain=(-2, 8))).det() == pytest.approx(expected, rel=1e-12)
