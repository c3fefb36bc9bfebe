"""Systems made of other systems."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs

from opvar.expressions import t
from opvar.expressions.syntax import Node
from opvar.expressions.text import tree_text
from pde.errors import EquationError
from pde.language.declarations import Declarations, check_roles, declare
from pde.language.names import vocabulary_of, with_arguments
from pde.language.source import Source
from pde.language.statements import Statement, read_formula, read_statements
from pde.model import Variables
from pde.system import System
from pde.terms import unknowns


def extended(
    system: System,
    equations: Sequence[str] = (),
    *,
    solved: Iterable[str] = (),
    measured: Iterable[str] = (),
    dropped: Iterable[str] = (),
    **declared: Any,
) -> System:
    """Return the system with further equations, and the keyword arguments of System that they need.

    The `solved` inputs become states, which the equations define. Each `measured` output becomes a state
    too, so that the equations can use it. The `dropped` outputs go.
    """
    more = declare(**declared)
    old = _opened(system, set(solved), set(measured))
    kept = {name: tree for name, tree in old.declarations.outputs.items() if name not in set(dropped)}
    old = attrs.evolve(old, declarations=attrs.evolve(old.declarations, outputs=kept))
    return System._of(_joined([old, Source(read_statements(equations) if equations else (), more)]))


def _opened(system: System, solved: set[str], measured: set[str]) -> Source:
    """Return the source with these inputs and outputs as states."""
    source, model = system._source, system.model
    declared = source.declarations
    vocabulary = vocabulary_of(source.statements, declared)
    in_time = {name for name, variables in {**model.states, **model.inputs}.items() if variables == (t,)}

    def explicit(tree: Any) -> Any:
        """A bare name would be read as a function of x once it is a state of a system with a domain."""
        return with_arguments(tree, in_time, vocabulary) if isinstance(tree, Node) else tree

    statements = [s._replace(lhs=explicit(s.lhs), rhs=explicit(s.rhs)) for s in source.statements]
    outputs = {name: explicit(tree) for name, tree in declared.outputs.items()}
    names = {symbol: name for name, symbol in vocabulary.variables.items()}
    for name in sorted(measured - model.states.keys()):
        signal = Node("call", name, tuple(Node("name", names[v]) for v in _output_variables(system, name)))
        statements.append(
            Statement(f"{tree_text(signal)} = {tree_text(outputs[name])}", signal, outputs[name])
        )
        outputs[name] = signal
    at_rest = {name: read_formula(0, name) for name in _delayed(system) if name in solved}
    declarations = attrs.evolve(
        declared,
        parameters={name: explicit(value) for name, value in declared.parameters.items()},
        inputs=tuple(name for name in declared.inputs if name not in solved),
        outputs=outputs,
        history={**at_rest, **declared.history},
    )
    return Source(tuple(statements), declarations)


def _output_variables(system: System, name: str) -> Variables:
    symbols = system.outputs[name].free_symbols
    variables = (*(axis for axis in system.space if axis in symbols), *([] if system.steady else [t]))
    return variables or tuple(system.space)


def _delayed(system: System) -> Iterator[str]:
    sides = (side for e in system.interior + system.pointwise for side in (e.lhs, e.rhs))
    for expr in (*sides, *system.outputs.values()):
        yield from (unknown.name for unknown in unknowns(expr) if unknown.place(t) not in (None, t))


def _joined(sources: Sequence[Source]) -> Source:
    parts = [source.declarations for source in sources]
    declarations = Declarations(
        ends=next((part.ends for part in parts if part.ends), {}),
        parameters=_union([part.parameters for part in parts], "parameter"),
        inputs=tuple(dict.fromkeys(name for part in parts for name in part.inputs)),
        outputs=_union([part.outputs for part in parts], "output"),
        history=_union([part.history for part in parts], "history"),
        intervals=_union([part.intervals for part in parts], "interval"),
    )
    check_roles(declarations)
    return Source(tuple(statement for source in sources for statement in source.statements), declarations)


def _union(mappings: Sequence[Mapping[str, Any]], role: str) -> dict[str, Any]:
    union: dict[str, Any] = {}
    for name, value in (item for mapping in mappings for item in mapping.items()):
        if union.setdefault(name, value) != value:
            raise EquationError(f"the {role} {name} has two different values", "rename it in one system")
    return union
