"""A system as it was typed, and its form as plain JSON data."""

from collections.abc import Mapping
from typing import Any

import attrs
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.syntax import Node
from opvar.expressions.text import tree_text
from pde.errors import EquationError, UnsupportedError
from pde.language.declarations import Declarations, Definition, Lambda
from pde.language.from_sympy import exact_number
from pde.language.statements import Statement
from pde.language.values import read_formula

# Other programs read JSON numbers as doubles, which hold the whole numbers up to this one.
_LARGEST_PLAIN = 2**53


@attrs.frozen
class Source:
    """The equations and the declarations, as syntax trees."""

    statements: tuple[Statement, ...]
    declarations: Declarations


def source_data(source: Source) -> dict[str, Any]:
    """Return the arguments of System as JSON data. Equations are text, and every number keeps its value."""
    declared = source.declarations
    data = {
        "equations": [f"{_text(lhs, text)} = {_text(rhs, text)}" for text, lhs, rhs, *_ in source.statements],
        "domain": _ends_data(declared.ends),
        "intervals": _ends_data(declared.intervals),
        "parameters": _definitions_data(declared.parameters, "the parameter"),
        "sizes": dict(declared.sizes),
        "inputs": list(declared.inputs),
        "outputs": _definitions_data(declared.outputs, "the output"),
        "history": _definitions_data(declared.history, "the history of"),
    }
    if len(declared.ends) > 1 or len(declared.outputs) > 1:  # A JSON tool may sort the keys of an object.
        data["order"] = [*declared.ends, *declared.outputs]
    return {key: value for key, value in data.items() if value}


def arguments_from_data(data: Any) -> dict[str, Any]:
    """Return the arguments of System that `source_data` wrote. Other keys are ignored."""
    if not isinstance(data, dict) or not isinstance(data.get("equations"), list):
        raise EquationError('a system is an object with a list of "equations"')
    plain = {key: data.get(key) for key in ("equations", "domain", "inputs", "outputs", "intervals", "sizes")}
    if isinstance(order := data.get("order"), list):
        for key in ("domain", "outputs"):
            if isinstance(values := plain[key], dict):
                plain[key] = {
                    name: values[name] for name in order if isinstance(name, str) and name in values
                } | values
    return plain | {key: _with_lambdas(data.get(key)) for key in ("parameters", "history")}


def _text(tree: Node, label: str) -> str:
    try:
        return tree_text(tree)
    except ExpressionError as error:
        raise UnsupportedError(
            f"{label} cannot be saved: {error.cause}", "write it with the usual functions"
        ) from None


def _ends_data(ends: Mapping[str, tuple[Node, Node]]) -> dict[str, Any]:
    return {name: [_value_data(end, f"an end of {name}") for end in pair] for name, pair in ends.items()}


def _definitions_data(definitions: Mapping[str, Definition], role: str) -> dict[str, Any]:
    return {name: _value_data(value, f"{role} {name}") for name, value in definitions.items()}


def _value_data(value: Definition, label: str) -> Any:
    if value is None:
        return None
    if isinstance(value, Lambda):
        return {"arguments": list(value.arguments), "formula": _text(value.body, label)}
    if not isinstance(value, Node) or value.kind == "callable":
        raise UnsupportedError(f"{label} is a callable, which cannot be saved", "give it as a formula")
    if value[:2] == ("list", "["):
        return [_value_data(entry, label) for entry in value.operands]
    number = value.value
    if value.kind == "constant" and isinstance(number, sympy.Number) and abs(number) <= _LARGEST_PLAIN:
        if number.is_Integer:
            return int(number)
        if exact_number(float(number)) == number:
            return float(number)
    return _text(value, label)


def _with_lambdas(definitions: Any) -> Any:
    if not isinstance(definitions, dict):
        return definitions
    return {
        name: _lambda(value, name) if isinstance(value, dict) else value
        for name, value in definitions.items()
    }


def _lambda(data: dict[str, Any], name: str) -> Lambda:
    arguments = data.get("arguments")
    if not isinstance(arguments, list) or not all(isinstance(argument, str) for argument in arguments):
        raise EquationError(f'{name} needs a list of names as its "arguments"')
    return Lambda(tuple(arguments), read_formula(data.get("formula"), name))
