"""Sort the parameters, and work out the values of the constant ones and of the domain's ends."""

import graphlib
from collections.abc import Mapping

import attrs
import numpy as np
import sympy

from opvar.expressions import x
from opvar.expressions.builder import Builder
from opvar.expressions.functions import FUNCTION_NAMES
from opvar.expressions.limits import MAX_NESTING
from opvar.expressions.numeric import constant_value
from opvar.expressions.syntax import Node
from opvar.expressions.trees import nodes
from pde.binding import Binding, lies_outside
from pde.equation import naming
from pde.errors import EquationError
from pde.language.declarations import body_of
from pde.language.names import Vocabulary
from pde.model import Interval

_FIXED = FUNCTION_NAMES | {"pi"}


def constant_values(vocabulary: Vocabulary) -> dict[str, sympy.Expr]:
    """Return the parameters that depend on no variable or state. One without a value is its own symbol."""
    parameters = vocabulary.declarations.parameters
    trees = {name: body_of(value) for name, value in parameters.items()}
    needs = {
        name: _names_in(tree, vocabulary) if isinstance(tree, Node) else set() for name, tree in trees.items()
    }
    values: dict[str, sympy.Expr] = {}
    depths: dict[str, int] = {}
    for name in _in_order({name: used & parameters.keys() for name, used in needs.items()}):
        definition = parameters[name]
        depths[name] = 1 + max((depths.get(used, 0) for used in needs[name]), default=0)
        if depths[name] > MAX_NESTING // 4:
            raise EquationError(f"{name} rests on a chain of parameters past the limit of {MAX_NESTING // 4}")
        if definition is None:
            values[name] = sympy.Symbol(name)
        elif isinstance(definition, Node) and needs[name] <= values.keys() | _FIXED - parameters.keys():
            with naming(f"the parameter {name}"):
                values[name] = _constant(definition, values)
    return values


def binding_of(vocabulary: Vocabulary) -> Binding:
    """Return the values of the constants, and the ends of the domain and of the states' own intervals."""
    declarations, values = vocabulary.declarations, constant_values(vocabulary)
    space = {
        symbol: _interval(declarations.ends[name], values, "the domain")
        for name, symbol in declarations.space.items()
    }
    binding = Binding({sympy.Symbol(name): value for name, value in values.items()}, space)
    for name, trees in declarations.intervals.items():
        if len(space) != 1:
            raise EquationError(
                "intervals= needs a domain in one space variable", "give the whole of it, as in domain=(0, 3)"
            )
        label = f"the interval of {name}"
        lower, upper = (binding.at_end(end, x) for end in _interval(trees, values, label))
        if lies_outside(lower, space[x]) or lies_outside(upper, space[x]):
            raise EquationError(
                f"{label}, ({lower}, {upper}), is not inside the domain {space[x]}", "widen the domain"
            )
        binding = attrs.evolve(binding, intervals={**binding.intervals, name: (lower, upper)})
    return binding


def _interval(ends: tuple[Node, Node], values: Mapping[str, sympy.Expr], label: str) -> Interval:
    with naming(label):
        lower, upper = (_constant(end, values) for end in ends)
        length = constant_value(upper - lower) if (upper - lower).is_number else 1.0
        if sympy.I in nodes(lower) or np.iscomplexobj(length) or not 0 < length < np.inf:
            raise EquationError(f"({lower}, {upper}) is not an interval", "give real ends, the lower first")
    return lower, upper


def _constant(tree: Node, values: Mapping[str, sympy.Expr]) -> sympy.Expr:
    return tree.value if tree.kind == "constant" else Builder(values).formula(tree)


def _names_in(tree: Node, vocabulary: Vocabulary) -> set[str]:
    return {vocabulary.word(node.value).stem for node in tree.walk() if node.kind in ("name", "call")}


def _in_order(needs: dict[str, set[str]]) -> list[str]:
    if not any(needs.values()):
        return list(needs)
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise EquationError(
            f"the parameters {' -> '.join(error.args[1])} define each other",
            "give one a value, or None to keep it symbolic",
        ) from None
