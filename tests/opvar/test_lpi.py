"""Programs of operator inequalities, against closed forms and discretized spectra."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import galerkin
import opvar
from opvar import Opvar
from opvar.lpi import LpiError, Program, norm_bound, solvers

V = Opvar(R1=1)
GREEN = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")


def assert_just_above(value, truth, rtol):
    assert truth <= value <= truth * (1 + rtol)


def test_volterra_norm_and_poincare_constant():
    assert_just_above(norm_bound(V, rtol=1e-5).value, 2 / math.pi, 1e-5)
    found = norm_bound(GREEN, relative_to=GREEN.diff(), rtol=1e-5)
    assert_just_above(found.value, 1 / math.pi, 1e-5)
    assert found.margin > 0
    assert 0 < found.residual < 1e-6


@pytest.mark.parametrize(
    ("operator", "truth"),
    [
        (Opvar(R1=1e-9, domain=(1000, 1500)), 1e-9 * 500 * 2 / math.pi),
        (Opvar(R0="1 + x*(1 - x)"), 1.25),
        (Opvar(P=[[3, 0], [4, 0]]), 5),
        (Opvar(Q1="s", domain=(0, 3)), 3),
        (Opvar(R1=2j), 4 / math.pi),
    ],
)
def test_norms_in_any_units_and_shape(operator, truth):
    assert_just_above(norm_bound(operator, rtol=1e-2).value, truth, 1e-4)


def test_kernel_that_is_no_polynomial():
    operator = Opvar(R1="exp(x*s)", R2="cos(3*x)")
    assert_just_above(norm_bound(operator, rtol=1e-3).value, galerkin.norm(operator), 1e-3)


def test_no_bound_where_there_is_none():
    found = norm_bound(V, relative_to=V @ V)
    assert not found.certified
    assert found.value == math.inf
    assert "degree" in found.reason
    assert norm_bound(opvar.zero()).value == 0


def test_solution_meets_the_inequalities_by_the_plain_algebra():
    A = 1 + 9.8 * GREEN
    program = Program()
    P = program.positive()
    flow = GREEN.H @ P @ A
    program.require(P >= 1, flow + flow.H <= -(GREEN.H @ GREEN))
    found = program.solve()
    rebuilt = GREEN.H @ found[P] @ A
    assert found[flow].isclose(rebuilt)
    assert galerkin.eigenvalues(found[P] - 1, k=1).real.min(initial=0) > -1e-9
    # Relative to the margin, which is what counts for a compact operator.
    count, legendre = 24, {"basis": "legendre"}
    norms = 1 / (2 * np.arange(count + 1) + 1)[:, None]
    loss, margin = (
        norms * galerkin.discretize(op, degree=count, **legendre).toarray()
        for op in (-(rebuilt + rebuilt.H), GREEN.H @ GREEN)
    )
    assert scipy.linalg.eigvalsh(loss, margin).min() >= 1


def test_a_small_term_in_a_stronger_norm_is_not_overlooked():
    """The operator is negative only at frequencies above 1e4, where both terms are tiny."""
    program = Program()
    program.require(program.constant(GREEN.H @ GREEN + 1e-8 * GREEN) >= 0)
    assert not program.solve(degree=4)


@pytest.mark.parametrize(("shift", "holds"), [(0, True), (-1e-6, False)])
def test_operator_with_a_null_vector(shift, holds):
    program = Program()
    program.require(program.constant(1 + shift - Opvar(R1=1, R2=1)) >= 0)
    assert program.solve(degree=2).certified == holds


def test_strict_inequality_needs_coercivity():
    for constraint, holds in ((lambda F: F >= 0, True), (lambda F: F > 0, False)):
        program = Program()
        program.require(constraint(program.constant(V.H @ V)))
        assert program.solve(degree=0).certified == holds


def test_blocks_equalities_traces_and_maximizing():
    program = Program(domain=(0, 2))
    W = Opvar(R1=1, domain=(0, 2))
    gain, Z = program.scalar(), program.operator(degree=2)
    program.require(Z + W == 3 * W, opvar.block([[gain, Z.H], [Z, gain]]) >= 0)
    program.maximize(1 - gain / 2)
    found = program.solve(rtol=1e-3)
    assert found[Z].isclose(2 * W)
    assert_just_above(found[gain], 8 / math.pi, 1e-4)
    assert found.value == pytest.approx(1 - found[gain] / 2)

    program = Program()
    cover = program.positive(multiplier=False, degree=2)
    program.require(cover >= V.H @ V)
    program.minimize(cover.trace())
    assert_just_above(program.solve(rtol=1e-3).value, 0.5, 1e-4)


def test_matrix_inequality_gives_the_gramian():
    A = np.array([[-1.0, 2.0], [0.0, -3.0]])
    program = Program(domain=(2, 5))
    X = program.positive((2, 0))
    program.require(A @ X + X @ A.T + np.eye(2) <= 0)
    program.minimize(X[0, 0] + X[1, 1])
    found = pickle.loads(pickle.dumps(program.solve()))
    assert found[X].P() == pytest.approx(scipy.linalg.solve_continuous_lyapunov(A, -np.eye(2)), abs=1e-5)


def test_a_solver_that_lies_is_found_out(monkeypatch):
    honest = solvers.SOLVERS["cvxopt"]

    def optimistic(sdp):
        answer = honest(sdp)
        return answer._replace(primal=[X - 0.05 * np.eye(len(X)) for X in answer.primal], status="optimal")

    monkeypatch.setitem(solvers.SOLVERS, "cvxopt", optimistic)
    assert norm_bound(V, budget=1, solver="cvxopt").value >= 2 / math.pi
    program = Program()
    program.require(program.constant(V.H @ V) <= 0.4)
    assert not program.solve(budget=1, solver="cvxopt")


@pytest.mark.parametrize("name", ["clarabel", "scs"])
def test_other_solvers(name):
    pytest.importorskip(name)
    program = Program()
    square = program.scalar()
    program.require(square >= V.H @ V)
    program.minimize(square)
    assert_just_above(program.solve(degree=2, solver=name).value, 4 / math.pi**2, 1e-3)


def test_failures_say_why():
    program = Program()
    k = program.scalar()
    program.require(k <= 1)
    program.minimize(k)
    assert "unbounded" in program.solve().reason
    program.require(k == 2, k == 3)
    found = program.solve()
    assert "equalities" in found.reason
    with pytest.raises(LpiError, match="nothing was certified"):
        found[k]
    assert "budget" in norm_bound(V, budget=1e-3).reason


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda g, k, P: P @ P, "product of two"),
        (lambda g, k, P: k * P, "product of two"),
        (lambda g, k, P: k**2, "product of two"),
        (lambda g, k, P: 1 / k, "not linear"),
        (lambda g, k, P: P * V, "compose operators with @"),
        (lambda g, k, P: P + opvar.identity(2), "shapes"),
        (lambda g, k, P: P @ Opvar(R1=1, domain=(0, 2)), "different intervals"),
        (lambda g, k, P: 0 <= P <= 1, "write a <= X <= b as two"),
        (lambda g, k, P: g.require(True), "comparisons"),
        (lambda g, k, P: g.require(g.operator(1, 2) >= 0), "square"),
        (lambda g, k, P: g.require(Program().scalar() >= 0), "another program"),
        (lambda g, k, P: g.minimize(P), "scalar"),
        (lambda g, k, P: (g.require(V @ P >= 0), g.solve()), "not self-adjoint"),
        (lambda g, k, P: (g.minimize(P.trace()), g.solve()), "multiplier=False"),
        (lambda g, k, P: g.solve(solver="mosek"), "one of cvxopt"),
        (lambda g, k, P: g.solve(degree=10**6), "degree"),
        (lambda g, k, P: g.solve(budget=-1), "budget"),
        (lambda g, k, P: norm_bound(np.eye(2)), "takes an Opvar"),
    ],
)
def test_misuse_is_refused(misuse, message):
    program = Program()
    with pytest.raises(opvar.OpvarError, match=message):
        misuse(program, program.scalar(), program.positive())


def test_missing_extra_gives_the_install_command(monkeypatch):
    for name in solvers.SOLVERS:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r'pip install "opvar\[lpi\]"'):
        norm_bound(V)


def test_importing_loads_no_solver():
    code = f"import sys, pde; pde.stability; sys.exit(bool({set(solvers.SOLVERS)} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
