"""A PIE as text for a terminal, and as LaTeX."""

import re
from collections import Counter
from collections.abc import Sequence

import sympy
from sympy import Expr

from opvar.display import integrals
from opvar.display.styles import LATEX, TEXT, Style
from opvar.expressions import t, x
from pde.pie_parts import AffineMap, Component, PieParts


def _interval(ends: Sequence[Expr], style: Style) -> str:
    return f"[{', '.join(_formula(end, style) for end in ends)}]"


def _formula(expr: Expr, style: Style) -> str:
    """Write a formula, with decimals for the fractions that were typed as decimals and are long."""
    long = {
        number: sympy.Float(number)
        for number in expr.atoms(sympy.Rational)
        if max(number.p, number.q) > 10**5
    }
    return style.formula(expr.xreplace(long))


def written(pie: PieParts, style: Style) -> str:
    heading = style.words("PIE on ") + _interval(
        (pie.left.state.domain.lower, pie.left.state.domain.upper), style
    )
    meanings = legend(pie, style)
    meanings = [style.words("where ") + ", ".join(meanings)] if meanings else []
    return style.lines(heading, pie_lines(pie, style) + meanings)


def pie_lines(pie: PieParts, style: Style) -> list[str]:
    """Return the rows of the PIE, then the states and the outputs in terms of v."""
    rate = r"\frac{d}{dt} " if style is LATEX else "d/dt "
    lines = [
        f"{'0' if left == '0' else rate + style.group(left)} = {right}"
        for left, right in zip(
            _sums(pie, pie.left, "T", style), _sums(pie, pie.right, "A", style), strict=True
        )
    ]
    for labels, side, owner in ((pie.layout.states, pie.primary, "U"), (pie.layout.outputs, pie.output, "C")):
        for label, name, value in zip(labels, _distinct(labels), _sums(pie, side, owner, style), strict=True):
            shown = applied(name, x if label.piece else None, not pie.steady, style)
            lines += [f"{shown} = {value}"] * (shown != value)
    return lines


def applied(name: str, place: Expr | None, time: bool, style: Style) -> str:
    """Write ``u(x, t)``, ``u(0)`` or ``z(t)``."""
    arguments = [style.formula(value) for value in (place, t if time else None) if value is not None]
    return style.symbol(name) + (f"({', '.join(arguments)})" if arguments else "")


def source_names(pie: PieParts) -> tuple[list[str], list[str], list[str]]:
    """Return short names for the entries of v, w and h, none of which the system uses otherwise."""
    layout = pie.layout
    taken = {label.name for label in (*layout.states, *layout.inputs, *layout.outputs, *layout.fundamental)}
    plain = [label.name.isidentifier() and not label.order for label in layout.fundamental]
    letters = iter(_numbered("v", plain.count(False), taken))
    own = _distinct(layout.fundamental)
    fundamental = [name if keep else next(letters) for name, keep in zip(own, plain, strict=True)]
    return fundamental, _distinct(layout.inputs), _numbered("h", len(pie.h), taken)


def _numbered(letter: str, count: int, taken: set[str]) -> list[str]:
    names = [letter] if count == 1 else [f"{letter}{index + 1}" for index in range(count)]
    return _numbered(letter + "f", count, taken) if taken & set(names) else names


def _distinct(labels: Sequence[Component]) -> list[str]:
    """Number the pieces of each function."""
    totals, seen = Counter(label.name for label in labels), Counter[str]()
    names = []
    for label in labels:
        seen[label.name] += 1
        names.append(label.name if totals[label.name] == 1 else f"{label.name}[{seen[label.name]}]")
    return names


def legend(pie: PieParts, style: Style) -> list[str]:
    """Return what the entries of v and h, and the pieces, stand for."""
    fundamental, _, data = source_names(pie)
    whole = (pie.left.state.domain.lower, pie.left.state.domain.upper)
    lines = []
    for name, label in zip(fundamental, pie.layout.fundamental, strict=True):
        meaning = typeset_label(label.name, style)
        if label.piece and label.piece != whole:
            meaning += style.words(" of the stretched piece ") + _interval(label.piece, style)
        lines += [f"{style.symbol(name)} = {meaning}"] * (name != label.name)
    return lines + [
        f"{style.symbol(n)} = {_formula(value, style)}" for n, value in zip(data, pie.h, strict=True)
    ]


def typeset_label(name: str, style: Style) -> str:
    """Typeset a label such as ``u_xx + u(0)``."""
    if style is TEXT:
        return name
    name = re.sub(r"\*\*(\d+)", r"^{\1}", name).replace("*", r"\,")
    return re.sub(r"[^\W\d]\w*", lambda match: style.symbol(match[0]), name)


_label = typeset_label


def _sums(pie: PieParts, side: AffineMap, owner: str, style: Style) -> list[str]:
    operators = (side.state, side.inputs, side.data)
    columns = [
        integrals.rows(operator._blocks, names, style, time=not pie.steady, owner=owner + suffix)
        for operator, names, suffix in zip(operators, source_names(pie), ("", "w", "h"), strict=True)
    ]
    for factor, part in side.varying:
        sums = _sums(pie, part, owner, style)
        columns.append(
            [row if row == "0" else integrals.term(factor, style.group(row), style) for row in sums]
        )
    if side.known:
        columns.append([_formula(value, style) for value in side.known])
    return [style.sum([summand for summand in row if summand != "0"]) for row in zip(*columns, strict=True)]
