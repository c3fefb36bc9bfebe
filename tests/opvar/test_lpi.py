"""Programs of operator inequalities, against closed forms and discretized spectra."""

import itertools
import math
import pickle
import subprocess
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import cvxopt
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import galerkin
import opvar
import pde
from opvar import Opvar
from opvar.lpi import LpiError, Program, norm_bound, prove_positive, rounding, solvers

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


def test_a_norm_in_the_essential_spectrum():
    """The multiplier of the inequality vanishes at the optimum, so the check needs the solver's squares."""
    operator = Opvar(R0="1 + x*(2 - x)/4", R1=-0.05, R2=-0.05, domain=(0, 2))
    found = norm_bound(operator, rtol=1e-5)
    assert found.rigor == "exact"
    assert_just_above(found.value, 1.25, 1e-6)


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
    assert found.rigor == "exact" and found.exact(P).exact
    assert found[P].R0(np.linspace(0, 1, 101)).min() >= 1
    # Relative to the margin, which is what counts for a compact operator.
    count, legendre = 24, {"basis": "legendre"}
    norms = 1 / (2 * np.arange(count + 1) + 1)[:, None]
    loss, margin = (
        norms * galerkin.discretize(op, degree=count, **legendre).toarray()
        for op in (-(rebuilt + rebuilt.H), GREEN.H @ GREEN)
    )
    assert scipy.linalg.eigvalsh(loss, margin).min() >= 1
    form = norms * galerkin.discretize(found[P], degree=count, **legendre).toarray()
    assert scipy.linalg.eigvalsh(form, np.diag(norms[:, 0])).min() >= 1


@pytest.mark.parametrize("size", [1e-8, 1e-13, 1e-14, 1e-30])
def test_a_small_term_in_a_stronger_norm_is_not_overlooked(size):
    """With the plus sign the operator is negative, but only at high frequencies, where it is tiny."""
    for sign in (1, -1):
        F = GREEN.H @ GREEN + sign * size * GREEN
        known = Program()
        known.require(known.constant(F) >= 0)
        assert known.solve(degree=4).rigor == prove_positive(F).rigor == (None if sign > 0 else "exact")
    program = Program()
    k = program.scalar()
    program.require(k >= 1, k <= 2, k * (GREEN.H @ GREEN) + size * GREEN >= 0)
    assert not program.solve(degree=4)


@pytest.mark.parametrize(
    ("text", "domain", "rigor"),
    [
        ("u_t = u_xx + 0.3*u + u_x/2; u(0,t) = 0; u_x(pi,t) + u(pi,t) = 0", (0, "pi"), "enclosed"),
        ("u_t = 1.23457*v_x; v_t = 0.987651*u_x - 0.31*v; u(0,t) = 0; v(1,t) = 0", (0, 1), "exact"),
        (
            "u_t = -sqrt(2)*u_x + v/2; v_t = pi*v_x + u/2; u(0,t) = v(0,t)/2; v(1,t) = u(1,t)/2",
            (0, 1),
            "enclosed",
        ),
        ("u_t = (1 + 1j)*u_xx + (9 + 2j*x)*u; u(0,t) = 0; u(1,t) = 0", (0, 1), "exact"),
    ],
)
def test_equalities_are_met_exactly(text, domain, rigor):
    pie = pde.System(text, domain).to_pie()
    program = Program(domain)
    P = program.operator(pie.T.range, self_adjoint=True)
    flow = pie.T.H @ P @ pie.A
    program.require(P >= 1, flow + flow.H <= -(pie.T.H @ pie.T))
    found = program.solve()
    assert found.rigor == rigor
    flow = pie.T.H @ found.exact(P) @ pie.A
    assert prove_positive(-(flow + flow.H) - pie.T.H @ pie.T)


def test_equalities_in_pi_and_in_formulas():
    for known, rigor in ((Opvar(R1="pi*x + sqrt(2)"), "exact"), (Opvar(R1="exp(x)"), "floating")):
        program = Program()
        Z = program.operator(degree=2 if rigor == "exact" else 14)
        program.require(known == Z + 0 * V)
        found = program.solve()
        assert found.rigor == rigor and found[Z].isclose(known)


def test_a_rounding_that_lies_is_found_out(monkeypatch):
    honest = rounding.Solutions.nearest

    def optimistic(self, *arguments):
        found = honest(self, *arguments)
        return found._replace(
            coefficients=[found.coefficients[0], *(c * 9 / 10 for c in found.coefficients[1:])]
        )

    monkeypatch.setattr(rounding.Solutions, "nearest", optimistic)
    assert norm_bound(V, budget=1).value >= 2 / math.pi


def test_prove_positive():
    assert "certified (exact)" in repr(prove_positive(0.4053 - V.H @ V))
    assert prove_positive(Opvar(R0="exp(x)") - 2 * V.H @ V).rigor == "enclosed"
    assert prove_positive(Opvar(R0=np.exp) - 2 * V.H @ V).rigor == "sampled"
    assert not prove_positive(0.4052 - V.H @ V) and not prove_positive(V.H @ V, strict=True)
    stopped = prove_positive(1 - V.H @ V, budget=1e-9)
    assert not stopped and prove_positive(1 - V.H @ V, budget=stopped.needed)


def test_the_advised_budget_ends_the_search():
    stopped = norm_bound(GREEN, relative_to=GREEN.diff(), budget=0.01)
    assert f"a budget of {stopped.needed:.0f} " in stopped.reason
    found = norm_bound(GREEN, relative_to=GREEN.diff(), budget=stopped.needed)
    assert found and found.needed is None


@pytest.mark.parametrize("size", [1e150, 1e200])
def test_huge_data_give_no_raw_error(size):
    for name in filter(find_spec, ("cvxopt", "clarabel", "scs")):
        assert norm_bound(size * V, solver=name, budget=0.3).value >= size * 2 / math.pi


def test_an_interrupt_inside_scs_is_passed_on(monkeypatch):
    scs = pytest.importorskip("scs")
    monkeypatch.setattr(
        scs, "solve", lambda *_, **__: {"info": {"status": "interrupted", "status_val": scs.SIGINT}}
    )
    with pytest.raises(KeyboardInterrupt):
        norm_bound(V, solver="scs")


def test_qics_is_given_no_block_that_is_in_no_equality(monkeypatch):
    """QICS fails on such a block. It compiles for a minute when first used, so CVXOPT does its work here."""
    qics = pytest.importorskip("qics")

    def solver(model, *_, **__):
        sizes, first = [cone.n for cone in model.cones], np.cumsum([0, *(cone.n**2 for cone in model.cones)])
        assert all(abs(model.A[:, a:b]).sum() for a, b in itertools.pairwise(first))
        cost, rows, target = (
            cvxopt.matrix(scipy.sparse.csr_array(a).toarray()) for a in (model.c, model.A.T, -model.b)
        )
        cones = {"l": 0, "q": [], "s": sizes}
        found = cvxopt.solvers.conelp(target, rows, cost, cones, options={"show_progress": False})
        answer = {"sol_status": "optimal", "x_opt": found["z"], "z_opt": SimpleNamespace(vec=found["s"])}
        return SimpleNamespace(solve=lambda: answer)

    monkeypatch.setattr(qics, "Solver", solver)
    assert_just_above(norm_bound(Opvar(Q1="s"), solver="qics").value, 3**-0.5, 1e-5)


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
        (lambda g, k, P: prove_positive(P), "takes an Opvar"),
        (lambda g, k, P: prove_positive(V), "not self-adjoint"),
        (lambda g, k, P: prove_positive(opvar.zero(1, 2)), "no sign"),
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
