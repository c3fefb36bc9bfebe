"""Products and powers that are already in SymPy's normal form, built without its search for a simpler one.

That search, with its questions about signs and multiples of pi, is most of the time that reading takes.
"""

from functools import cmp_to_key

import sympy

_NORMAL_ORDER = cmp_to_key(sympy.Basic.compare)


def product(operands: list[sympy.Expr]) -> sympy.Expr:
    """Return ``sympy.Mul(*operands)``."""
    coefficient, factors, bases = sympy.S.One, [], set()
    for operand in operands:
        for factor in operand.args if operand.is_Mul else (operand,):
            if factor.is_Number:
                coefficient = factor if coefficient is sympy.S.One else coefficient * factor
                continue
            base = sympy.E if isinstance(factor, sympy.exp) else factor.base if factor.is_Pow else factor
            if base in bases or base.is_Number or base.is_Mul or base.is_Pow or base is sympy.I:
                return sympy.Mul(*operands)
            bases.add(base)
            factors.append(factor)
    if not factors or not coefficient:
        return coefficient
    if len(factors) == 1 and factors[0].is_Add:
        return coefficient * factors[0]
    factors.sort(key=_NORMAL_ORDER)
    return sympy.Mul(*([] if coefficient is sympy.S.One else [coefficient]), *factors, evaluate=False)


def whole_power(base: sympy.Expr, exponent: int) -> sympy.Expr:
    """Return ``base**exponent`` for a base other than zero."""
    if base.is_Rational:
        top, bottom = (base.p, base.q) if exponent >= 0 else (base.q, base.p)
        return sympy.Rational(top ** abs(exponent), bottom ** abs(exponent))
    if (base.is_Symbol or base is sympy.pi) and exponent not in (0, 1):
        return sympy.Pow(base, exponent, evaluate=False)
    if base.is_Mul and all(factor.is_Atom and factor is not sympy.I for factor in base.args):
        return product([whole_power(factor, exponent) for factor in base.args])
    return base**exponent
