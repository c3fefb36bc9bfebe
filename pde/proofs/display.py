"""Claims and functionals in words, and as LaTeX. Every number is exact: a decimal, or else a fraction."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import sympy
from sympy import Expr

from opvar.expressions import s, to_text, x
from opvar.expressions.text import decimal_text
from pde.proofs.claims import Claim, Kind, Shape, Witness
from pde.proofs.realizations import PlantVariables, RowMeaning

# A functional with up to this many coefficients of finite rank is multiplied out. A larger one shows its
# matrix, up to the second number of rows, and its local part up to the third number of entries.
_EXPANDED, _MATRIX_ROWS, _LOCAL_ENTRIES = 40, 12, 40
_LINE_LENGTH = 70
# Longer lists of names are cut short.
_NAMES = 8
_ESCAPES = {"\\": r"\backslash", "^": r"\wedge", "~": r"\sim", "<": "<", ">": ">", '"': "''"} | {
    c: "\\" + c for c in "_{}%&#$"
}


def _names(rows: Sequence[RowMeaning]) -> list[str]:
    names = list(dict.fromkeys(row.text for row in rows if row.text))
    if len(names) > _NAMES:  # A vector stands for its components.
        names = list(dict.fromkeys(re.sub(r"\[\d+\]", "", name) for name in names))
    return names if len(names) <= _NAMES else [*names[:2], "...", names[-1]]


def norm_text(rows: Sequence[RowMeaning]) -> str:
    names, weights = _names(rows), dict.fromkeys(to_text(row.weight) for row in rows if row.weight != 1)
    kind = "L2" if any(row.piece for row in rows) else "Euclidean"
    listed = names[0] if len(names) == 1 else f"({', '.join(names)})"
    return f"the {kind} norm of {listed}" + f" with the weight {', '.join(weights)}" * bool(weights)


def range_text(claim: Claim) -> str:
    ranges = (f"{float(lower):.12g} <= {name} <= {float(upper):.12g}" for name, lower, upper in claim.over)
    return f", for all {' and '.join(ranges)}" if claim.over else ""


def text_latex(text: str) -> str:
    """Return plain text for math mode."""
    parts = re.split(f"([{re.escape(''.join(_ESCAPES))}])", text.encode("ascii", "replace").decode())
    return "".join(
        f"{{{_ESCAPES[part]}}}" if part in _ESCAPES else rf"\text{{{part}}}" for part in parts if part
    )


def number_latex(number: Expr) -> str:
    text = decimal_text(number) if number.is_Rational else None
    if text is None:
        return sympy.latex(number)
    mantissa, _, power = text.partition("e")
    if not power and 0 < abs(number) < sympy.Rational(1, 10**4):
        digits = text.split(".")[1]
        power = str(len(digits.lstrip("0")) - len(digits) - 1)
        mantissa = str(decimal_text(number / sympy.Integer(10) ** int(power)))
    return mantissa if not power else f"{mantissa} \\cdot " * (mantissa != "1") + f"10^{{{int(power)}}}"


def _monomials(polynomial: Expr) -> list[str]:
    """Return the terms in rising powers of x and s, each with its sign."""
    terms = []
    for (i, j), factor in sorted(
        sympy.Poly(polynomial, x, s).terms(), key=lambda term: (sum(term[0]), term[0][1])
    ):
        sign, factor = ("-", -factor) if factor.could_extract_minus_sign() else ("+", factor)
        powers = sympy.latex(x**i * s**j) * bool(i + j)
        number = "" if factor == 1 and powers else number_latex(factor)
        terms.append(
            f"{sign} "
            + (rf"\left({number}\right)" if factor.is_Add else number)
            + r"\," * bool(number and powers)
            + powers
        )
    return terms


def _term(before: str, polynomial: Expr, after: str) -> Iterator[str]:
    """Yield the lines of ``before (polynomial) after``."""
    terms = _monomials(polynomial)
    if len(terms) == 1:
        sign, factor = terms[0][0], terms[0][2:]
        yield f"{sign} {before} " + rf"{factor}\," * (factor != "1") + after
        return
    line = f"+ {before} " + r"\bigl(" + terms[0].removeprefix("+ ")
    for term in terms[1:]:
        if len(line) + len(term) > _LINE_LENGTH:
            yield line
            line = r"\qquad {}"
        line += " " + term
    yield line + r"\bigr)\," + after


def _symbol(text: str) -> str | None:
    """Return a name such as ``u_x``, ``z[2]`` or ``past(z)`` as LaTeX; None for anything longer."""
    if found := re.fullmatch(r"past\((.*)\)", text):
        inner = _symbol(found[1])
        return inner and rf"\overleftarrow{{{inner}}}"
    if not (found := re.fullmatch(r"([^\W\d_][^\W_]*)(?:\[(\d+)\])?(?:_([xt]+))?", text)):
        return None
    name = sympy.latex(sympy.Symbol(found[1])) if found[1].isascii() else None
    below = ",".join(part for part in found.groups()[1:] if part)
    return name and (f"{{{name}}}_{{{below}}}" if below else name)


class _Notation:
    """A symbol for each row of T, and the lines that say what the new symbols stand for."""

    def __init__(self, variables: PlantVariables, gauged: bool) -> None:
        self.symbols, self.legend = [], []
        texts = [row.text for row in variables.rows]
        for index, row in enumerate(variables.rows):
            ends = row.piece or variables.domain
            whole = ends == variables.domain
            symbol = _symbol(row.text) if texts.count(row.text) == 1 and whole else None
            if symbol is None:
                symbol = rf"\xi_{{{index + 1}}}"
                meaning = text_latex(row.text or "the residual of an algebraic equation")
                place = (
                    ""
                    if whole
                    else text_latex(
                        f" on [{to_text(ends[0])}, {to_text(ends[1])}], stretched over the domain"
                    )
                )
                self.legend.append(
                    rf"{symbol} = {meaning}{place}"
                    if texts.count(row.text) == 1 or not whole
                    else rf"{symbol} \text{{ is row {index + 1} of }} \mathcal{{T}} v \text{{: }} {meaning}"
                )
            elif gauged and row.piece:
                symbol = rf"\tilde{{{symbol}}}"
            self.symbols.append(symbol)
        if any(row.is_past for row in variables.rows):
            self.legend.append(
                r"\text{a past runs from now, at the left end, to its delay ago, at the right end}"
            )


def _quadratic(P: Any, symbols: Sequence[str], is_complex: bool) -> Iterator[str]:
    """Yield the lines of ``<ξ, P ξ>`` for a self-adjoint P. If it is complex, take their real part."""
    finite, (a, b) = P.range.finite, (sympy.latex(sympy.S(end)) for end in P.domain)
    over = rf"\int_{{{a}}}^{{{b}}}"

    def pair(i: int, j: int, first: str = "", second: str = "") -> str:
        left, right = (f"{symbols[k]}({at})" if at else symbols[k] for k, at in ((i, first), (j, second)))
        if left == right:
            return f"|{left}|^2" if is_complex else f"{{{left}}}^2"
        return (rf"\overline{{{left}}}" if is_complex else left) + rf"\,{right}"

    for (i, j), entry in sorted(P.P.expressions().items()):
        yield from _term("", entry * (1 + (i < j)), pair(i, j)) if i <= j else ()
    for (i, j), entry in sorted(P.Q1.expressions().items()):
        yield from _term(over, 2 * entry.xreplace({s: x}), pair(i, finite + j, "", "x") + r"\,dx")
    for (i, j), entry in sorted(P.R0.expressions().items()):
        yield from (
            _term(over, entry * (1 + (i < j)), pair(finite + i, finite + j, "x", "x") + r"\,dx")
            if i <= j
            else ()
        )
    smooth = (P.R1 - P.R2).is_zero
    for (i, j), entry in sorted(P.R1.expressions().items()):
        if i <= j or not smooth:
            inner = over if smooth else rf"\int_{{{a}}}^{{x}}"
            product = pair(finite + i, finite + j, "x", "s") + r"\,ds\,dx"
            yield from _term(rf"{over}\!{inner}", entry * (1 + (i < j or not smooth)), product)


def _entries(operator: Any) -> int:
    return sum(len(kernel.entries) for kernel in (operator.P, operator.Q1, operator.R0, operator.R1))


def functional_latex(evidence: Any) -> str:
    """Return the lines of V, separated by ``\\\\``, each beginning with ``&``."""
    witness: Witness = evidence.witness
    variables, drift = evidence.variables, evidence.recipe.drift
    if witness.shape is Shape.GENERAL:
        return (
            r"& V = \langle \mathcal{T} v, \mathcal{P} v \rangle \text{, where } \mathcal{P} \text{ is} \\ & "
            + evidence.lyapunov.latex()
        )
    notation, size = _Notation(variables, drift != 0), witness.matrix.real.shape[0] if witness.matrix else 0
    expanded = size * (size + 1) // 2 <= _EXPANDED
    shown = evidence.on_domain(
        variables.weight @ (witness.operator(variables.weight).to_opvar() if expanded else witness.local)
    )
    is_complex = any(sympy.I in k.ring.constants for k in (shown.P, shown.Q1, shown.R0, shown.R1)) or bool(
        witness.matrix and not witness.matrix.imaginary.is_zero
    )
    if _entries(shown) <= _LOCAL_ENTRIES:
        terms, legend = list(_quadratic(shown, notation.symbols, is_complex)), notation.legend
    else:
        terms, legend = (
            [r"+ \langle \mathcal{T} v, \mathcal{M} \mathcal{T} v \rangle"],
            [r"\mathcal{M} \text{ is the local part in the saved certificate}"],
        )
    if not expanded:
        terms.append(r"+ \mu^* X \mu")
        legend = [*legend[: _NAMES if len(legend) > 2 * _NAMES else None], *_moment_lines(evidence, size)]
    if drift != 0:
        exponent = sympy.integrate(drift, (x, variables.domain[0], x))
        legend.append(
            rf"\tilde u = e^{{{' '.join(_monomials(-exponent)).removeprefix('+ ')}}}\,u "
            rf"\text{{ for each function }} u"
        )
    if evidence.recipe.dual:
        legend.append(r"\text{V is a functional of the adjoint system}")
    first, *rest = terms or ["0"]
    lines = [
        "V = " + r"\text{the real part of } " * is_complex + first.removeprefix("+ "),
        *(r"\quad {} " + term for term in rest),
        *legend,
    ]
    return r" \\ ".join("& " + line for line in lines)


def _moment_lines(evidence: Any, size: int) -> Iterator[str]:
    witness, variables = evidence.witness, evidence.variables
    (a, b), count = variables.domain, witness.count
    mean = "" if b - a == 1 else rf"\frac{{1}}{{{sympy.latex(b - a)}}}"
    if count:
        moment = rf"{mean}\int_{{{sympy.latex(a)}}}^{{{sympy.latex(b)}}} p_k(x)\,u(x)\,dx"
        yield r"\mu \text{ lists the finite rows of } \mathcal{T} v \text{, and then}"
        yield rf"\quad {moment} \text{{ for each function }} u \text{{, for }} k = 0, \dots, {count - 1}"
    else:
        yield r"\mu = \mathcal{T} v"
    for k in range(min(count, 4)):
        polynomial = sympy.expand(sympy.legendre(k, (2 * x - a - b) / (b - a)))
        yield (
            f"p_{k}(x) = "
            + " ".join(_monomials(polynomial)).removeprefix("+ ")
            + r" \text{, and so on (Legendre)}" * (k == 3 < count - 1)
        )
    if size > _MATRIX_ROWS:
        yield rf"X \text{{ is the }} {size} \times {size} \text{{ matrix in the saved certificate}}"
        return
    real, imaginary = (part.to_sympy() for part in witness.matrix)
    rows = ((real + sympy.I * imaginary) * evidence.scale).tolist()
    body = r" \\ ".join(" & ".join(map(number_latex, row)) for row in rows)
    yield rf"X = \left(\begin{{smallmatrix}} {body} \end{{smallmatrix}}\right)"


def _norm_latex(norm: str) -> str:
    """Set the words of a norm, with its quantities in math. The first are called ξ, and the second v."""
    names, parts = iter((r"\xi", "v")), []
    for part in re.split(r"(L2|norm of |past\(\w+\)|\b\w+_[xt]+\b)", f"in {norm}"):
        if part == "norm of ":
            parts.append(rf"\text{{norm of }} {next(names, 'v')} = ")
        else:
            parts.append("L^2" if part == "L2" else _symbol(part) or text_latex(part))
    return "".join(parts)


def claim_latex(certificate: Any) -> str:
    claim, evidence = certificate.claim, certificate.evidence
    if claim.kind.is_gain:
        norm = r"\mathcal{H}_\infty" if claim.kind is Kind.HINF else r"\mathcal{H}_2"
        ports = (
            ", ".join(_names([RowMeaning(name) for name in group])) for group in (claim.inputs, claim.outputs)
        )
        lines = [text_latex(f"Certified ({certificate.rigor}): {claim.kind.value} from {' to '.join(ports)}")]
        lines.append(rf"\|G\|_{{{norm}}} \le {number_latex(claim.bound)}")
    else:
        lines = [
            text_latex(f"Certified ({certificate.rigor}): {evidence.notion}"),
            _norm_latex(evidence.norm),
        ]
        rate = r"\alpha" if claim.decay_rate is None else number_latex(claim.decay_rate)
        decay = "" if claim.kind is Kind.NEUTRAL else rf"e^{{-{rate}\,t}}"
        start = r"\xi(0)" if evidence.notion == claim.kind.value else "v(0)"
        lines.append(
            rf"\|\xi(t)\| \le M {decay}\,\|{start}\|"
            + r" \text{ for some } \alpha > 0" * (rate == r"\alpha" and bool(decay))
        )
    lines += [
        rf"\text{{for all }} {number_latex(a)} \le {_symbol(name) or text_latex(name)} \le {number_latex(b)}"
        for name, a, b in claim.over
    ]
    functional = evidence.latex()
    body = r" \\ ".join(
        itertools.chain(
            ("& " + line for line in lines), [functional if functional.startswith("&") else "& " + functional]
        )
    )
    return rf"\begin{{aligned}} {body} \end{{aligned}}"
