"""Damaged text gives a system or our own error. OPVAR_FUZZ_CASES sets the length of the run."""

import os
import random
import re

from pde import PdeError, System

SEEDS = [
    "u_t = nu*u_xx + sin(t)*x\nu(0, t) = 0\nu_x(1, t) + 2*u(1, t) = cos(t)\nu(x, 0) = 1 + x",
    "u_tt = -dx(dx((1 + x^2)*u_xx)) + w(t); u(0,t) = u_x(0,t) = 0; u_xx(1,t) = 0; u_xxx(1,t) = u_tt(1,t)",
    "z_t(t) = -z(t - 1) + integral(exp(s)*z(t + s), s, -1, 0); z(0) = 1",
    "u_xx = where(x < 0.5, 5, abs(x))*u + integral(exp(x - s)*u(s), s, 0, x); u(0) = 0; u'(1) = 1j",
    "caputo(u, t, 0.5) = rl(u, x, 1.5) + gamma(2.5)/sqrt(1 + x); u(0, t) = 0; u(1, t) = 0",
]
PIECES = [
    *"+-*/^()[],;=<>&|~'#_.\n0123456789xtsuzw−²π\0",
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
        "where(",
        "dx(",
    ),
    *("exp(", "log(", "gamma(", "sqrt(", "min(", "mod(", "floor(", "besselj(", "integral(", "diff(", "subs("),
]


def damaged(rng):
    words = re.findall(r"\w+|\W", rng.choice(SEEDS))
    for _ in range(rng.choice([1, 1, 2, 3])):
        place, other = rng.randrange(len(words)), rng.randrange(len(words))
        piece = rng.choice([rng.choice(PIECES), "", words[other], "".join(words[other : other + 6])])
        if piece.endswith("(") and len(piece) > 1:
            piece += rng.choice([words[place], f"{words[place]}, {words[other]}"]) + ")"
        words[place] = rng.choice([piece, words[place] + piece])
    return "".join(words)


def test_damaged_text_gives_a_result_or_our_error():
    rng = random.Random(1)
    accepted = refused = 0
    for _ in range(int(os.environ.get("OPVAR_FUZZ_CASES", "600"))):
        text = damaged(rng)
        try:
            system = System(text, domain=(0, 1), parameters={"nu": 0.5}, inputs=["w"])
            assert repr(system)
            system.to_pie()
            accepted += 1
        except PdeError:
            refused += 1
        except Exception as error:
            error.add_note(f"for {text!r}")
            raise
    assert accepted > 0
    assert refused > 0
