import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, legendre

import galerkin
from galerkin import GalerkinError, discretize
from galerkin.matrices.assembly import Assembler
from opvar import Opvar, OpvarError, s, x

V = Opvar(R1=1, domain=(-1, 1))
GREEN = Opvar(R1=(x - 1) * (s + 1) / 2, R2=(x + 1) * (s - 1) / 2, domain=(-1, 1))
SMOOTH = Opvar(
    P=[[1, 2]],
    Q1=[["exp(s)", "1j*s"]],
    Q2=[["sin(x)", 1], [0, "x"]],
    R0=[["cos(3*x)", 0], [1, "x"]],
    R1=[["cos(6*(x - s))", "x - s"], ["(x - s)**3", "x*s"]],
    R2=[["exp(x*s/4)", 0], ["s**2", "x*s"]],
    domain=(1, 3),
)


def by_quadrature(op, degree, out_degree, vander):
    """Apply the definition to each basis function, and interpolate the images."""
    nodes, weights = legendre.leggauss(60)
    (a, b), reference = op.domain.floats, chebyshev.chebpts1(70)
    points = a + (b - a) * (1 + reference) / 2

    def integral(kernel, lower, upper):
        t = lower + (upper - lower) * (1 + nodes) / 2
        basis = vander((2 * t - a - b) / (b - a), degree)
        return np.einsum("p,prc,pk->rck", weights * (upper - lower) / 2, kernel(t), basis)

    images = [
        op.R0(p)[..., None] * vander(xi, degree)[0]
        + integral(lambda t, p=p: op.R1(p, t), a, p)
        + integral(lambda t, p=p: op.R2(p, t), p, b)
        for p, xi in zip(points, reference, strict=True)
    ]
    analysis, height = np.linalg.inv(vander(reference, 69))[: out_degree + 1], 2 * (out_degree + 1)
    top = [op.P(), integral(lambda t: op.Q1(s=t), a, b).reshape(1, -1)]
    lifted = np.einsum("ip,prc->ric", analysis, op.Q2(points)).reshape(height, -1)
    return np.block([top, [lifted, np.einsum("ip,prck->rick", analysis, images).reshape(height, -1)]])


@pytest.mark.parametrize(
    ("basis", "vander"), [("chebyshev", chebyshev.chebvander), ("legendre", legendre.legvander)]
)
def test_all_six_blocks_agree_with_quadrature(basis, vander):
    found = discretize(SMOOTH, 14, 40, basis=basis)
    assert scipy.sparse.issparse(found)
    assert np.abs(found.toarray() - by_quadrature(SMOOTH, 14, 40, vander)).max() < 2e-13


@pytest.mark.parametrize("basis", ["chebyshev", "legendre"])
def test_degrees_by_component_select_rows_and_columns(basis):
    assembler = Assembler.of(SMOOTH)
    expected = discretize(SMOOTH, 5, basis=basis).toarray()[np.ix_(np.r_[:7, 7:9], np.r_[:5, 8:14])]
    np.testing.assert_allclose(assembler.dense([2, 5], [5, 1], basis=basis), expected, atol=1e-15)
    np.testing.assert_allclose(assembler.sparse([2, 5], [5, 1], basis=basis).toarray(), expected, atol=1e-15)


@pytest.mark.parametrize("rate", [1e-4, 0.01, 0.3, 1, 2, 5])
def test_smooth_volterra_kernels_of_every_degree(rate):
    points = np.linspace(0, 1, 21)
    image = discretize(Opvar(R1=lambda x, s: np.exp(rate * (s - x))), 0, 40).toarray()[:, 0]
    assert np.abs(Chebyshev(image, (0, 1))(points) + np.expm1(-rate * points) / rate).max() < 3e-14


def test_lemma_3_1_of_peet_and_peet():
    first, second = np.zeros((2, 33, 31))
    for k in range(2, 33):
        entries = [
            (first, k + 1, -1 / (2 * k)),
            (first, k - 1, 1 / (2 * k)),
            (second, k + 2, 1 / (4 * k * (k + 1))),
            (second, k, -1 / (2 * (k * k - 1))),
            (second, k - 2, 1 / ((2 if k == 2 else 4) * k * (k - 1))),
        ]
        for matrix, column, value in entries:
            matrix[k, column : column + 1] = value
    for operator, expected in ((V, first), (GREEN, second)):
        # Rows 0 and 1 hold the boundary conditions. With no absolute tolerance, the zeros must be exact.
        np.testing.assert_allclose(discretize(operator, 30, 32).toarray()[2:], expected[2:], rtol=1e-14)


def test_a_fourfold_integral_keeps_its_smallest_entries():
    k, found = 20_000, discretize(Opvar(R1=(x - s) ** 3 / 6, domain=(0.1, 2.1)).numeric(), 20_004)
    assert found[k + 4, k] == pytest.approx(
        1 / (16 * (k + 1) * (k + 2) * (k + 3) * (k + 4)), rel=1e-13, abs=0
    )
    assert found.nnz <= 9 * 20_005


def test_the_legendre_matrix_is_banded():
    rows, columns = discretize(
        Opvar(R0=x**2, domain=(-1, 1)) @ GREEN @ GREEN, 2000, basis="legendre"
    ).nonzero()
    assert np.abs(rows - columns).max() <= 9


@st.composite
def operators(draw, target, source, domain):
    rng, degree = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(0, 3))
    place = (2 * x - sum(domain)) / (domain[1] - domain[0])
    in_x, in_s = [place**i for i in range(degree + 1)], [place.subs(x, s) ** i for i in range(degree + 1)]

    def kernel(rows, columns, *terms):
        def entry():
            return int(rng.integers(-3, 4)) * np.prod(
                [rng.choice(np.array(each, object)) for each in terms] or [1]
            )

        return (
            [[entry() + entry() for _ in range(columns)] for _ in range(rows)] if rows and columns else None
        )

    (n, m), (p, q) = target, source
    blocks = {"P": kernel(n, p), "Q1": kernel(n, q, in_s), "Q2": kernel(m, p, in_x), "R0": kernel(m, q, in_x)}
    blocks |= {name: kernel(m, q, in_x, in_s) for name in ("R1", "R2")}
    op = Opvar(**blocks, domain=domain, range=target, source=source)
    return op * draw(st.sampled_from([1, 0.7, 1 + 0.5j]))


SPACES = st.tuples(st.integers(0, 2), st.integers(0, 2))
DOMAINS = st.sampled_from([(0, 1), (-1, 1), (1000, 1002)])


def assert_same(found, expected):
    scale = np.abs(expected.toarray()).max(initial=1)
    np.testing.assert_allclose(found.toarray(), expected.toarray(), rtol=0, atol=1e-13 * scale)


@given(st.data(), SPACES, SPACES, DOMAINS, st.integers(0, 12))
def test_sums_are_respected(data, target, source, domain, degree):
    first, second = (data.draw(operators(target, source, domain)) for _ in range(2))
    assert_same(
        discretize(first - 2 * second, degree), discretize(first, degree) - 2 * discretize(second, degree)
    )


@given(st.data(), SPACES, SPACES, SPACES, DOMAINS, st.integers(0, 12))
def test_products_are_respected_with_enough_degree(data, target, middle, source, domain, degree):
    left, right = data.draw(operators(target, middle, domain)), data.draw(operators(middle, source, domain))
    product = discretize(left, degree + 7, degree) @ discretize(right, degree, degree + 7)
    assert_same(discretize(left @ right, degree), product)


def test_an_integral_equation_through_scipy_and_numpy_polynomials():
    domain = (0, 2)
    matrix = discretize(1 - Opvar(R1=1, domain=domain), 24)
    load = galerkin.to_coefficients(1, 24, domain=domain)
    for vector in (
        scipy.sparse.linalg.spsolve(matrix, load),
        scipy.sparse.linalg.gmres(matrix, load, rtol=1e-14)[0],
    ):
        u = galerkin.from_coefficients(vector, domain=domain)
        assert isinstance(u, Chebyshev)
        assert u(1.5) == pytest.approx(np.exp(1.5), rel=1e-12)


@pytest.mark.parametrize(
    "square", [x**2, "x^2", lambda x: x * x, Polynomial([0, 0, 1]), Chebyshev([0.5, 0, 0.5])]
)
def test_every_kind_of_function_gives_the_same_coefficients(square):
    vector = galerkin.to_coefficients([1j, square], 3, domain=(0, 2), finite=1)
    np.testing.assert_allclose(vector, [1j, 1.5, 2, 0.5, 0], atol=1e-14)
    z, u = galerkin.from_coefficients(vector, domain=(0, 2), space=(1, 1))
    assert (z, u(0.5)) == pytest.approx((1j, 0.25))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: discretize(V, -1), "degree must be a whole number"),
        (lambda: discretize(V, 4, 2.5), "out_degree must be a whole number"),
        (lambda: discretize(V, 4, basis="fourier"), "'chebyshev' or 'legendre'"),
        (lambda: discretize(np.eye(2), 4), "takes an Opvar"),
        (lambda: discretize(SMOOTH, 2_000_000), "over the limit"),
        (
            lambda: galerkin.from_coefficients(np.ones(5), domain=(0, 1), space=(0, 2)),
            "2 series of one length",
        ),
        (lambda: galerkin.to_coefficients([x, 1], 3, domain=(0, 1), finite=1), "must be numbers"),
        (lambda: galerkin.to_coefficients(None, 3, domain=(0, 1)), "Component 0 must be a function"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(GalerkinError, match=message):
        call()


def test_a_symbolic_parameter_is_named():
    with pytest.raises(OpvarError, match="gain"):
        discretize(Opvar(R1="gain*x"), 4)


@pytest.mark.parametrize("degree", [30, 700])
@pytest.mark.parametrize(
    ("basis", "vander"), [("chebyshev", chebyshev.chebvander), ("legendre", legendre.legvander)]
)
def test_long_series_agree_with_the_operator_applied(basis, vander, degree):
    rng, points = np.random.default_rng(0), np.linspace(-0.9, 0.9, 7)
    lengths = {"R0": (60, 1), "R1": (45, 3), "R2": (4, 14)}
    wide = Opvar.from_chebyshev(domain=(-1, 1), **{name: rng.normal(size=n) for name, n in lengths.items()})
    for op in (wide, wide.H @ V):
        series = rng.normal(size=degree + 1)
        image = discretize(op, degree, degree + 70, basis=basis) @ series
        expected = op(Chebyshev(series) if basis == "chebyshev" else legendre.Legendre(series))(points)
        np.testing.assert_allclose(
            vander(points, degree + 70) @ image, expected, atol=1e-11 * abs(expected).max()
        )


def test_coefficients_of_a_callable_hold_its_narrow_bump():
    series = galerkin.to_coefficients(lambda x: 1e3 * (abs(x) < 1e-4), 0, domain=(-1, 1))
    assert series[0] == pytest.approx(2e3 * np.arcsin(1e-4) / np.pi, rel=1e-9)
