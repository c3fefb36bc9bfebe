"""Systems, PIEs and derivations as text and as LaTeX."""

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


def test_a_system_prints_as_text_that_reads_back():
    heading, *lines = str(HEAT).splitlines()
    assert heading == "System for x in [0, 1]"
    assert System(lines, (0, 1), parameters={"nu": None}) == HEAT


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
