"""A system as text for a terminal, and as LaTeX."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE, precedence

from opvar.display.printers import integral_latex
from opvar.display.styles import LATEX, TEXT, Style
from opvar.expressions import t, x
from opvar.expressions.syntax import Node
from opvar.expressions.text import TextPrinter, decimal_text, tree_text
from opvar.numerics.exact import short_decimal
from pde.equation import Equation
from pde.language.declarations import Lambda, body_of
from pde.language.names import Vocabulary, vocabulary_of
from pde.language.source import Source
from pde.model import Model, Variables
from pde.terms import Partial, Unknown, unknowns
from pde.typeset import TreeLatex, latex_name, latex_number

_DIGITS = 6  # of a number that is no short decimal or fraction
_LONGEST_DECIMAL, _LARGEST_DENOMINATOR = 14, 10**5
_LARGEST_SHOWN = 8  # rows or columns of a matrix


class Line(NamedTuple):
    """An equation, or with no `right` a remark; and what follows it, such as its range."""

    left: str
    right: str = ""
    note: str = ""


class _AsOnPaper:
    """Writes short decimals as such, coefficients before unknowns, and terms in the order that was typed."""

    style: Style
    _print: Callable[..., str]

    def __init__(self, typed: str = "") -> None:
        super().__init__()
        words = re.findall(r"\w+(?:\[\d+\]\w*)?", typed)
        self.places = {word: place for place, word in reversed(list(enumerate(words)))}

    def number(self, text: str) -> str:
        return text

    def quotient(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        raise NotImplementedError

    def factor(self, expr: Expr) -> str:
        text = self._print(expr)
        return self.style.group(text) if precedence(expr) < PRECEDENCE["Mul"] else text

    def _print_Float(self, number: sympy.Float) -> str:
        return self.number(f"{float(number):.{_DIGITS}g}")

    def _print_Rational(self, number: sympy.Rational) -> str:
        if decimal := _decimal(number):
            return self.number(decimal)
        return "-" * (number.p < 0) + self.quotient([sympy.Integer(abs(number.p))], [sympy.Integer(number.q)])

    def _print_Add(self, expr: sympy.Add, order: Any = None) -> str:
        terms = sorted(expr.args, key=self._place)
        if len(terms) == 2 and t in terms and terms[0].is_number:
            terms.reverse()
        elif not expr.has(Unknown) or (len(terms) == 2 and terms[1].is_number):
            terms.insert(0, terms.pop(next((k for k, term in enumerate(terms) if not _is_negative(term)), 0)))
        return self.style.sum([self._print(term) for term in terms])

    def _place(self, term: Expr) -> tuple:
        """Terms with unknowns come first, and the others from the simplest on."""
        if not (found := list(unknowns(term))):
            rank = 1 if not term.is_number else 2 * _is_negative(term)
            return 1, rank, term.as_coeff_Mul()[1].count_ops(), not term.has(x, t), str(term)
        typed = min(self.places.get(str(each).partition("(")[0], len(self.places) ** 2) for each in found)
        return 0, typed, -max(sum(each.orders) for each in found), len(str(found)), str(found)

    def _print_Mul(self, expr: sympy.Mul) -> str:
        number, rest = expr.as_coeff_Mul()
        factors = sorted(sympy.Mul.make_args(rest), key=_factor_place)
        below = [1 / each for each in factors if each.is_Pow and _is_negative(each.exp)]
        above = [each for each in factors if not (each.is_Pow and _is_negative(each.exp))]
        size = abs(number)
        is_angle = size.is_Rational and size.q <= 12 and sympy.pi in factors
        if size.is_Rational and size.q > 1 and (is_angle or not _decimal(size)):
            size, below = sympy.Integer(size.p), [sympy.Integer(size.q), *below]
        above = above if size == 1 and above else [size, *above]
        return "-" * _is_negative(number) + self.quotient(above, below)


def _decimal(number: sympy.Rational) -> str | None:
    text = decimal_text(number)
    if number.q == 1 or (text and len(text) <= _LONGEST_DECIMAL):
        return text or str(number.p)
    return f"{sympy.Float(number, _DIGITS):.{_DIGITS}g}" if number.q > _LARGEST_DENOMINATOR else None


def _is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _factor_place(factor: Expr) -> tuple:
    order = sum(1 + sum(each.orders) for each in unknowns(factor))
    is_call = not (factor.is_Atom or factor.is_Pow or factor.is_Add)
    return order, not factor.is_number, factor.has(x, t), is_call, not factor.is_Atom, str(factor)


class _Text(_AsOnPaper, TextPrinter):
    style = TEXT

    def quotient(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        top, bottom = ("*".join(map(self.factor, factors)) for factors in (above, below))
        return f"{top}/({bottom})" if len(below) > 1 else f"{top}/{bottom}" if below else top

    def _print_Function(self, expr: Any) -> str:
        arguments = expr.pargs if isinstance(expr, sympy.Heaviside) else expr.args
        name = expr.func.__name__
        return f"{name.lower() if name in ('Abs', 'Heaviside') else name}({self.stringify(arguments, ', ')})"

    _print_Heaviside = _print_Function

    def doprint(self, expr: Any) -> str:
        return super().doprint(expr).replace("**", "^")


class _Latex(_AsOnPaper, LatexPrinter):
    style = LATEX

    def number(self, text: str) -> str:
        return latex_number(text)

    def quotient(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        def product(factors: Sequence[Expr]) -> str:
            return self._print(factors[0]) if len(factors) == 1 else r"\, ".join(map(self.factor, factors))

        if not below:
            return r"\, ".join(map(self.factor, above))
        known = [each for each in above if not each.has(Unknown)] or [sympy.S.One]
        fraction = rf"\frac{{{product(known)}}}{{{product(below)}}}"
        return r"\, ".join([fraction, *(self.factor(each) for each in above if each.has(Unknown))])

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        return latex_name(expr.name)

    def _print_Heaviside(self, expr: sympy.Heaviside, exp: str | None = None) -> str:
        return rf"H\left({self._print(expr.args[0])}\right)" + f"^{{{exp}}}" * bool(exp)

    def _print_Integral(self, expr: sympy.Integral) -> str:
        text = self.factor(expr.function)
        for limits in expr.limits:
            text = integral_latex(text, *map(self._print, limits))
        return text

    def _print(self, expr: Any, **options: Any) -> str:
        step = expr.expr if isinstance(expr, Partial) else None
        if isinstance(step, sympy.Heaviside) and step.args[0].diff(expr.variable) == 1:
            return rf"\delta\left({self._print(step.args[0])}\right)"
        return LatexPrinter._print(self, expr, **options)


def formula(expr: Expr, style: Style, typed: str = "") -> str:
    """Write a formula as on paper, with its terms in the order of the text that was `typed`."""
    return (_Latex if style is LATEX else _Text)(typed).doprint(expr)


def interval(ends: Sequence[Expr], style: Style) -> str:
    return f"[{', '.join(formula(end, style) for end in ends)}]"


def equation_lines(equations: Sequence[Equation], style: Style) -> list[str]:
    """Return each equation as one line."""
    return ["{} = {}".format(*_sides(equation, style)) for equation in equations]


def _sides(equation: Equation, style: Style) -> Line:
    sides = equation.lhs, equation.rhs
    if all(_is_negative(term) or term == 0 for side in sides for term in sympy.Add.make_args(side)):
        sides = -sides[0], -sides[1]
    left, _, right = equation.text.partition("=")
    return Line(formula(sides[0], style, left + right), formula(sides[1], style, right + " " + left))


def written(source: Source, model: Model, style: Style) -> str:
    """Return the system with the values of its parameters in it, or as it was typed if it has vectors."""
    ranges = ", ".join(
        f"{_name(v.name, style)}{_member(style)}{interval(e, style)}" for v, e in model.space.items()
    )
    lines = list(_as_typed(source, model, style) if model.vectors else _with_values(model, style))
    if style is not LATEX:
        texts = (left + f" = {right}" * bool(right) + note for left, right, note in lines)
        return style.lines("System" + f" for {ranges}" * bool(ranges), list(texts))
    if ranges:
        lines[0] = lines[0]._replace(note=rf", \quad {ranges}")
    rows = (f"{left} &= {right}{note}" if right else f"& {left}" for left, right, note in lines)
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def _name(name: str, style: Style) -> str:
    return latex_name(name) if style is LATEX else name


def _member(style: Style) -> str:
    return r" \in " if style is LATEX else " in "


def _signal(name: str, variables: Variables, style: Style) -> str:
    return f"{_name(name, style)}({', '.join(_name(variable.name, style) for variable in variables)})"


def _past(left: str, right: str, style: Style) -> Line:
    return Line(left, right, r", \quad t < 0" if style is LATEX else " for t < 0")


def _output(name: str, right: str, style: Style) -> Line:
    if right.startswith(_name(name, style)) and re.fullmatch(
        r"(\([\w, ]+\))?", right[len(_name(name, style)) :]
    ):
        return Line(style.words("output: ") + right)  # a state that is an output too
    if style is LATEX:
        return Line(latex_name(name), right, r" \quad \text{(output)}")
    return Line(f"output: {name}", right)


def _remarks(model: Model, style: Style) -> Iterator[Line]:
    whole = {component: name for name, components in model.vectors.items() for component in components}
    for name, ends in {whole.get(name, name): ends for name, ends in model.intervals.items()}.items():
        yield Line(f"{_name(name, style)}{style.words(' on ')}{interval(ends, style)}")
    inputs = {whole.get(name, name): variables for name, variables in model.inputs.items()}
    if inputs:
        signals = (_signal(name, variables, style) for name, variables in inputs.items())
        yield Line(style.words("inputs: ") + ", ".join(signals))


def _with_values(model: Model, style: Style) -> Iterator[Line]:
    yield from (_sides(equation, style) for equation in model.interior + model.pointwise)
    for (name, order), value in model.initial.items():
        *space, _ = variables = model.states[name]
        start = Unknown.of(name, variables, [*space, 0], [*[0] * len(space), order])
        yield Line(formula(start, style), formula(value, style))
    for name, past in model.history.items():
        yield _past(_signal(name, {**model.states, **model.inputs}[name], style), formula(past, style), style)
    yield from _remarks(model, style)
    yield from (_output(name, formula(value, style), style) for name, value in model.outputs.items())


def _as_typed(source: Source, model: Model, style: Style) -> Iterator[Line]:
    declared = source.declarations
    vocabulary = vocabulary_of(source.statements, declared)
    signatures = {**model.states, **model.inputs}
    yield from (Line(*(_tree(side, vocabulary, style) for side in sides)) for _, *sides in source.statements)
    for name, past in declared.history.items():
        signal = _signal(name, signatures[model.components(name)[0]], style)
        yield _past(signal, _tree(past, vocabulary, style), style)
    yield from _remarks(model, style)
    yield from (
        _output(name, _tree(tree, vocabulary, style), style) for name, tree in declared.outputs.items()
    )
    for name, value in declared.parameters.items():
        if value is not None:
            label = f"{name}({', '.join(value.arguments)})" if isinstance(value, Lambda) else name
            yield Line(
                _name(label, style) if label == name else style.words(label), _tree(value, vocabulary, style)
            )


def _tree(definition: Any, vocabulary: Vocabulary, style: Style) -> str:
    tree = body_of(definition)
    if not isinstance(tree, Node):
        return style.words("a callable")
    if tree.kind == "list":
        shape = [len(tree.operands), *[len(row.operands) for row in tree.operands[:1] if row.kind == "list"]]
        if max(shape) > _LARGEST_SHOWN:
            return style.words(
                f"a {shape[0]} by {shape[1]} matrix" if shape[1:] else f"a vector of size {shape[0]}"
            )
    shown = _rounded(tree)
    return TreeLatex(vocabulary.word).text(shown) if style is LATEX else tree_text(shown)


def _rounded(tree: Node) -> Node:
    if tree.kind == "callable":
        return Node("name", "callable")
    if tree.kind == "constant" and tree.value is not None and tree.value.has(sympy.Float):
        short = {f: short_decimal(f, _DIGITS) for f in tree.value.atoms(sympy.Float)}
        return tree._replace(value=tree.value.xreplace(short))
    return tree._replace(operands=tuple(map(_rounded, tree.operands)))
