"""Operators as text, LaTeX, code, derivations and pictures."""

import io
import pickle
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy
from hypothesis import given, settings

import opvar
from opvar import Opvar, rules, s, x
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


def test_an_operator_prints_the_formula_that_was_typed():
    E = Opvar(R0="cos(x)", R1="exp(x*s)")
    assert str(E).endswith("v(x) = cos(x) u(x) + ∫_0^x exp(s*x) u(s) ds")
    assert str(V - 2 * Opvar(R2="sin(x)/(1 + s)").H).endswith("∫_0^x (1 - 2*sin(s)/(x + 1)) u(s) ds")
    assert "∫_s^x exp(x*θ) dθ" in str(opvar.explain_composition(E, V))
    assert str(pickle.loads(pickle.dumps(opvar.block([[V, E]])))[0, 1]) == str(E)
    assert "exp" not in str(E.on_interval((0, 2))) + str(E @ E)


def test_derivations_in_latex_use_the_signs_of_a_textbook():
    composition, adjoint = opvar.explain_composition(V, V).latex(), opvar.explain_adjoint(V).latex()
    assert r"C = A \circ B" in composition and r"R_{1}^{A}(x, \theta)\, R_{1}^{B}(\theta, s)" in composition
    assert r"\langle A u, v \rangle = \langle u, B v \rangle" in adjoint
    assert not re.search(r"@|[ABC]\.[PQR]", composition + adjoint)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(tmp_path):
    K, f = sympy.symbols("K f", cls=sympy.Function)
    general = Opvar(P="p", Q1=f(s), Q2=f(x), R0=f(x), R1=K(x, s), R2=K(s, x), domain=("a", "b"))
    sampled = Opvar(P=[[1, 2]], R1=[[lambda x, s: np.sin(x * s), 1e-9]])
    values = [
        opvar.explain_composition(general, general), opvar.explain_adjoint(sampled), Opvar(R1=K(x, s)).diff(),
        Opvar(R0=sympy.Symbol("α") * sympy.Piecewise((1, x < 1), (x, True))), FULL,
    ]  # fmt: skip
    body = "\n".join(rf"\[{value.latex()}\]" for value in values)
    preamble = r"\documentclass{article}\usepackage{amsmath,amssymb}\setlength{\textwidth}{15cm}"
    (tmp_path / "page.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}", "ascii")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0 and r"Overfull \hbox" not in run.stdout


def test_a_console_without_mathematical_signs_gets_ascii(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr("sys.stdout", console)
    print(FULL, FULL.numeric(), FULL.range, opvar.explain_composition(V, V), V.at(0.5), flush=True)
    assert "= int_s^x 1 dtheta = x - s" in console.buffer.getvalue().decode("ascii")


def test_returned_functions_plot_themselves():
    image = V(np.cos)
    for function in (image, image.to_chebyshev(), Opvar(R0="sin(x)").R0):
        figure = function.plot()
        points, values = figure.axes[0].lines[0].get_data()
        np.testing.assert_allclose(values, np.sin(points), atol=1e-14)
        plt.close(figure)
