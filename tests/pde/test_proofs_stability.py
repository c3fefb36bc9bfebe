"""Stability proofs, on both sides of known thresholds."""

import math
import pickle
import re

import attrs
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Rational

import galerkin
import pde
from opvar import Opvar
from opvar.support.budget import Budget
from pde.proofs.claims import Claim, Kind, Shape, Witness
from pde.proofs.realizations import Subject
from pde.proofs.search import programs
from pde.proofs.search.driver import Search
from pde.proofs.search.proposals import Proposer
from tests.pde.proof_helpers import DAMPER, DELAY, HEAT, MIXED_ENDS, ZERO_ENDS, system, unscreened

MIXED = f"u_t = u_xx + lam*u; {MIXED_ENDS}"
VARIABLE = MIXED.replace(
    "u_xx + lam*u", "dx((x^3 - x^2 + 2)*u_x) + (-0.5*x^3 + 1.3*x^2 - 1.5*x + 0.7 + lam)*u"
)
DISC = "u_t = u_xx + u_x/x + lam*u; u(1, t) = 0"
BESSEL_ZERO = sympy.Float("2.40482555769577276862163187932645", 33)


@pytest.fixture
def without_solver(monkeypatch):
    monkeypatch.setattr(programs, "have_solver", lambda: False)


@pytest.mark.parametrize(
    ("text", "inside", "outside"),
    [
        (HEAT, 9.86, 9.87),
        (MIXED, 2.466, 2.468),
        (VARIABLE, 4.65, 4.66),
        (DELAY, 1.5707, 1.5709),
        (DISC, 5.783, 5.784),
        (DISC.replace("u_x/x", "2*u_x/x"), 9.86, 9.87),
        (f"u_t = u_xx - 40*u_x + lam*u; {ZERO_ENDS}", 409.86, 409.87),
        (f"u_tt = u_xx - u_t + lam*u; {ZERO_ENDS}", 9.86, 9.87),
    ],
)
def test_known_thresholds(text, inside, outside, without_solver):
    found = pde.stability(system(text, inside))
    assert (found.certified, found.notion, found.rigor) == (True, "exponential stability", "exact")
    assert found.margin > 0 and found.residual == 0 and "exact" in str(found)
    refused = pde.stability(system(text, outside))
    assert (refused.certified, refused.rigor) == (False, None) and "not a proof" in refused.reason
    assert not unscreened(system(text, outside))


@pytest.mark.parametrize(
    ("text", "edge"),
    [
        (HEAT, sympy.pi**2),
        (MIXED, sympy.pi**2 / 4),
        (DISC, BESSEL_ZERO**2),
        (f"u_t = -u_xxxx + lam*u; u_xx(0, t) = u_xx(1, t) = 0; {ZERO_ENDS}", sympy.pi**4),
    ],
)
def test_thresholds_to_fourteen_digits(text, edge):
    below, above = (Rational(str(sympy.N(edge * (1 + Rational(k, 10**14)), 30))) for k in (-1, 1))
    assert pde.stability(system(text, below)).rigor == "exact"
    assert not pde.stability(system(text, above)) and not unscreened(system(text, above))
    # A given operator meets no screen.
    assert pde.stability(system(text, below), lyapunov=Opvar(R0=1))
    assert not pde.stability(system(text, above), lyapunov=Opvar(R0=1))


def test_constants_are_enclosed_and_never_rounded_at_a_threshold():
    assert pde.stability(system(HEAT.replace("lam", "(pi^2 - 1e-13)"))).rigor == "enclosed"
    for excess in ("0", "1e-30"):
        assert not pde.stability(system(HEAT.replace("lam", f"(pi^2 + {excess})")))


# Each family is stable exactly for lam below the threshold, and is drawn at any size and speed.
FAMILIES = st.sampled_from(
    [
        ("u_t = c*(L^2*u_xx + lam*u); u(0, t) = 0; u(L, t) = 0", math.pi**2),
        ("u_t = c*(L^2*u_xx + 2*L*u_x + lam*u); u(0, t) = 0; u(L, t) = 0", math.pi**2 + 1),
        ("z_t(t) = -c*z(t - lam/c)", math.pi / 2),
        ("u_t = -c*L*u_x; u(0, t) = lam*u(L, t)", 1),
        ("z_t(t) = -c*z(t) + lam*z_t(t - 1/c)", 1),
    ]
)
SCALES = st.sampled_from([1e-4, 1, 300])


@settings(max_examples=10)
@given(FAMILIES, SCALES, SCALES, st.integers(1, 14), st.booleans())
def test_nothing_past_a_threshold_is_certified(family, c, L, digits, dual):
    assert not unscreened(system(family[0], family[1] * (1 + 10.0**-digits), (0, "L"), c=c, L=L), dual)


@settings(max_examples=12)
@given(FAMILIES, SCALES, SCALES, st.sampled_from([0.5, 0.99]))
def test_systems_inside_a_threshold_are_certified(family, c, L, share):
    assert pde.stability(system(family[0], family[1] * share, (0, "L"), c=c, L=L)).rigor == "exact"


def spike(x):
    return np.interp(x, [0, 0.7997, 0.8, 0.8003, 1], [1, 1, 5e4, 1, 1])


@pytest.mark.parametrize(
    "unstable",
    [
        system(
            "u_t = -u_xxxx - 3*u_xx - u; u(0, t) = u_xx(0, t) = u(L, t) = u_xx(L, t) = 0",
            domain=(0, "L"),
            L=1e7,
        ),
        system(f"u_t = (1j - 1e-8)*u_xx - 1e6*u; {ZERO_ENDS}"),
        system(f"u_t = u_xx + (1 + 2e5*2^(-((x - 0.8)/5e-5)^2))*u; {ZERO_ENDS}"),
        system(f"u_t = u_xx + k(x)*u; {ZERO_ENDS}", k=spike),
        system(f"u_t = u_xx + where(0.5 < x < 0.5 + 1e-13, 1e15, 0)*u; {ZERO_ENDS}"),
        system(DAMPER.replace("lam", "(-1e-7)")),
    ],
)
def test_instabilities_that_floats_hide(unstable, without_solver):
    try:
        assert not pde.stability(unstable, budget=0.3) and not unscreened(unstable)
    except pde.IllPosedError as error:
        assert "u_xx" in str(error)


def test_a_search_that_lies_gets_no_certificate(monkeypatch, without_solver):
    """The honest witnesses of stable systems are offered for unstable ones, beside some of the wrong kind."""
    for text, stable, unstable in ((HEAT, 9.8, 9.9), (DELAY, 1.57, 1.571), (DAMPER, 1e-3, -1e-3)):
        honest = pde.stability(system(text, stable)).certificate.evidence.witness
        skew = attrs.evolve(honest, local=honest.local + (honest.local @ honest.local.H) * sympy.I)
        for lie in (
            honest,
            honest * -1,
            honest * 0,
            attrs.evolve(honest, shape=Shape.SEMIDEFINITE) * 0,
            skew,
        ):
            with monkeypatch.context() as patch:
                patch.setattr(
                    Proposer,
                    "stability",
                    lambda own, _, lie=lie: [lie] * (own.plant.space == lie.local.range),
                )
                assert not unscreened(system(text, unstable), budget=5)


def test_a_program_that_lies_gets_no_certificate(monkeypatch):
    pytest.importorskip("cvxopt")
    lie = programs.Found(Claim(Kind.EXPONENTIAL), Witness(Shape.COERCIVE, Opvar(R0=1)), False)
    monkeypatch.setattr(Proposer, "stability", lambda *_: iter([]))
    monkeypatch.setattr(programs, "solved", lambda *_: lie)
    assert unscreened(system(HEAT, 9.8), budget=5) and not unscreened(system(HEAT, 9.9), budget=5)


def test_the_semidefinite_program_stands_alone(monkeypatch):
    pytest.importorskip("cvxopt")
    monkeypatch.setattr(Proposer, "stability", lambda *_: iter([]))
    assert pde.stability(system(DELAY, 1.4)).rigor == "exact"


@pytest.mark.parametrize(
    ("text", "norm"),
    [
        (DAMPER.replace("lam", "0.5"), "(u_x, u_t)"),
        ("u_tt = dx(where(x < 0.5, 1, 3)*u_x); u(0, t) = 0; u_x(1, t) = -u_t(1, t)", "(u_x, u_t)"),
        (f"u_tt = u_xx - 1e-5*u_t; {ZERO_ENDS}", "(u_x, u_t)"),
        ("u_tt = -u_xxxx; u(0, t) = u_x(0, t) = u_xx(1, t) = 0; u_xxx(1, t) = u_t(1, t)", "(u_xx, u_t)"),
        (
            "w_tt = dx(w_x - p); p_tt = p_xx + w_x - p; w(0, t) = p(0, t) = 0; "
            "p_x(1, t) = -p_t(1, t); w_x(1, t) - p(1, t) = -w_t(1, t)",
            "(w_x, w_t, p_x, p_t)",
        ),
        ("u_t = -u_x + v/2; v_t = 2*v_x + u/2; u(0, t) = v(0, t)/2; v(1, t) = u(1, t)/2", "(u, v)"),
        ("z_t(t) = -z(t) + u_x(0, t); u_t = u_xx; u(0, t) = z(t); u(1, t) = 0", "(z, u)"),
        (f"u_t = (1 + 1j)*u_xx + (9 + 2j)*u; {ZERO_ENDS}", "u"),
        ("z_t(t) = (1j - 0.1)*z(t) - 0.5*z(t - 0.2)", "(z, past(z))"),
        (f"u_t = u_xx + q + sin(t); q_xx = -50*u; q(0, t) = q(1, t) = 0; {ZERO_ENDS}", "u"),
        (f"u_t = u_xx + 12*u - 10*u(0.5, t); {ZERO_ENDS}", "u"),
        (f"u_t = dx(where(x < 0.5, 1, 3)*u_x) + 12*u; {ZERO_ENDS}", "u"),
        (f"u_t = u_xx + x*u_x(1, t); {ZERO_ENDS}", "u"),
        ("u_t = -u_xxx - u_x; u(0, t) = u(1, t) = u_x(1, t) = 0", "u"),
        ("u_t = u_xx + u_x/x; u(1, t) = 0", "u with the weight x"),
        ("z_tt(t) = -z(t) - 0.001*z_t(t)", "(z, z_t)"),
    ],
)
def test_kinds_of_systems(text, norm, without_solver):
    found = pde.stability(system(text))
    assert found.norm.endswith(f"norm of {norm}") and found.rigor == "exact"


@pytest.mark.parametrize(
    ("subject", "rigor"),
    [
        (system(f"u_t = dx(exp(x)*u_x) + 15*u; {ZERO_ENDS}"), "enclosed"),
        (system("u_t = u_xx + 0.99*u; u(0, t) = 0; u(pi, t) = 0", domain=(0, "pi")), "enclosed"),
        (system(DAMPER.replace("u_xx", "pi*u_xx"), 0.5), "enclosed"),
        (system(f"u_t = u_xx + k(x)*u; {ZERO_ENDS}", k=lambda x: 8 + np.sin(3 * x)), "sampled"),
        (system(DAMPER.replace("u_xx", "dx(exp(x/9)*u_x)"), 0.5), "floating"),
        (system(f"u_t = u_xx + where(x^2 < 0.5, 9, 1)*u; {ZERO_ENDS}"), "floating"),
        (system(f"u_t = u_xx + exp(x)*u; {ZERO_ENDS}").to_pie(), "enclosed"),
        (pde.Pie.from_operators(T=(G := Opvar(R1="s*(x - 1)", R2="x*(s - 1)")), A=1 + 9.5 * G), "exact"),
    ],
)
def test_rigor(subject, rigor):
    assert pde.stability(subject).rigor == rigor


@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_narrow_bump_within_a_small_budget(width):
    assert (
        pde.stability(system(HEAT.replace("lam", f"exp(-((x - 0.5)/{width})^2)")), budget=1).rigor
        == "enclosed"
    )


def test_a_delay_into_a_dirichlet_end():
    driven = pde.System("u_t = u_xx; u(0, t) = 0; u(1, t) = f(t - 1)", (0, 1), inputs=["f"])
    assert 0.998 < pde.stability(driven, decay_rate=True).decay_rate / math.pi**2 < 1
    found = pde.stability(
        system("u_t = u_xx; u(0, t) = 0; u(1, t) = z(t - 1); z_t(t) = -z(t)"), decay_rate=0.99
    )
    assert (found.notion, found.rigor) == ("exponential decay from smooth data", "exact")


def test_vectors_and_intervals():
    D, C = np.array([[1, 5], [0, 2]]), np.array([[1, 30], [0, 10]])  # P = I fails.
    coupled = pde.System(f"u_t = D@u_xx + C@u; {ZERO_ENDS}", (0, 1), parameters={"D": D, "C": C})
    assert pde.stability(coupled) and not pde.stability(coupled, lyapunov=Opvar(R0=np.eye(2, dtype=int)))
    layers = "A_t = A_xx + lam*A; B_t = 4*B_xx + lam*B; A(0, t) = B(3, t) = 0; "
    layers += "A(1, t) = B(1, t); A_x(1, t) = 2*B_x(1, t)"
    # With y = x in A and y = 1 + (x - 1)/2 in B, this is one rod of length two.
    rod = pde.System(layers, (0, 3), parameters={"lam": 2.46}, intervals={"A": (0, 1), "B": (1, 3)})
    assert pde.stability(rod) and not pde.stability(rod.subs({"lam": 2.47}))


@pytest.mark.parametrize(
    "text",
    [
        "z_t(t) = -y(t); y_t(t) = 3*z(t)",
        "u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = 0",
        f"u_tt = u_xx; {ZERO_ENDS}",
        "u_tt = u_xx - (1 + x)*u; u(0, t) = 0; u_x(1, t) = -2*u(1, t)",
        "u_tt = -u_xxxx; u(0, t) = u_x(0, t) = u_xx(1, t) = u_xxx(1, t) = 0",
        f"u_t = 1j*u_xx; {ZERO_ENDS}",
        "v_t = -2*v - u + p_x; u_t = v; p_t = v_x; v(0, t) = 0; v(1, t) + p(1, t) = 0",
    ],
)
def test_marginal_systems_are_only_neutral(text, without_solver):
    assert 'notion="neutral"' in pde.stability(system(text)).reason
    found = pde.stability(system(text), notion="neutral")
    assert (found.notion, found.rigor) == ("neutral stability", "exact")


@pytest.mark.parametrize(
    "text",
    ["z_tt(t) = 0*z(t)", "u_tt = u_xx; u_x(0, t) = u_x(1, t) = 0", f"u_tt = u_xx + 1e-15*u_t; {ZERO_ENDS}"],
)
def test_growth_is_not_neutral(text):
    assert not pde.stability(system(text), notion="neutral", budget=0.3)


@pytest.mark.parametrize(
    "text",
    [
        f"u_tt = u_xx - u_t - integral(x*s*u(s, t), s, 0, x); {ZERO_ENDS}",
        "u_tt = u_xx - u - u_t; u_x(0, t) = 0; u_tt(1, t) = -u_x(1, t)",
        "u_tt = u_xx - u_t; u(0, t) = 0; u(1, t) = z(t); z_tt(t) = -z(t) - u_x(1, t)",
        f"u_tt = -u_xxxx - u_t + u_x; u_x(0, t) = u_xx(1, t) = 0; {ZERO_ENDS}",
        "u_t = u_xx - 12*(1 + x)*u_x + z(t); u(0, t) = z(t); u_x(1, t) = u(1, t); z_t(t) = -z(t) - u(1, t)",
    ],
)
def test_rewriting_keeps_the_slowest_modes(text):
    search = Search(Subject(system(text), Claim(Kind.EXPONENTIAL)), Budget())
    assert len(search.recipes) == 2
    plant = search.subject.realization(search.recipes[0]).plant(None, {})
    wanted, found = (
        galerkin.eigenvalues(each, k=2)
        for each in (system(text), pde.Pie.from_operators(T=plant.T, A=plant.A))
    )
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(wanted), rel=1e-6)


def test_dual_and_rates():
    assert pde.stability(system(HEAT, 9.86), dual=True).norm == "the L2 norm of u_xx"
    found = pickle.loads(pickle.dumps(pde.stability(system(HEAT, 1), decay_rate=True)))
    assert 0.99 <= found.decay_rate / (math.pi**2 - 1) <= 1 and found.lyapunov.is_self_adjoint()
    assert pde.stability(system(HEAT, 1).to_pie(), decay_rate=8).decay_rate == 8
    assert not pde.stability(system(HEAT, 1), decay_rate=9)
    assert not pde.stability(system(HEAT, 1), decay_rate=9, lyapunov=Opvar(R0=1))


@pytest.mark.parametrize(
    "subject",
    [
        system(DELAY, 1.5),
        system("z_t(t) = -z(t) + u_x(0, t); u_t = u_xx; u(0, t) = z(t); u(3, t) = 0", domain=(0, 3)),
        system(DAMPER, 0.5),
    ],
)
def test_the_certificate_holds_in_the_operator_algebra(subject):
    found = pde.stability(subject)
    P, T, A = found.lyapunov, found.certificate.T, found.certificate.A
    assert pde.stability(subject, lyapunov=P) and not pde.stability(subject, lyapunov=-P)
    for k in range(4):
        functions = [f"x^{k} - {j + 1}*x^2" for j in range(T.source.functions)]
        column = Opvar(
            P=[[k - 1]] * T.source.finite or None,
            Q2=[[f] for f in functions],
            domain=T.domain,
            range=T.source,
            source=(1, 0),
        )
        value, rate = (((T @ column).H @ P @ side @ column).P.to_sympy()[0] for side in (T, A))
        assert value > 0 > rate


def test_the_budget_is_kept_and_its_advice_works():
    short = pde.stability(system(DELAY, 1.57), budget=0.01)
    assert not short
    assert pde.stability(system(DELAY, 1.57), budget=float(re.search(r"at most (\d+)", short.reason)[1]))
    budget = Budget(0.2)
    with pytest.raises(ValueError, match="budget"):
        Search(Subject(system(DELAY, 1.58), Claim(Kind.EXPONENTIAL)), budget, screen=False).prove()
    assert budget.spent <= 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pde.stability(system(HEAT)), "lam has no value"),
        (lambda: pde.stability(system(HEAT.replace("lam", "sin(t)"))), "do not depend on t"),
        (lambda: pde.stability(system(HEAT.replace("lam", "u"))), "nonlinear"),
        (lambda: pde.stability(system("u_xx = 1; u(0) = 0; u(1) = 0")), "evolves in time"),
        (lambda: pde.stability(HEAT), "takes a pde.System"),
        (lambda: pde.stability(system(HEAT, 1), decay_rate=0), "positive"),
        (lambda: pde.stability(system(HEAT, 20), solver="none"), "one of cvxopt"),
        (lambda: pde.stability(system(HEAT, 1), notion="strong"), "notion must be"),
        (lambda: pde.stability(system(HEAT, 1), notion="neutral", decay_rate=1), "no decay rate"),
        (lambda: pde.stability(system(HEAT, 1), lyapunov="1"), "must be an Opvar"),
        (lambda: pde.stability(system(DELAY, 1), lyapunov=Opvar(R0=1)), "T v lies in"),
        (lambda: pde.stability(system(HEAT, 1), lyapunov=Opvar(R0=1, domain=(0, 2))), "that domain"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(pde.PdeError, match=message):
        call()
