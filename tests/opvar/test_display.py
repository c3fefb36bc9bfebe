"""Operators as text, LaTeX, code, derivations and pictures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings

import opvar
from opvar import Opvar, rules
from opvar.strategies import domains, opvars, spaces

V = Opvar(R1=1)
FULL = Opvar(P=2, Q1="-s", Q2="x", R0="1 - x", R1="(x - s)^2/2", R2="1j", domain=(-1, 1))


def rebuilt(op):
    return eval(repr(op), {"Opvar": Opvar})  # noqa: S307


def test_text():
    assert str(FULL).splitlines() == [
        "R × L2 to R × L2 on [-1, 1]",
        "  y = 2 z - ∫_-1^1 s u(s) ds",
        "  v(x) = x z + (1 - x) u(x) + ∫_-1^x ((x - s)^2/2) u(s) ds + ∫_x^1 1j u(s) ds",
    ]
    assert str(Opvar(R1=[[1, "x"]], R2=[[1, 0]])).endswith("v(x) = ∫_0^x x u2(s) ds + ∫_0^1 u1(s) ds")


def test_floats_print_as_formulas_only_while_short():
    assert "∫_0^x (0.5*x - 0.5*s) u(s) ds" in repr(0.5 * V @ V)
    assert "∫_0^x R1(x, s) u(s) ds" in str(Opvar(R1=lambda x, s: np.exp(x * s)))


def test_latex():
    assert r"v(x) = \int_{0}^{x} \left(x - s\right)\, u(s)\, ds" in (V @ V)._repr_latex_()
    for value in (FULL, FULL.numeric(), opvar.explain_composition(V, V.H), opvar.explain_adjoint(FULL)):
        latex = value.latex()
        assert latex.isascii() and latex.count("{") == latex.count("}")


@settings(max_examples=15)
@given(opvars(spaces(), spaces(), domain=domains(), complex=True))
def test_repr_rebuilds(op):
    assert rebuilt(op) == op


@pytest.mark.parametrize(
    "op",
    [
        Opvar(R1="exp(x - s)/(1 + k)", domain=("-L", "pi")),
        Opvar(R0="sqrt(2)*exp(1)*E*I*lambda", domain=(0, 0.1)),
        Opvar(R2="cos(x)*where(s < 0.5, 1, 2)", exact=True),
        Opvar(R1=1, range=(2, 1), source=(0, 1)),
        opvar.zero(0),
    ],
    ids=repr,
)  # fmt: skip
def test_repr_rebuilds_symbols_and_closed_forms(op):
    assert rebuilt(op) == op and repr(rebuilt(op)) == repr(op)


def test_a_composition_step_by_step():
    derivation = opvar.explain_composition(Opvar(R1="x"), Opvar(R0="x", R2=1))
    assert derivation.result == Opvar(R1="2*x*s", R2="x^2")
    assert derivation.steps[2].text == (
        "C.R1(x, s) = A.R1(x, s) B.R0(s) + ∫_0^s A.R1(x, θ) B.R2(θ, s) dθ",
        "A.R1(x, s) B.R0(s) = s*x",
        "∫_0^s A.R1(x, θ) B.R2(θ, s) dθ = ∫_0^s x dθ = s*x",
        "C.R1(x, s) = 2*s*x",
    )


def test_derivations_follow_the_rules_that_compute(monkeypatch):
    monkeypatch.setitem(rules.COMPOSITION, "R1", (rules.Term("R1", "R1", ("a", "x")),))
    assert "∫_0^x A.R1(x, θ) B.R1(θ, s) dθ = ∫_0^x 1 dθ = x" in str(opvar.explain_composition(V, V))


def test_an_adjoint_step_by_step():
    derivation = opvar.explain_adjoint(FULL)
    assert derivation.result == FULL.H
    assert "B.R1(x, s) = A.R2(s, x)* = -1j" in derivation.steps[2].text


def test_the_plot_puts_each_kernel_on_its_triangle():
    figure = Opvar(R0="x", R1=1, R2=-2).plot()
    image = figure.axes[0].images[0].get_array()
    assert (figure.axes[0].get_xlabel(), image[0, -1], image[-1, 0]) == ("x", 1, -2)
    np.testing.assert_allclose(*figure.axes[1].lines[0].get_data(), atol=1e-15)
    plt.close(figure)
    with pytest.raises(opvar.OpvarError, match="slice"):
        Opvar(R1=np.eye(11)).plot()
