"""A PIE on a box as text for a terminal, and as LaTeX."""

from collections.abc import Sequence
from typing import Any

from opvar.display.integrals import term
from opvar.display.styles import LATEX, Style
from opvar.tensors.operators import row_formulas
from pde.pie_display import numbered, typeset_label
from pde.pie_parts import AffineMap, Component, PieParts


def written(pie: PieParts, style: Style) -> str:
    """Return the rows of the PIE, then the states and the outputs, then what the entries of v and w are."""
    layout = pie.layout
    taken = {label.name for label in (*layout.fundamental, *layout.states, *layout.inputs, *layout.outputs)}
    taken |= {name.partition("_")[0] for name in taken}
    names = _short(layout.fundamental, "v", taken), _short(layout.inputs, "w", taken)

    def sums(side: AffineMap) -> list[str]:
        operators: tuple[Any, Any] = side.state, side.inputs
        columns = [
            row_formulas(operator, own, style, time=not pie.steady)
            for operator, own in zip(operators, names, strict=True)
        ]
        columns += [
            [row if row == "0" else term(factor, style.group(row), style) for row in sums(part)]
            for factor, part in side.varying
        ]
        columns += [list(map(style.formula, side.known))] * bool(side.known)
        return [style.sum([each for each in row if each != "0"]) for row in zip(*columns, strict=True)]

    rate = r"\frac{d}{dt} " if style is LATEX else "d/dt "
    lines = [
        f"{'0' if left == '0' else rate + style.group(left)} = {right}"
        for left, right in zip(sums(pie.left), sums(pie.right), strict=True)
    ]
    for labels, side in ((layout.states, pie.primary), (layout.outputs, pie.output)):
        for label, value in zip(labels, sums(side), strict=True):
            arguments = ", ".join(map(style.symbol, [*label.axes, *["t"] * (not pie.steady)]))
            shown = style.symbol(label.name) + f"({arguments})" * bool(arguments)
            lines += [f"{shown} = {value}"] * (shown != value)
    meanings = [
        f"{style.symbol(name)} = {typeset_label(label.name, style)}"
        for name, label in zip([*names[0], *names[1]], [*layout.fundamental, *layout.inputs], strict=True)
        if name != label.name
    ]
    domain: Any = pie.left.state.domain
    ranges = (
        f"{style.symbol(axis)}{style.words(' in ')}[{', '.join(map(style.formula, ends))}]"
        for axis, ends in domain.items()
    )
    legend = [style.words("where ") + ", ".join(meanings)] * bool(meanings)
    return style.lines(style.words("PIE for ") + ", ".join(ranges), lines + legend)


def _short(labels: Sequence[Component], letter: str, taken: set[str]) -> list[str]:
    """Keep the names of the variables that stand for themselves, and number the others."""
    others = [label for label in labels if label.order or not label.name.isidentifier()]
    fresh = iter(numbered(letter, len(others), taken))
    return [next(fresh) if label in others else label.name for label in labels]
