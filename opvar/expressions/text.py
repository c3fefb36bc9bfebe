"""Write a SymPy expression as text that the parser reads back."""

import sympy
from sympy.printing.precedence import precedence
from sympy.printing.str import StrPrinter


class _Printer(StrPrinter):
    def _print_ImaginaryUnit(self, expr: sympy.Expr) -> str:
        return "1j"

    def _print_Exp1(self, expr: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Float(self, expr: sympy.Float) -> str:
        return repr(float(expr))

    def _print_Piecewise(self, expr: sympy.Piecewise) -> str:
        text = "nan"
        for value, condition in reversed(expr.args):
            shown = self._print(value)
            text = shown if condition == sympy.true else f"where({self._print(condition)}, {shown}, {text})"
        return text

    def _print_Relational(self, expr: sympy.Rel) -> str:
        left, right = (self.parenthesize(side, precedence(expr)) for side in expr.args)
        return f"{left} {expr.rel_op} {right}"

    def _print_Integral(self, expr: sympy.Integral) -> str:
        text = self._print(expr.function)
        for limits in expr.limits:
            text = f"integral({text}, {self.stringify(limits, ', ')})"
        return text


def to_text(expr: sympy.Basic) -> str:
    """Return `expr` in the notation of `parse_expression`.

    >>> to_text(sympy.I * sympy.E)
    'exp(1)*1j'
    """
    return _Printer().doprint(expr)
