"""Kernels that are undefined functions, against the same steps on concrete polynomials."""

import numpy as np
import pytest
import sympy
from sympy import Integral

import opvar
from opvar import Opvar, OpvarError, s, x

K, L, f = sympy.symbols("K L f", cls=sympy.Function)
theta = sympy.Symbol("theta", real=True)
A, B = Opvar(R1=K(x, s)), Opvar(R0=f(x), R2=L(x, s))
VALUES = {K(x, s): x**3 * s - s**2, L: "x + 2*s^2", "f": "1 - x"}
STEPS = {
    "product": lambda A, B: A @ B @ A,
    "adjoint": lambda A, B: (A @ B).H,
    "derivatives": lambda A, B: (A @ A).diff(2),
    "derivative within a product": lambda A, B: B.H @ A.diff().H @ A,
    "value at an end": lambda A, B: (A @ A).diff().at(1),
    "another interval": lambda A, B: (A.diff() @ B).on_interval((1, 3)),
}


@pytest.mark.parametrize("step", STEPS)
def test_values_may_be_given_before_or_after(step):
    concrete = Opvar(R1="x^3*s - s^2"), Opvar(R0="1 - x", R2="x + 2*s^2")
    assert STEPS[step](A, B).subs(VALUES) == STEPS[step](*concrete)


def test_the_rules_come_out_as_in_a_lecture():
    assert (A @ A).R1.to_sympy()[0] == Integral(K(x, theta) * K(theta, s), (theta, s, x))
    assert A.H.R2.to_sympy()[0] == K(s, x) and A.parameters == {K}
    assert A.diff() == Opvar(R0=K(x, x), R1=K(x, s).diff(x))
    assert str(A.diff()).endswith("v(x) = K(x, x) u(x) + ∫_0^x ∂_x K(x, s) u(s) ds")
    assert "∫_0^s A.R1(x, θ) B.R2(θ, s) dθ = ∫_0^s K(x, θ) L(θ, s) dθ" in str(opvar.explain_composition(A, B))
    whole = Opvar(R1=K(x, s), R2=K(x, s))
    assert str(whole @ whole).endswith("∫_0^1 (∫_0^1 K(x, θ) K(θ, s) dθ) u(s) ds")


def test_identities_that_exchange_integrals_are_decided():
    assert (A @ A) @ B == A @ (A @ B) and (A @ B).H == B.H @ A.H
    assert A @ B != B @ A and (A @ A) @ B != A @ (B @ A)


def test_values_of_any_kind():
    V = Opvar(R1=1)
    assert Opvar(R1=K(x, s), exact=True).subs({K(x, s): x * s}) == Opvar(R1=x * s)
    assert (A @ A).subs({"K(a, b)": "exp(a - b)"}) == Opvar(R1="(x - s)*exp(x - s)", exact=True)
    assert A.subs({K: L}) == Opvar(R1=L(x, s)) and A.subs({K: sympy.Lambda((s, x), s)}) == Opvar(R1=x)
    assert (A @ V).subs({K: 0.5 * x}).isclose(Opvar(R1="x*(x - s)/2"))
    assert Opvar(Q1=f(s)).subs({f: np.cos}).isclose(Opvar(Q1="cos(s)"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: A.numeric(), "needs a value for K"),
        (lambda: A.subs({K(0, s): 1}), "whole function"),
        (lambda: A.subs({K(x): x}), "takes 2"),
        (lambda: A.subs({2 * K(x, s): x}), "cannot replace"),
        (lambda: A.H.subs({K: "1j*x"}), "took K to be real"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(OpvarError, match=message):
        call()
