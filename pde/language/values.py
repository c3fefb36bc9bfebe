"""The value of a parameter, an output or a history, as a syntax tree."""

import re
from typing import Any

import numpy as np
import sympy

from opvar.expressions.formulas import formula_tree
from opvar.expressions.scope import Scope
from opvar.expressions.syntax import Node
from pde.equation import naming
from pde.errors import EquationError
from pde.language.arrays import ZERO
from pde.language.from_sympy import exact_number, tree_of

MAX_SIZE = 1000
PLAIN = Scope(frozenset("xt"), ("x",))
# A line end and then u, where Python may have made them of the LaTeX for nu.
_BEFORE_FACTOR = re.compile(r"\nu(?= *[*/^]| +[^\W\d])")
_IN_MID_FORMULA = re.compile(r"[-+*/=(]( ?)\nu(?![\w'])")


def read_formula(value: Any, label: str, scope: Scope = PLAIN) -> Node:
    """Read a number, a string, a SymPy expression, or a vector or matrix of those and of callables."""
    with naming(f"{label} = {value}" if isinstance(value, str) else label):
        return _array(value, scope) if is_array(value) else _entry(value, scope)


def is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    is_sequence = isinstance(value, list | tuple | sympy.MatrixBase) and not isinstance(value, Node)
    return is_sequence or hasattr(value, "toarray")


def _entry(value: Any, scope: Scope) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, str):
        require_raw_string(value, scope, nu_is_used=True)
        return formula_tree(value, scope)
    return tree_of(value) if isinstance(value, sympy.Basic) else Node("constant", exact_number(value))


def _array(value: Any, scope: Scope, depth: int = 0) -> Node:
    if max(getattr(value, "shape", None) or [len(value)]) > MAX_SIZE:
        raise EquationError(f"an array is past the limit of {MAX_SIZE} rows or columns")
    value = value.toarray() if hasattr(value, "toarray") else value
    items = value.tolist() if hasattr(value, "tolist") else value
    if not items or depth > 1:
        raise EquationError("an array is a vector or a matrix with at least one entry")

    def tree(item: Any) -> Node:
        if type(item) in (int, float) and not item:
            return ZERO
        if is_array(item):
            return _array(item, scope, depth + 1)
        return (
            Node("callable", item)
            if callable(item) and not isinstance(item, sympy.Basic)
            else _entry(item, scope)
        )

    return Node("list", "[", tuple(map(tree, items)))


def require_raw_string(text: str, scope: Scope, nu_is_used: bool) -> None:
    r"""Refuse a line end before the name u that may well have been typed as \nu."""
    if "nu" not in scope.declared or "\nu" not in text:
        return
    one_line = "\n" not in text.replace("\nu", "")
    within = _IN_MID_FORMULA.search(text)
    if (within and (within[1] or not nu_is_used or (one_line and ";" in text))) or (
        _BEFORE_FACTOR.search(text)
        and not within
        and (not nu_is_used or (one_line and text.startswith("\nu")))
    ):
        raise EquationError(
            r"a line ends just before the name u, which is what Python makes of \nu in a plain string",
            r'write a raw string, r"...\nu...", or nu without a backslash; '
            "if a line does end there, indent the next",
        )
