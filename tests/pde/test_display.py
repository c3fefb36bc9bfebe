"""Systems, PIEs and derivations as text and as LaTeX."""

import shutil
import subprocess

import numpy as np
import pytest

import pde
from pde import System

HEAT = System("u_t = nu*u_xx; u(0, t) = sin(t); u_x(1, t) = 0; u(x, 0) = 1", (0, 1), parameters={"nu": None})
VARIED = [
    HEAT,
    System("z_tt(t) = -z(t - 1); z(0) = 1; z_t(0) = 0", history={"z": "cos(t)"}),
    System("v_xx = exp(x)*v + v(0.3); v(0) = 1; v_x(1) = 0", (0, 1)),
    System("u_t = dx(where(x < 0.5, 1, 2)*u_x); u_x(0, t) = 0; u_x(1, t) = 0", (0, 1)),
    System("u = 1 + integral(x*s*u(s), s, 0, 1)", (0, 1)),
    System(
        "u_tt = cos(t)*u_xx + w(x, t); u_x(0, t) = 0; u_x(1, t) = -u_t(1, t)",
        (0, 1),
        inputs=["w"],
        outputs={"y": "integral(u_t(s, t), s, 0, 1)"},
    ),
]


MATRICES = System(
    "ż(t) = A@z(t) + (A - A.T)@z(t - 1)/2 + w(t)",
    parameters={"A": [[0, 1], [-2, -np.pi]]},
    inputs=["w"],
    outputs={"y": "z[0](t)"},
    history={"z": ["cos(t)", 0]},
)


def test_a_system_prints_as_text_that_reads_back():
    heading, *lines = str(HEAT).splitlines()
    assert heading == "System for x in [0, 1]"
    assert System(lines, (0, 1), parameters={"nu": None}) == HEAT


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("-U(t) = -u_hat(1, t)", "U(t) = u_hat(1, t)"),
        ("U(t) = -1.66646*u_hat(1, t) + u_hat_x(0, t)/3", "U(t) = -1.66646*u_hat(1, t) + u_hat_x(0, t)/3"),
        ("U_t(t) = U(t)*2 - U(t - 0.5)*(1 - U(t))", "U_t(t) = 2*U(t) - (1 - U(t))*U(t - 0.5)"),
        (
            "U(t) = |t - 1| + sin(πt/2) + 1e-9u_hat(1, t)",
            "U(t) = 1e-9*u_hat(1, t) + abs(t - 1) + sin(pi*t/2)",
        ),
    ],
)
def test_an_equation_prints_as_a_person_would_write_it(typed, shown):
    assert (
        str(System(["u_hat_t = u_hat_xx; u_hat(0, t) = u_hat_x(1, t) = 0", typed], (0, 1)))
        .splitlines()[-1]
        .strip()
        == shown
    )


def test_vectors_print_as_they_were_typed():
    assert str(MATRICES).splitlines()[1:] == [
        "  z_t(t) = A@z(t) + (A - A.T)@z(t - 1)/2 + w(t)",
        "  z(t) = [cos(t), 0] for t < 0",
        "  inputs: w(t)",
        "  output: y = z[0](t)",
        "  A = [[0, 1], [-2, -3.14159]]",
    ]
    assert r"\dot{z}(t) &= A\, z(t) + " in MATRICES.latex()
    assert r"\begin{bmatrix} 0 & 1 \\ -2 & -3.14159 \end{bmatrix}" in MATRICES.latex()


@pytest.mark.parametrize("system", VARIED[:5])
def test_the_latex_of_a_system_reads_back(system):
    assert System(system.latex(), system.domain, parameters=dict.fromkeys(system.parameters)) == system


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_of_systems_compiles(tmp_path):
    odd = System(
        "Alpha_1_hat_t = k(x)*Alpha_1_hat_xx^2 + w_in(t)*delta(x - 0.5)",
        (0, 1),
        inputs=["w_in"],
        parameters={"k": np.exp},
    )
    body = "".join(rf"\[{system.latex()}\]" for system in (*VARIED, MATRICES, odd))
    document = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "systems.tex").write_text(document, "ascii")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "systems.tex"], cwd=tmp_path, check=True, capture_output=True
    )


def test_a_pie_prints_as_integrals():
    state = "-∫_0^x s v(s, t) ds - ∫_x^1 x v(s, t) ds + h(t)"
    assert str(HEAT.to_pie()).splitlines() == [
        "PIE on [0, 1]",
        f"  d/dt ({state}) = nu v(x, t)",
        f"  u(x, t) = {state}",
        "  where v = u_xx, h = sin(t)",
    ]


def test_a_state_called_v_does_not_clash_with_the_fundamental_state():
    assert "vf = v_x" in str(System("v_t = -v_x; v(0, t) = 0", (0, 1)).to_pie())


def test_the_derivation_goes_from_taylors_formula_to_the_kernels():
    derivation = pde.explain_conversion(HEAT)
    lines = [line for step in derivation.steps for line in step.text]
    expected = [
        "u(x, t) = c1(t) + x c2(t) + ∫_0^x (x - s) v(s, t) ds",
        "c2(t) + ∫_0^1 v(s, t) ds = 0",
        "c1(t) = h(t)",
        "T.R1 = -s",
        "T.R2 = -x",
    ]
    assert [line for line in lines if line in expected] == expected
    assert derivation.result == HEAT.to_pie()


@pytest.mark.parametrize("system", VARIED)
def test_latex_is_balanced_and_free_of_terminal_notation(system):
    for shown in (system, system.to_pie(), pde.explain_conversion(system)):
        latex = shown._repr_latex_()
        assert latex.count("{") == latex.count("}")
        assert latex.count(r"\left") == latex.count(r"\right")
        assert "∫" not in latex
        assert "*" not in latex


def test_only_a_system_is_derived():
    with pytest.raises(pde.PdeError, match="from a System"):
        pde.explain_conversion(HEAT.to_pie())
