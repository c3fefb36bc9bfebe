"""The integrators on bare pencils with known solutions."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import scipy.special

from galerkin.integrators.bdf import Bdf
from galerkin.integrators.exponential import Diagonalized, GaussQuadrature
from galerkin.integrators.factorization import Combinations, SingularMatrixError, factor
from galerkin.integrators.iterative import iterate, radau
from galerkin.integrators.march import Failure, MarchStopped, march
from galerkin.integrators.past import echoes
from galerkin.integrators.problem import Delay, Segment, SemidiscreteDae, Side
from galerkin.integrators.tableau import schur_form, tableau

ONE = np.eye(1)


def integrate(problem, t_end, stepper=None, edges=(), tol=1e-12, **options):
    cuts = [0, *edges, t_end]
    segments = [Segment(a, b) for a, b in itertools.pairwise(cuts)]
    return march(stepper or radau(problem, 14, tol), problem.start, segments, tol=tol, **options)


def error(path, exact):
    times = np.linspace(0, path.times[-1], 1001)[1:]
    wanted = np.array([np.atleast_1d(exact(time)) for time in times])
    return np.abs(path(times) - wanted).max() / np.abs(wanted).max()


def manufactured(kind=float, size=5):
    """A stiff problem with data on both sides, whose solution is cos(3 t + k) in component k."""
    rng = np.random.default_rng(1)
    mass = np.diag(10.0 ** -np.arange(size)) + 1e-5 * rng.normal(size=(size, size))
    stiffness = (
        -np.eye(size) + 0.1 * rng.normal(size=(size, size)) + (0.5j * np.eye(size) if kind is complex else 0)
    )
    phases, lift = np.arange(size), np.diag(mass)

    def load(times):
        angles = 3 * times[:, None] + phases
        return -3 * np.sin(angles) @ mass.T + np.cos(times)[:, None] * lift - np.cos(angles) @ stiffness.T

    left = Side(mass, lambda times: np.sin(times)[:, None] * lift)
    return SemidiscreteDae(
        left, Side(stiffness, load), Side(np.eye(size)), mass @ np.cos(phases)
    ), lambda t: np.cos(3 * t + phases)


def test_three_stages_are_the_classical_method():
    root = math.sqrt(6)
    method = tableau(3)
    assert np.allclose(method.nodes, [(4 - root) / 10, (4 + root) / 10, 1], atol=1e-15)
    assert np.allclose(method.integral[-1], [(16 - root) / 36, (16 + root) / 36, 1 / 9], atol=1e-15)


@pytest.mark.parametrize("real", [True, False])
def test_schur_form_is_the_integration_matrix(real):
    form, integral = schur_form(16, real), tableau(16).integral
    assert np.abs(form.back @ form.upper @ form.forth - integral).max() < 1e-14


@pytest.mark.parametrize("pattern", ["dense", "banded", "bordered"])
def test_every_pattern_is_solved(pattern):
    size, rng = 300, np.random.default_rng(0)
    first = scipy.sparse.diags_array(
        rng.normal(size=(3, size)), offsets=[-2, 0, 1], shape=(size, size)
    ).toarray()
    first[: {"dense": size, "banded": 0, "bordered": 2}[pattern]] += 0.3
    wanted = rng.normal(size=(3, size))
    second = scipy.sparse.eye_array(size, format="csr")
    found = Combinations(scipy.sparse.csr_array(first), second).factor(1 + 1j, -9.0)(wanted)
    assert np.abs(found @ ((1 + 1j) * first - 9 * np.eye(size)).T - wanted).max() < 1e-12


def test_a_singular_matrix_is_reported():
    with pytest.raises(SingularMatrixError):
        factor(np.ones((3, 3)))


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize(
    "make", [lambda p: None, Diagonalized.by_generator, Diagonalized.by_mass, GaussQuadrature]
)
def test_dense_output_meets_the_tolerance(make, kind):
    problem, exact = manufactured(kind)
    assert error(integrate(problem, 20.0, make(problem), tol=1e-10), exact) < 1e-10


@pytest.mark.parametrize("order", [3, 4])
def test_bdf_keeps_its_order_from_the_start(order):
    problem, exact = manufactured()
    coarse, fine = (error(integrate(problem, 1.0, Bdf(problem, order), dt=dt), exact) for dt in (0.01, 0.005))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_a_long_oscillation_takes_few_steps():
    turn = np.array([[0.0, 4.0], [-4.0, 0.0]])
    path = integrate(
        SemidiscreteDae(Side(np.eye(2)), Side(turn), Side(np.eye(2)), np.array([0.0, 1.0])), 100.0
    )
    assert error(path, lambda t: [np.sin(4 * t), np.cos(4 * t)]) < 1e-12
    assert len(path.coefficients) <= 300


def test_an_algebraic_row_and_a_jump_under_the_derivative():
    # (a + step)' = -a and 0 = b - 2 a: a jumps down at t = 1.
    left = Side(np.diag([1.0, 0.0]), lambda times: np.outer(times >= 1, [1.0, 0.0]))
    problem = SemidiscreteDae(
        left, Side(np.array([[-1.0, 0.0], [-2.0, 1.0]])), Side(np.eye(2)), np.array([1.0, 0.0])
    )
    path = integrate(problem, 3.0, edges=[1.0])
    assert error(path, lambda t: np.array([1, 2]) * (np.exp(-t) - (t > 1) * np.exp(1 - t))) < 1e-12
    assert len(path.coefficients) < 8


def test_a_stiff_transient_is_resolved():
    rates = np.diag([-1.0, -1e7])
    path = integrate(
        SemidiscreteDae(Side(np.eye(2)), Side(rates), Side(np.ones((1, 2))), np.array([1.0, 1e-6])), 1.0
    )
    times = np.geomspace(1e-10, 1, 200)
    assert np.abs(path(times)[:, 0] - np.exp(-times) - 1e-6 * np.exp(-1e7 * times)).max() < 1e-11


def test_a_decaying_solution_keeps_its_relative_accuracy():
    path = integrate(SemidiscreteDae(Side(ONE), Side(-ONE), Side(ONE), np.ones(1)), 50.0)
    assert path(np.array([50.0]))[0, 0] == pytest.approx(math.exp(-50), rel=1e-11, abs=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_matrices_that_vary_in_time(sparse):
    # ((2 + sin t) a)' = -t (2 + sin t) a
    one = scipy.sparse.csr_array(ONE) if sparse else ONE
    left = Side(2 * one, None, (one,), lambda t: np.sin(t)[:, None])
    right = Side(0 * one, None, (one,), lambda t: (-t * (2 + np.sin(t)))[:, None])
    path = integrate(SemidiscreteDae(left, right, Side(one), np.array([2.0])), 3.0)
    assert error(path, lambda t: 2 * np.exp(-t * t / 2) / (2 + np.sin(t))) < 1e-12


@pytest.mark.parametrize("delay", [1.0, 0.001])
def test_a_delay_longer_or_shorter_than_the_steps(delay):
    # z' = -z(t - delay) has the solution exp(rate t), with rate = -exp(-rate delay).
    rate = complex(scipy.special.lambertw(-delay)) / delay
    history = Delay(delay, np.array([0]), lambda t: np.exp(rate * t).real[:, None])
    now, then = np.array([[1.0, 0.0]]), np.array([[0.0, -1.0]])
    path = integrate(SemidiscreteDae(Side(now), Side(then), Side(now), np.ones(1), (history,)), 10.0)
    assert error(path, lambda t: np.exp(rate * t).real) < 1e-11
    assert len(path.coefficients) < 40


def test_echoes_of_a_neutral_delay_never_end():
    assert len(echoes([0.0], [0.1], 10.0, smoothing=False)) == 99
    assert len(echoes([0.0], [0.1], 10.0, smoothing=True)) < 20


def test_overflow_and_budget_stop_the_march_with_the_part_so_far():
    growth = SemidiscreteDae(Side(ONE), Side(ONE), Side(ONE), np.ones(1))
    with pytest.raises(MarchStopped) as stopped:
        integrate(growth, 1000.0)
    assert stopped.value.failure is Failure.OVERFLOW
    assert stopped.value.so_far(np.array([600.0]))[0, 0] == pytest.approx(math.exp(600), rel=1e-10)
    with pytest.raises(MarchStopped) as stopped:
        integrate(SemidiscreteDae(Side(ONE), Side(1j * ONE), Side(ONE), np.ones(1)), 1e9, budget=0.01)
    assert stopped.value.failure is Failure.BUDGET


@pytest.mark.parametrize("unit", [1.0, 1j])
def test_gmres_has_the_least_residual_in_its_krylov_space(unit):
    noise = np.random.default_rng(0)
    matrix = np.eye(30) + 0.1 * (noise.standard_normal((30, 30)) + unit * noise.standard_normal((30, 30)))
    wanted = 1e200 * unit * noise.standard_normal(30)
    early = iterate(matrix.dot, wanted, 1e-14, 4)
    krylov = np.transpose([np.linalg.matrix_power(matrix, k) @ wanted / 1e200 for k in range(4)])
    best = krylov @ np.linalg.lstsq(matrix @ krylov, wanted / 1e200)[0]
    assert (early.iterations, early.converged) == (4, False)
    assert early.values / 1e200 == pytest.approx(best, abs=1e-12)
    full = iterate(matrix.dot, wanted, 1e-14, 40)
    assert full.converged
    assert full.values / 1e200 == pytest.approx(np.linalg.solve(matrix, wanted / 1e200), abs=1e-12)


def test_gmres_ends_in_an_invariant_subspace_and_fails_without_a_solution():
    found = iterate(np.diag([1.0, 2, 1, 2]).dot, np.ones(4), 0.0, 40)
    assert (found.iterations, found.converged) == (2, True)
    assert found.values == pytest.approx([1, 0.5, 1, 0.5], abs=1e-15)
    for operator in (np.diag([0.0, 1]).dot, lambda z: np.nan * z):
        assert not iterate(operator, np.array([1.0, 0]), 1e-14, 40).converged
    assert not iterate(np.diag([0.0, 1, 3]).dot, np.ones(3), 1e-14, 40).converged
