"""PIEs as text and LaTeX, and PIEs from operators that do not fit together."""

import shutil
import subprocess

import pytest

from opvar import Opvar, tensor
from pde import EquationError, Pie, System

G = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")
DELAY = "z_t(t) = -z(t - 2); q_t(t) = z(t) - q(t)"


def layered():
    text = "A_t = -A_x; B_t = -B_x + f(x, t); A(0, t) = sin(t); B(1, t) = A(1, t)"
    return System(text, (0, 2), intervals={"A": (0, 1), "B": (1, 2)}, inputs=["f"]).to_pie()


def test_only_a_delayed_signal_has_a_past():
    assert [line.strip() for line in repr(System(DELAY).to_pie()).splitlines()[1:]] == [
        "d/dt z(t) = -z(t) - ∫_0^1 v(s, t) ds",
        "d/dt q(t) = z(t) - q(t)",
        "d/dt (z(t) + ∫_0^x v(s, t) ds) = -(1/2) v(x, t)",
        "where v = delay1_x, delay1 = z(t - 2*x)",
    ]


def test_a_stretched_state_shows_its_own_place():
    text = repr(layered())
    assert "B(x/2 + 1, t) = " in text
    assert "f2 = f of the stretched piece [1, 2]" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    beam = "theta_tt = -dxx(where(x < 0.5, 1, 2)*theta_xx); theta(0, t) = theta(1, t) = 0"
    pies = [
        System(DELAY).to_pie(),
        layered(),
        System(
            f"{beam}; theta_x(0, t) = theta_x(1, t) = 0", (0, 1), outputs={"y_1": "theta(0.5, t)"}
        ).to_pie(),
        Pie.from_operators(T=1, A=[[0, 1], [-1, 0]], B=[[0], [1]]),
    ]
    body = "".join(rf"\[{pie.latex()}\]" for pie in pies)
    source = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "pies.tex").write_text(source, "ascii")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "pies.tex"], cwd=tmp_path, capture_output=True, check=False
    )
    assert run.returncode == 0, run.stdout[-500:]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"A": Opvar(R0=[[1, 0], [0, 1]])}, "A maps L2.2 to L2.2, but by T, v lies in L2"),
        ({"A": Opvar(R0=1, domain=(0, 2))}, "different intervals"),
        ({"A": 1, "B": 1}, r"write Opvar\(Q2="),
        ({"A": None}, "A is missing"),
        ({"A": tensor(x=G, y=G)}, "one space variable"),
    ],
)
def test_operators_that_do_not_fit(parts, cause):
    with pytest.raises(EquationError, match=cause):
        Pie.from_operators(T=G, **parts)
