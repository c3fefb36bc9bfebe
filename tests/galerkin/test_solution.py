import pickle

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval2d

from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import AccuracyWarning, GalerkinError
from galerkin.solution import Solution

TIMES = [0, 0.1, 0.3, 0.6, 1]
BREAKS = [(2, 3, 5), (2, 3, 5), (2, 5), (2, 2.5, 4, 5)]


def random_slabs(size):
    rng = np.random.default_rng(1)
    return [rng.normal(size=(len(mesh) - 1, size, 4)) / size for mesh in BREAKS]


def one_value(slabs, x, t):
    slab = max(np.searchsorted(TIMES, t) - 1, 0)
    element = max(np.searchsorted(BREAKS[slab], x) - 1, 0)
    xi = np.interp(x, BREAKS[slab][element : element + 2], [-1, 1])
    return chebval2d(xi, np.interp(t, TIMES[slab : slab + 2], [-1, 1]), slabs[slab][element])


@pytest.fixture
def solution():
    fields = {
        "u": ChebyshevField.from_slabs(TIMES, BREAKS, random_slabs(5), rough_times=[(-1, 0.01), (0.3, 0.31)]),
        "z": ChebyshevField.of_time([0, 0.5, 1], [[1, 1j], [2]]),
    }
    return Solution(fields=fields, method="pie", degree=4, error_estimate=1e-12)


@pytest.mark.parametrize("size", [5, 600])
def test_grids_and_scattered_points_agree_with_each_cell(size):
    slabs = random_slabs(size)
    field = ChebyshevField.from_slabs(TIMES, BREAKS, slabs)
    x, t = np.linspace(5, 2, 9), np.array([0.7, 0, 0.1, 0.2, 1, 0.45, 0.05, 0.6, 0.9])
    expected = np.array([[one_value(slabs, a, b) for b in t] for a in x])
    np.testing.assert_allclose(field(x[:, None], t), expected, atol=1e-12)
    np.testing.assert_allclose(field(*np.meshgrid(x, t)), expected.T, atol=1e-12)
    np.testing.assert_allclose(field(x, t), np.diag(expected), atol=1e-12)
    assert field(t=t[0], x=x[1]) == pytest.approx(expected[1, 0])


def test_fields_of_one_variable_or_none(solution):
    assert solution["z"]([0, 0.5, 0.75]).tolist() == [1 - 1j, 1 + 1j, 2]
    assert ChebyshevField.of_space((0, 2), [1, 1])(0.5) == 0.5
    assert ChebyshevField.constant(3)() == 3
    assert solution["z"]([]).shape == (0,)


def test_a_first_slab_without_length_holds_the_start():
    field = ChebyshevField.from_slabs([0, 0, 1], [(0, 0.5, 1), (0, 1)], [[[[0]], [[1]]], [[0.5]]])
    assert field([[0.2], [0.8]], [0, 1e-300]).tolist() == [[0, 0.5], [1, 0.5]]


def test_an_end_missed_by_rounding_counts():
    assert ChebyshevField.of_time([0, 0.3], np.array([[0, 1]]))(0.1 + 0.2) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.9, 0.5), r"x = 1.9 is outside the range of u\(x, t\), 2 <= x <= 5"),
        ((3, [0.5, 2]), "larger t_end"),
        ((np.nan, 0.5), "x = nan"),
        ((3,), "takes 2 argument"),
        ((3, 1j), "real numbers for t"),
        (([2, 3], [0.5, 0.6, 0.7]), "do not broadcast"),
    ],
)
def test_bad_points_are_refused(solution, arguments, message):
    with pytest.raises(GalerkinError, match=message):
        solution["u"](*arguments)


def test_times_just_after_rough_data_warn(solution):
    solution["u"](3, [0.01, 0.3, 0.31])
    for time in (0, 0.305):
        with pytest.warns(AccuracyWarning, match="does not hold"):
            solution["u"](3, time)


def test_an_unknown_name_lists_the_known(solution):
    assert "z" in solution
    with pytest.raises(KeyError, match="holds u, z"):
        solution["w"]


def test_solutions_pickle(solution):
    assert pickle.loads(pickle.dumps(solution))["u"](3, 0.5) == solution["u"](3, 0.5)


def test_a_mesh_that_does_not_fit_is_refused():
    with pytest.raises(GalerkinError, match="do not fit"):
        ChebyshevField.of_space((0, 1, 2), [1, 2])
