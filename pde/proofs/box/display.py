"""A functional on a box as LaTeX."""

from __future__ import annotations

import re

import sympy
from sympy import Expr, Rational

from opvar.checker.box.fields import Field
from pde.proofs.box.functional import BoxFunctional
from pde.proofs.claims import Claim


def functional_latex(parts: BoxFunctional, claim: Claim) -> str:
    """Return V, for the rows of an aligned environment."""
    form = parts.form
    terms = [
        _coefficient_latex(c)
        + (f"{_field_latex(f)}^2" if f == g else rf"{_field_latex(f)}\,{_field_latex(g)}")
        for (f, g), c in parts.value(claim).items()
    ]
    rows = [" ".join(terms[k : k + 3]) for k in range(0, len(terms), 3)]
    lines = [r"V = \int \bigl(" + r" \\ & \quad ".join(rows).removeprefix("+ ") + r"\bigr)"]
    lines[0] += "".join(rf"\,d{sympy.latex(axis)}" for axis in form.axes)
    if parts.matrix is not None:
        lines[0] += r" + m^\top X m"
        degree = max(parts.counts.values()) - 1
        lines.append(
            rf"m \text{{: the {parts.matrix.shape[0]} moments of degree}} \le {degree}"
            r"\text{; } X \text{ is in the saved certificate}"
        )
    if any(ends != (0, 1) for ends in form.space.values()):
        lines.append(r"\text{with each variable scaled to run from 0 to 1}")
    if form.is_dual:
        lines.append(r"\text{for the adjoint system}")
    return "& " + r" \\ & ".join(lines)


def _coefficient_latex(c: Expr) -> str:
    def short(number: Rational) -> Expr:
        ends = (number * 10**20).is_Integer and not number.is_Integer
        return (
            sympy.Symbol(format(sympy.Float(abs(number), 40), "f").rstrip("0")) * sympy.sign(number)
            if ends
            else number
        )

    c = sympy.expand(c) if c.is_polynomial() else c
    sign, c = ("- ", -c) if c.could_extract_minus_sign() else ("+ ", c)
    text = sympy.latex(c.xreplace({number: short(number) for number in c.atoms(Rational)}))
    return sign + ("" if c == 1 else rf"\left({text}\right)" if c.is_Add else text + r"\,")


def _field_latex(field: Field) -> str:
    plain = re.fullmatch(r"[^\W\d_]+", field.name, re.ASCII)
    escaped = re.sub(r"[^\w ()*+,./-]", "?", field.name, flags=re.ASCII).replace("_", r"\_")
    text = sympy.latex(sympy.Symbol(field.name)) if plain else rf"[\text{{{escaped}}}]"
    suffix = " ".join(
        [sympy.latex(step.axis) for step in field.steps for _ in range(step.order)] + ["t"] * field.dt
    )
    text += f"_{{{suffix}}}" * bool(suffix)
    faces = ",".join(f"{sympy.latex(step.axis)}={step.end}" for step in field.steps if step.end is not None)
    return f"{{{text}|_{{{faces}}}}}" if faces else text
