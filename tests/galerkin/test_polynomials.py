import numpy as np
import pytest
import scipy.special
from numpy.polynomial import chebyshev, legendre

from galerkin.errors import GalerkinError
from opvar.numerics.bases import orthonormal
from opvar.numerics.chebyshev import chebyshev_values
from opvar.numerics.conversion import chebyshev_to_legendre, legendre_to_chebyshev
from opvar.numerics.piecewise import resolve
from opvar.numerics.projection import project

POINTS = np.array([-1, -0.999, -0.3, 0, 0.71, 1])


def decaying(*shape):
    rng = np.random.default_rng(0)
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)).T / np.arange(1, shape[0] + 1) ** 2).T


@pytest.mark.parametrize("shape", [(1,), (30, 2), (300, 40), (5000,), (5000, 2, 3)])
def test_values_agree_with_clenshaw(shape):
    series = decaying(*shape)
    expected = np.moveaxis(chebyshev.chebval(POINTS, series), -1, 0)
    np.testing.assert_allclose(chebyshev_values(series, POINTS), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("size", [1, 2, 3, 40, 1100, 3000])
def test_conversion_keeps_the_function(size):
    series = decaying(size, 2)
    as_chebyshev, as_legendre = legendre_to_chebyshev(series), chebyshev_to_legendre(series)
    assert np.abs(chebyshev.chebval(POINTS, as_chebyshev) - legendre.legval(POINTS, series)).max() < 1e-13
    assert np.abs(legendre.legval(POINTS, as_legendre) - chebyshev.chebval(POINTS, series)).max() < 1e-13


def test_many_columns_convert_like_one():
    series = decaying(1200, 20)
    for convert in (legendre_to_chebyshev, chebyshev_to_legendre):
        np.testing.assert_allclose(convert(series)[:, 3], convert(series[:, 3]), rtol=0, atol=1e-14)


def test_orthonormal_coordinates_give_the_l2_norm():
    series = decaying(12)
    nodes, weights = legendre.leggauss(20)
    expected = np.sqrt(1.5 * weights @ np.abs(chebyshev.chebval(nodes, series)) ** 2)
    assert np.linalg.norm(orthonormal(series, 3.0, "chebyshev")) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("degree", [20, 200, 2000])
@pytest.mark.parametrize("breaks", [(), (1.3,)])
def test_a_step_is_projected_to_rounding(degree, breaks):
    def step(x):
        return np.where(x > 1.3, 1j, 0)

    k = np.arange(1, degree + 1)
    found = project(step, degree, (0, 2), breaks=breaks)
    assert np.abs(found[1:] - 2j * np.sin(k * np.arccos(0.3)) / (np.pi * k)).max() < 2e-14
    found = project(step, degree, (0, 2), basis="legendre", breaks=breaks)
    expected = 0.5j * (scipy.special.eval_legendre(k - 1, 0.3) - scipy.special.eval_legendre(k + 1, 0.3))
    assert (np.abs(found[1:] - expected) / k).max() < 1e-14


def test_kinks_and_jumps_are_found():
    pieces = resolve(lambda x: np.abs(x - 0.5) + (x > 0.8) + np.sin(40 * x), (0, 1))
    assert pieces.singularities == pytest.approx([0.5, 0.8], abs=1e-9)
    assert pieces.error < 1e-13


@pytest.mark.parametrize(
    ("function", "domain", "mean"),
    [
        (np.sqrt, (0, 1), 2 / 3),
        (np.log, (0, 1), -1),
        (lambda x: np.exp(-1e7 * (x - 0.4) ** 2), (0, 1), np.sqrt(np.pi / 1e7)),
        (lambda x: np.cos(3000 * x), (0, 1), np.sin(3000) / 3000),
        (lambda x: np.abs(x - 1000.25), (1000, 1001), 0.3125),
        (lambda x: 3, (0, 1e-6), 3),
        (lambda x: 0 * x, (0, 1), 0),
    ],
)
def test_means_of_awkward_functions(function, domain, mean):
    assert project(function, 4, domain, basis="legendre")[0] == pytest.approx(mean, abs=2e-13)


@pytest.mark.parametrize(
    ("function", "least", "most"),
    [
        (lambda x: np.exp(x).astype(np.float32), 1e-9, 1e-6),
        (lambda x: np.cosh(11 * x) - np.sinh(11 * x), 1e-14, 1e-11),
    ],
)
def test_noise_is_not_taken_for_roughness_and_shows_in_the_error(function, least, most):
    pieces = resolve(function, (0, 1))
    assert len(pieces.series) < 10
    assert least < pieces.error < most


def test_small_kinks_and_jumps_are_not_taken_for_noise():
    for place in np.linspace(0.013, 0.99, 12):
        pieces = resolve(lambda x, c=place: 1 + 1e-8 * (x > c) + 1e-6 * np.abs(x - 1 + c), (0, 1))
        assert pieces.error < 1e-15


def test_nan_is_refused():
    with pytest.raises(GalerkinError, match="The start is not finite at -"):
        project(np.sqrt, 4, name="The start", error=GalerkinError)
