"""Check what is declared beside the equations: the domain, parameters, inputs, outputs and histories."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import sympy

from opvar.expressions import x
from opvar.expressions.scope import Scope
from opvar.expressions.syntax import Node
from opvar.expressions.tokens import normalize
from opvar.support.arguments import is_whole
from pde.equation import naming
from pde.errors import EquationError
from pde.language.from_sympy import tree_of
from pde.language.values import MAX_SIZE, PLAIN, is_array, read_formula

MAX_DIMENSIONS = 32


@attrs.frozen
class Lambda:
    """A formula with arguments of its own, as a ``sympy.Lambda`` is."""

    arguments: tuple[str, ...]
    body: Node


Definition = Node | Lambda | Callable[..., Any] | None


def body_of(definition: Definition) -> Node | Callable[..., Any] | None:
    """Return the tree of a `Lambda`, and any other definition as it is."""
    return definition.body if isinstance(definition, Lambda) else definition


@attrs.frozen
class Declarations:
    """The arguments of a System as trees, under normalized names."""

    ends: Mapping[str, tuple[Node, Node]]
    parameters: Mapping[str, Definition]
    inputs: tuple[str, ...]
    outputs: Mapping[str, Node]
    history: Mapping[str, Definition]
    intervals: Mapping[str, tuple[Node, Node]]
    sizes: Mapping[str, int] = attrs.field(factory=dict)

    @property
    def space(self) -> dict[str, sympy.Symbol]:
        """The symbol of each space variable. A single one is x, whatever the user calls it."""
        return {name: x if len(self.ends) == 1 else sympy.Symbol(name) for name in self.ends}


def declare(
    domain: Any = None,
    parameters: Any = None,
    inputs: Any = None,
    outputs: Any = None,
    history: Any = None,
    intervals: Any = None,
    sizes: Any = None,
    *,
    scope: Scope = PLAIN,
) -> Declarations:
    """Read the keyword arguments of a System."""
    declarations = Declarations(
        {name: _read_ends(ends, f"the domain of {name}", scope) for name, ends in _axes(domain).items()},
        read_parameters(parameters, "parameters", scope),
        _input_names(inputs),
        {name: read_formula(value, name, scope) for name, value in _by_name(outputs, "outputs").items()},
        read_parameters(history, "history", scope),
        {
            name: _read_ends(ends, f"the interval of {name}", scope)
            for name, ends in _by_name(intervals, "intervals").items()
        },
        {name: _size(size, name) for name, size in _by_name(sizes, "sizes").items()},
    )
    check_roles(declarations)
    return declarations


def declared_scope(
    domain: Any = None, parameters: Any = None, inputs: Any = None, sizes: Any = None
) -> Scope:
    """Return what the keyword arguments of a System tell about names, before any formula is read."""
    space, values = tuple(_axes(domain)), _by_name(parameters, "parameters")
    arrays = {name for name, value in values.items() if _is_array(value)}
    return Scope(
        variables=frozenset({*space, "t"}),
        space=space,
        declared=frozenset({*values, *_input_names(inputs)}),
        constants=frozenset(arrays | {name for name, value in values.items() if _is_constant(value)}),
        arrays=bool(arrays or sizes),
    )


def _is_array(value: Any) -> bool:
    return value.kind == "list" if isinstance(value, Node) else is_array(value)


def _is_constant(value: Any) -> bool:
    if isinstance(value, Node):
        return value.kind == "constant"
    return value is None or isinstance(value, numbers.Number) or getattr(value, "is_number", False) is True


def _input_names(inputs: Any) -> tuple[str, ...]:
    if isinstance(inputs, Mapping) or not isinstance(inputs, Iterable | None):
        raise EquationError('inputs is a list of names, as in inputs=["w"]', "their values go to solve()")
    return tuple(_name(name, "inputs") for name in ([inputs] if isinstance(inputs, str) else inputs or ()))


def _size(size: Any, name: str) -> int:
    if not is_whole(size, 1, MAX_SIZE):
        raise EquationError(
            f"the size of {name} is a whole number from 1 to the limit of {MAX_SIZE}, not {size!r}"
        )
    return int(size)


def check_roles(declarations: Declarations) -> None:
    """Refuse a name that is declared as two things."""
    roles = {"t": "time", "x": "space", "s": "the variable of integration", "pi": "the constant pi"}
    if len(declarations.ends) > 1 and "x" not in declarations.ends:
        del roles["x"]
    for role, names in (
        ("a space variable", declarations.ends.keys() - {"x", "s"}),
        ("a parameter", declarations.parameters),
        ("an input", declarations.inputs),
        ("an output", declarations.outputs),
    ):
        for name in names:
            if name in roles:
                raise EquationError(
                    f"{name} cannot be {role}: it already stands for {roles[name]}", "rename it"
                )
            roles[name] = role


def read_definitions(values: Any, argument: str, scope: Scope = PLAIN) -> dict[str, Definition]:
    """Read a mapping whose values are formulas, arrays, callables or None."""
    return {name: _definition(value, name, scope) for name, value in _by_name(values, argument).items()}


def read_parameters(values: Any, argument: str, scope: Scope = PLAIN) -> dict[str, Definition]:
    return {
        name: Lambda(tuple(normalize(str(v)) for v in value.variables), tree_of(value.expr))
        if isinstance(value, sympy.Lambda)
        else value
        for name, value in read_definitions(values, argument, scope).items()
    }


def _definition(value: Any, name: str, scope: Scope) -> Definition:
    if (
        value is None
        or isinstance(value, Lambda | sympy.Lambda)
        or (callable(value) and not isinstance(value, sympy.Basic))
    ):
        return value
    return read_formula(value, name, scope)


def _name(key: Any, argument: str) -> str:
    typed = getattr(key, "name", key)
    with naming(f"{key} in {argument}"):
        name = normalize(typed) if isinstance(typed, str) else ""
    if not name.isidentifier():
        raise EquationError(f"{key!r} in {argument} is not a name", "use letters, digits and _")
    return name


def _by_name(values: Any, argument: str) -> dict[str, Any]:
    if not isinstance(values, Mapping | None):
        raise EquationError(
            f'{argument} is a dict, as in {argument}={{"name": ...}}, not {type(values).__name__}'
        )
    named = {_name(key, argument): value for key, value in (values or {}).items()}
    if len(named) < len(values or {}):
        raise EquationError(f"{argument} has one name twice, in two spellings", "keep one")
    return named


def _is_infinite(end: Any) -> bool:
    if isinstance(end, str):
        return end.strip("+- ") in ("inf", "oo", "∞")
    return isinstance(end, float | sympy.Number) and abs(end) == math.inf


def _axes(domain: Any) -> dict[str, Any]:
    if domain is None:
        return {}
    intervals = _by_name(domain, "domain") if isinstance(domain, Mapping) else {"x": domain}
    if len(intervals) > MAX_DIMENSIONS:
        raise EquationError(f"the domain has more variables than the limit of {MAX_DIMENSIONS}")
    return intervals


def _read_ends(interval: Any, label: str, scope: Scope) -> tuple[Node, Node]:
    try:
        lower, upper = [] if isinstance(interval, str | set) else interval
    except (TypeError, ValueError):
        raise EquationError(f"{label} is a pair such as (0, 1), not {interval!r}") from None
    if any(map(_is_infinite, (lower, upper))):
        raise EquationError(
            f"{label} must be finite", "end it where the solution has settled, and give a condition there"
        )
    return read_formula(lower, label, scope), read_formula(upper, label, scope)
