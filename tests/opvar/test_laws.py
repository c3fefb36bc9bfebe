"""The laws of the algebra on random operators, in each engine and across the two."""

from itertools import pairwise

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import opvar
from opvar import Opvar, rules, x
from opvar.strategies import domains, opvars, scalars, spaces
from tests.opvar.quadrature import act, adjoint_error, composition_error, distance, element

ENGINES = pytest.mark.parametrize(
    "exact",
    [(True, True, True), (False, False, False), (True, False, True)],
    ids=["exact", "floats", "mixed"],
)
# A third of the profile's examples, so that a longer profile with new seeds reaches these laws too.
few = settings(max_examples=settings().max_examples // 3)


@st.composite
def chains(draw, exact):
    """Operators that can be composed in order."""
    domain, sizes = draw(domains()), [draw(spaces()) for _ in range(len(exact) + 1)]
    pairs = zip(pairwise(sizes), exact, strict=True)
    return [draw(opvars(*pair, domain=domain, complex=True, exact=kind)) for pair, kind in pairs]


def like(op, exact):
    return opvars(op.range, op.source, domain=op.domain, complex=True, exact=exact)


def same(A, B):
    return A == B if A.exact and B.exact else A.isclose(B, rtol=1e-13, atol=1e-13)


@ENGINES
@few
@given(data=st.data(), p=scalars(complex=True), q=scalars())
def test_vector_space(exact, data, p, q):
    (A,) = data.draw(chains(exact[:1]))
    B, C = (data.draw(like(A, kind)) for kind in exact[1:])
    zero = opvar.zero(A.range, A.source, domain=A.domain)
    assert same(A + B, B + A) and same((A + B) + C, A + (B + C))
    assert same(A + zero, A) and same(A - A, zero) and same(1 * A, A)
    assert same(p * (A + B), p * A + B * p) and same((p + q) * A, p * A + q * A)
    assert same(p * (q * A), (p * q) * A) and same(A / 3 * 3, A)
    assert (A + B).exact == (A.exact and B.exact)


@ENGINES
@few
@given(data=st.data())
def test_associativity_and_identity(exact, data):
    A, B, C = data.draw(chains(exact))
    assert same((A @ B) @ C, A @ (B @ C))
    assert same(opvar.identity(A.range, domain=A.domain) @ A, A)
    assert same(A @ opvar.identity(A.source, domain=A.domain), A)


@ENGINES
@few
@given(data=st.data(), p=scalars(complex=True))
def test_distributivity_and_the_adjoint(exact, data, p):
    A, B = data.draw(chains(exact[:2]))
    C, D = data.draw(like(A, exact[2])), data.draw(like(B, exact[2]))
    assert same((A + C) @ B, A @ B + C @ B) and same(A @ (B + D), A @ B + A @ D)
    assert same(A.H.H, A) and same((A @ B).H, B.H @ A.H)
    assert same((p * A + C).H, sympy.conjugate(p) * A.H + C.H)


@ENGINES
@few
@given(data=st.data())
def test_against_quadrature(exact, data):
    A, B = data.draw(chains(exact[:2]))
    assert composition_error(A, B) < 1e-12
    assert adjoint_error(A) < 1e-12


@few
@given(chains((True, True)))
def test_the_engines_agree(chain):
    A, B = chain
    assert same((A @ B).numeric(), A.numeric() @ B.numeric())


@few
@given(opvars((1, 2), domain=domains(), complex=True))
def test_application_against_quadrature(A):
    z, u = element(A.source)
    finite, function = A(z, u)
    assert distance(([finite], function), act(A, (z, u)), A.domain) < 1e-13


def full_operators(engine):
    """Two operators in which no block is zero, symmetric or real."""
    A = Opvar(
        P="2 + 1j", Q1="s + 1j", Q2="x^2 - 2j", R0="1 + 1j*x", R1="x - 2j*s", R2="1j + x*s^2", domain=(-1, 2)
    )
    B = Opvar(P=3, Q1="1 - s^2", Q2="2*x + 1", R0="x^2 + 1", R1="s + x^2", R2="2 - x + 3*s", domain=(-1, 2))
    if engine == "closed form":
        vanishing = Opvar(R0=sympy.exp(x), domain=(-1, 2), range=(1, 1), source=(1, 1), exact=True) * 0
        return A + vanishing, B + vanishing
    return (A, B) if engine == "exact" else (A.numeric(), B.numeric())


@pytest.mark.parametrize("engine", ["exact", "closed form", "floats"])
def test_the_unbroken_rules_pass(engine):
    A, B = full_operators(engine)
    assert composition_error(A, B) < 1e-13
    assert adjoint_error(A) < 1e-13


TERMS = [(name, term) for name, terms in rules.COMPOSITION.items() for term in terms]


@pytest.mark.parametrize("engine", ["exact", "floats"])
@pytest.mark.parametrize(("name", "term"), TERMS, ids=[f"{n}-{t.left}-{t.right}" for n, t in TERMS])
def test_a_broken_term_of_the_composition_is_caught(monkeypatch, engine, name, term):
    A, B = full_operators(engine)
    others = tuple(other for other in rules.COMPOSITION[name] if other != term)
    mirror = {"R1": "R2", "R2": "R1"}
    faults = [others]
    if term.right in mirror:
        faults.append((*others, term._replace(right=mirror[term.right])))
    if term.limits not in (None, ("a", "b")):
        faults.append((*others, term._replace(limits=("a", "b"))))
    for terms in faults:
        monkeypatch.setitem(rules.COMPOSITION, name, terms)
        assert composition_error(A, B) > 1e-3


def test_an_adjoint_that_keeps_the_triangles_is_caught(monkeypatch):
    monkeypatch.setattr(rules, "ADJOINT", rules.ADJOINT._replace(R1="R1", R2="R2"))
    assert adjoint_error(full_operators("exact")[0]) > 1e-3


def test_strategies_keep_to_their_options():
    seen = []

    @given(opvars(2, (1, 1), blocks=["R1", "Q2"], max_degree=1, domain=(2, 3), exact=False))
    def check(A):
        seen.append(not A.R1.is_zero)
        assert (A.range, A.source, A.domain, A.exact) == ((0, 2), (1, 1), (2, 3), False)
        assert A.R0.is_zero and A.R2.is_zero and max(A.R1.coefficients.shape[:2]) <= 2

    check()
    assert any(seen)
    with pytest.raises(opvar.OpvarError, match="R3"):
        opvars(blocks=["R3"])
