"""A PIE as text for a terminal, and as LaTeX."""

import re
from collections import Counter
from collections.abc import Sequence

import sympy
from sympy import Expr

from opvar.display import integrals
from opvar.display.styles import LATEX, TEXT, Style
from opvar.expressions import t, x
from opvar.operators import Opvar
from opvar.rules import NAMES, Blocks
from pde.pie_parts import AffineMap, Component, PieParts

# This many meanings fit on one line.
_SHORT_LEGEND = 3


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
    """Return the equations under a heading, and then what their letters stand for."""
    groups = pie.layout.fundamental, pie.layout.states, pie.layout.inputs, pie.layout.outputs
    heading = style.words("PIE")
    if any(label.piece for group in groups for label in group):
        heading = style.words("PIE on ") + _interval(_whole(pie), style)
    meanings = legend(pie, style)
    if len(meanings) <= _SHORT_LEGEND:
        meanings = [style.words(", ").join(meanings)] * bool(meanings)
    notes = [style.words("and " if index else "where ") + text for index, text in enumerate(meanings)]
    return style.lines(heading, pie_lines(pie, style) + notes)


def pie_lines(pie: PieParts, style: Style) -> list[str]:
    """Return the rows of the PIE, then the states and the outputs in terms of v."""
    sides = zip(_sums(pie, pie.left, "T", style), _sums(pie, pie.right, "A", style), strict=True)
    lines = [f"{_rate(left, style)} = {right}" for left, right in sides]
    for labels, side, owner in ((pie.layout.states, pie.primary, "U"), (pie.layout.outputs, pie.output, "C")):
        for label, value in zip(labels, _sums(pie, side, owner, style), strict=True):
            shown = applied(label.name, _place(label, _whole(pie)), not pie.steady, style)
            lines += [f"{shown} = {value}"] * (shown != value)
    return lines


def _whole(pie: PieParts) -> tuple[Expr, Expr]:
    return pie.left.state.domain.lower, pie.left.state.domain.upper


def _place(label: Component, whole: tuple[Expr, Expr]) -> Expr | None:
    """Return the point of an entry's piece that x stands for."""
    if label.piece is None or label.piece == whole:
        return label.piece and x
    (lower, upper), (a, b) = label.piece, whole
    return sympy.expand(lower + (upper - lower) * (x - a) / (b - a))


def _rate(total: str, style: Style) -> str:
    if total == "0":
        return total
    return (r"\frac{d}{dt} " if style is LATEX else "d/dt ") + _grouped(total, style)


def _grouped(total: str, style: Style) -> str:
    """Put brackets round anything but one signal, such as ``z(t)`` or ``v(x, t)``."""
    return total if re.fullmatch(r"[^\s(-]+\((x, )?t\)", total) else style.group(total)


def applied(name: str, place: Expr | None, time: bool, style: Style) -> str:
    """Write ``u(x, t)``, ``u(0)`` or ``z(t)``."""
    arguments = [style.formula(value) for value in (place, t if time else None) if value is not None]
    return style.symbol(name) + (f"({', '.join(arguments)})" if arguments else "")


def source_names(pie: PieParts) -> tuple[list[str], list[str], list[str]]:
    """Return short names for the entries of v, w and h, none of which the system uses otherwise."""
    layout = pie.layout
    taken = {label.name for label in (*layout.states, *layout.inputs, *layout.outputs, *layout.fundamental)}
    plain = [
        re.fullmatch(r"\w+(\[\d+\])?", label.name) is not None and not label.order
        for label in layout.fundamental
    ]
    letters = iter(numbered("v", plain.count(False), taken))
    own = _distinct(layout.fundamental, taken)
    fundamental = [name if keep else next(letters) for name, keep in zip(own, plain, strict=True)]
    return fundamental, _distinct(layout.inputs, taken), numbered("h", len(pie.h), taken)


def numbered(letter: str, count: int, taken: set[str]) -> list[str]:
    """Return `count` names such as v1 and v2, none of which is taken."""
    names = [letter] if count == 1 else [f"{letter}{index + 1}" for index in range(count)]
    return numbered(letter + "f", count, taken) if taken & set(names) else names


def _distinct(labels: Sequence[Component], taken: set[str]) -> list[str]:
    """Number the pieces of each function."""
    totals = Counter(label.name for label in labels)
    names = {
        name: iter(numbered(name, count, taken) if count > 1 else [name]) for name, count in totals.items()
    }
    return [next(names[label.name]) for label in labels]


def legend(pie: PieParts, style: Style) -> list[str]:
    """Return what the entries of v and h, the pieces, and the added states stand for."""
    fundamental, inputs, data = source_names(pie)
    lines = []
    for name, label in zip(fundamental + inputs, pie.layout.fundamental + pie.layout.inputs, strict=True):
        meaning = typeset_label(label.name, style)
        stretched = label.piece not in (None, _whole(pie))
        if label.piece and stretched:
            meaning += style.words(" of the stretched piece ") + _interval(label.piece, style)
        lines += [f"{style.symbol(name)} = {meaning}"] * (name != label.name or stretched)
    values = (*pie.layout.meanings().items(), *zip(data, pie.h, strict=True))
    return lines + [f"{style.symbol(name)} = {_formula(value, style)}" for name, value in values]


def typeset_label(name: str, style: Style) -> str:
    """Typeset a label such as ``u_xx + u(0)``."""
    if style is TEXT:
        return name
    name = re.sub(r"\*\*(\d+)", r"^{\1}", name).replace("*", r"\,")
    return re.sub(r"[^\W\d]\w*", lambda match: style.symbol(match[0]), name)


def operator_rows(
    operator: Opvar, names: Sequence[str], style: Style, *, time: bool, owner: str = ""
) -> list[str]:
    """Return each component of an operator's result, as a formula in the named components of its source."""
    blocks = Blocks(*(getattr(operator, name) for name in NAMES))
    return integrals.rows(blocks, names, style, time=time, owner=owner)


def _sums(pie: PieParts, side: AffineMap, owner: str, style: Style) -> list[str]:
    operators = (side.state, side.inputs, side.data)
    columns = [
        operator_rows(operator, names, style, time=not pie.steady, owner=owner + suffix)
        for operator, names, suffix in zip(operators, source_names(pie), ("", "w", "h"), strict=True)
    ]
    for factor, part in side.varying:
        sums = _sums(pie, part, owner, style)
        columns.append(
            [row if row == "0" else integrals.term(factor, _grouped(row, style), style) for row in sums]
        )
    if side.known:
        columns.append([_formula(value, style) for value in side.known])
    return [style.sum([summand for summand in row if summand != "0"]) for row in zip(*columns, strict=True)]
