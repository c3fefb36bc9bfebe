"""The Kronecker-sum solver against the sum itself, formed densely."""

from functools import reduce

import numpy as np
import pytest

from galerkin.spacetime.kronecker import GreenMatrix, LoadAxis, ResonanceError, solve_kronecker


def by_dense_sum(greens, shift, load):
    identities = [np.eye(len(green.matrix)) for green in greens]
    total = shift * np.eye(load.size)
    for j, green in enumerate(greens):
        total = total + reduce(np.kron, [*identities[:j], np.linalg.inv(green.matrix), *identities[j + 1 :]])
    return np.linalg.solve(total, load.ravel()).reshape(load.shape)


def random_green(random, size, kind="dense"):
    matrix = np.eye(size) + random.normal(size=(size, size)) / (4 * size**0.5)
    if kind == "blocks":
        matrix[:2, 2:] = 0
        return GreenMatrix(matrix, (2, size - 2))
    return GreenMatrix(matrix * (1 + 0.3j) if kind == "complex" else matrix, scaled=kind == "scaled")


@pytest.mark.parametrize("rounding", [0, 1e-15, 1e-8])
@pytest.mark.parametrize(
    "axes",
    [
        [(7, "dense")],
        [(6, "blocks"), (9, "scaled")],
        [(3, "dense"), (5, "blocks"), (4, "complex")],
        [(3, "dense"), (2, "dense"), (4, "blocks"), (3, "dense"), (1, "dense")],
    ],
)
def test_any_mix_of_axes_and_loads(axes, rounding):
    random = np.random.default_rng(0)
    greens = [random_green(random, *axis) for axis in axes]
    vectors = [random.normal(size=size) for size, _ in axes]
    whole = random.normal(size=[size for size, _ in axes])
    loads = [
        [(vector, (LoadAxis(j, greens[j].matrix, integrated=True),)) for j, vector in enumerate(vectors)],
        [(whole, tuple(LoadAxis(j) for j in range(len(axes))))],
    ]
    found = solve_kronecker(greens, 0.7, loads, rounding=rounding)
    assert np.isrealobj(found) == all(kind != "complex" for _, kind in axes)
    assert found == pytest.approx(
        by_dense_sum(greens, 0.7, whole + reduce(np.multiply.outer, vectors)), abs=1e-13
    )


def test_a_defective_axis_has_no_eigenvectors_to_use():
    jordan = GreenMatrix(np.eye(8) + 0.5 * np.eye(8, k=-1))
    load = np.random.default_rng(1).normal(size=(8, 8, 8))
    found = solve_kronecker([jordan] * 3, 0, [[(load, (LoadAxis(0), LoadAxis(1), LoadAxis(2)))]])
    assert found == pytest.approx(by_dense_sum([jordan] * 3, 0, load), abs=1e-13)


def test_eigenvalues_over_sixty_orders_of_magnitude_keep_their_digits():
    scales = 10.0 ** np.linspace(0, 30, 40)
    stiffness = scales[:, None] * (3 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)) * scales
    inverse = np.linalg.inv(stiffness / np.outer(scales, scales)) / np.outer(scales, scales)
    solution = np.outer(1 / scales, 1 / scales)
    load = stiffness @ solution + solution @ stiffness
    found = solve_kronecker(
        [GreenMatrix(inverse, scaled=True)] * 2, 0, [[(load, (LoadAxis(0), LoadAxis(1)))]]
    )
    assert np.diagonal(found) / np.diagonal(solution) == pytest.approx(1, rel=1e-10)


def test_resonance_is_reported():
    green = GreenMatrix(np.diag([1.0, 0.25]))
    with pytest.raises(ResonanceError):
        solve_kronecker([green, green], -5, [], check_resonance=True)
