"""Damaged text gives a result or our own error. OPVAR_FUZZ_CASES sets the length of the run."""

import os
import random
import re

import pytest

from opvar.errors import ExpressionError
from opvar.expressions import parse_expression
from pde import PdeError, System
from pde.system import system_data, system_from_data

CASES = int(os.environ.get("OPVAR_FUZZ_CASES", "400"))
PLAIN = [
    "u_t = nu*u_xx + sin(t)*x\nu(0, t) = 0\nu_x(1, t) + 2*u(1, t) = cos(t)\nu(x, 0) = 1 + x",
    "u_tt = -dx(dx((1 + x^2)*u_xx)) + w(t); u(0,t) = u_x(0,t) = 0; u_xx(1,t) = 0; u_xxx(1,t) = u_tt(1,t)",
    "z_t(t) = -z(t - 1) + integral(exp(s)*z(t + s), s, -1, 0); z(0) = 1",
    "u_xx = where(x < 0.5, 5, abs(x))*u + integral(exp(x - s)*u(s), s, 0, x); u(0) = 0; u'(1) = 1j",
    "caputo(u, t, 0.5) = rl(u, x, 1.5) + gamma(2.5)/sqrt(1 + x); u(0, t) = 0; u(1, t) = 0",
]
PASTED = [
    "∂u/∂t = ν∂²u/∂x² + 2x(1 - x)|u| for 0 < x < 1, t > 0; u = 0 at x = 0, 1 and u(x, 0) = e^(-x) sin²(πx).",
    "du/dt = ((1 + x)u_x)_x + ∇·(ν∇u) + Δu - δ(x - 0.5) + ∫_0^x u(s, t) ds; "
    "∂_x u|_{x=0} = 0 on (0, 1) × (0, ∞)",
    r"$\frac{\partial u}{\partial t} &= \nu u_{xx} + \sqrt[3]{x}\sin\pi x "
    r"\\ \left.\dot{u}\right|_{x=1} &= 0$",
    r"u_t = \begin{cases} 1 & x < 1 \\ 0 & \text{else} \end{cases} "
    r"+ \int_{0}^{1} u(\xi,t)\,d\xi, \quad x \in (0,1)",
    "{D[u[x, t], t] == D[u[x, t], {x, 2}] + Sin[Pi x] "
    "&& Derivative[1, 0][u][0, t] == Integrate[u[s, t], {s, 0, 1}]}",
    "p := diff(u(x,t), t) = diff(u(x,t), x$2) + np.sin(x).^2; D[1](u)(0, t) = int(u(s, t), s = 0..1)",
    "Eq(u.diff(t), Piecewise((1, x < 0.5), (0, True))*u.diff(x, 2).subs(x, 0)); (u_x /. x -> 0) = 0",
    "z_t(t) = A@z(t) + (A - A.T@A)*z(t - 1) + w; z(0) = [1, 0]; y(t) = z[0](t) + [[1, 2]]@z[0:2]'(t)",
]
FORMULAS = [
    "2x(1 - s)|x - s| e^(-x) sin²(πs) + np.exp(x).^2",
    r"\frac{\partial}{\partial x}\left(x^2 s\right) + \sqrt{1 + \alpha x} \cos 2s",
    "Piecewise[{{Sin[Pi x], x < s}}, E^x] + d/dx(x s) + (x s)_x",
]
PIECES = [
    *"+-*/^()[]{},;:=<>&|~'#_.@$\\\n 0123456789xtsuzwdeA−²π∂∇∫Δ·½\0\t\f",
    *(
        "**",
        "9**9",
        "1e308",
        "1e-400",
        "1j",
        "0",
        "u_x",
        "u_t",
        "u(x, 0)",
        "z(t)",
        "nu",
        "pi",
        "[0]",
        ".T",
        "..",
    ),
    *(
        " for ",
        " in ",
        " at ",
        " and ",
        r"\frac",
        r"\left",
        r"\end",
        r"\dot",
        "where(",
        "dx(",
        "delta(",
        "D(",
    ),
    *("exp(", "log(", "gamma(", "sqrt(", "min(", "mod(", "floor(", "besselj(", "integral(", "diff(", "subs("),
]


def damaged(rng, seeds):
    words = re.findall(r"\w+|\W", rng.choice(seeds))
    for _ in range(rng.choice([1, 1, 2, 3])):
        place, other = rng.randrange(len(words)), rng.randrange(len(words))
        piece = rng.choice([rng.choice(PIECES), "", words[other], "".join(words[other : other + 6])])
        if piece.endswith("(") and len(piece) > 1:
            piece += rng.choice([words[place], f"{words[place]}, {words[other]}"]) + ")"
        words[place] = rng.choice([piece, words[place] + piece])
    return "".join(words)


def system_of(text):
    return System(text, domain=(0, 1), parameters={"nu": 0.5, "A": [[0, 1], [2, 3]]}, inputs=["w"])


def converted(text):
    system_of(text).to_pie()


def shown_and_saved(text):
    system = system_of(text)
    assert repr(system)
    assert system.latex()
    assert system_from_data(system_data(system)) == system


@pytest.mark.parametrize(
    ("seeds", "use", "error"),
    [
        (PLAIN, converted, PdeError),
        (PLAIN + PASTED, shown_and_saved, PdeError),
        (FORMULAS, parse_expression, ExpressionError),
    ],
)
def test_damaged_text_gives_a_result_or_our_error(seeds, use, error):
    rng = random.Random(1)
    accepted = refused = 0
    for _ in range(CASES):
        text = damaged(rng, seeds)
        try:
            use(text)
            accepted += 1
        except error:
            refused += 1
        except Exception as failure:
            failure.add_note(f"for {text!r}")
            raise
    assert accepted > 0
    assert refused > 0
