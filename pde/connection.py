"""Systems made of other systems."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs

from opvar.expressions import t
from opvar.expressions.syntax import Node, integer
from opvar.expressions.text import tree_text
from pde.errors import EquationError
from pde.feedthrough import require_well_posed_loops
from pde.language.clauses import with_clauses
from pde.language.declarations import Declarations, check_roles, declare, declared_scope
from pde.language.names import vocabulary_of, with_arguments
from pde.language.source import Source
from pde.language.statements import Statement, read_sentences, tokenized, with_notation
from pde.language.template import read_source
from pde.model import Variables, vector_of
from pde.system import System
from pde.terms import Unknown, unknowns


def connect(*systems: System, outputs: Iterable[str] | None = None) -> System:
    """Return the systems as one, in which each output or state drives the inputs of its name.

    The other inputs stay inputs. All outputs stay, unless `outputs` lists the outputs and states to keep.

    >>> plant = System("z_t(t) = z(t) + f(t)", inputs=["f"], outputs={"y": "z(t)"})
    >>> connect(plant, System("f(t) = -3*y(t)", inputs=["y"])).inputs
    {}
    """
    if len(systems) == 1 and isinstance(systems[0], list | tuple):
        systems = tuple(systems[0])
    if stranger := next((type(each).__name__ for each in systems if not isinstance(each, System)), None):
        raise EquationError(
            f"connect takes systems, not one {stranger}",
            "make one of a SciPy or python-control model with System.from_state_space",
        )
    if not systems:
        raise EquationError("connect needs at least one system")
    parts = [_Signals.of(system, number) for number, system in enumerate(systems, 1)]
    for first, second in itertools.permutations(parts, 2):
        _require_compatible(first, second)
    driving = {name for part in parts for name in part.given}
    driven = {name for part in parts for name in part.inputs} & driving
    require_well_posed_loops([system.model for system in systems])
    # An input is zero before t = 0. A state that drives it keeps its own past, if it has a derivative.
    dynamic = {name for system in systems for name in _with_rates(system)}
    sources = [
        _opened(part.system, driven & part.inputs.keys(), driven & part.given.keys(), dynamic)
        for part in parts
    ]
    source = _joined(sources)
    if outputs is not None:
        source = _with_outputs(source, [outputs] if isinstance(outputs, str) else list(outputs), parts)
    return System._of(read_source(source))


@attrs.frozen
class _Signals:
    """The size and the variables of each name that a system takes as an input, and of each that it gives."""

    system: System
    label: str
    inputs: Mapping[str, tuple[int, Variables]]
    given: Mapping[str, tuple[int, Variables]]

    @classmethod
    def of(cls, system: System, number: int) -> "_Signals":
        def whole(variables: Mapping[str, Variables]) -> dict[str, tuple[int, Variables]]:
            names = {vector_of(component): own for component, own in variables.items()}
            return {name: (len(system.model.components(name)), own) for name, own in names.items()}

        outputs = {name: _output_variables(system, vector_of(name)) for name in system.outputs}
        return cls(system, f"system {number}", whole(system.inputs), whole(outputs | system.states))

    def role(self, name: str) -> str:
        declared = self.system._source.declarations
        for role, names in (
            ("an input", self.inputs),
            ("an output", declared.outputs),
            ("a state", self.given),
            ("a parameter", declared.parameters),
            ("a space variable", declared.ends),
        ):
            if name in names:
                return f"{role} of {self.label}"
        return f"a function in {self.label}"


def _require_compatible(first: _Signals, second: _Signals) -> None:
    ours, theirs = first.system, second.system
    declared, other = ours._source.declarations, theirs._source.declarations
    if ours.steady and not theirs.steady:
        raise EquationError(f"{first.label} is steady, but {second.label} depends on t", "write both with t")
    if (
        ours.space
        and theirs.space
        and (ours.space != theirs.space or list(declared.ends) != list(other.ends))
    ):
        domains = [
            dict(zip(each._source.declarations.ends, each.space.values(), strict=True))
            for each in (ours, theirs)
        ]
        raise EquationError(
            f"{first.label} has the domain {domains[0]}, but {second.label} has {domains[1]}",
            "give both the whole domain, and put a state on a part of it with intervals=",
        )
    trees = [side for statement in theirs._source.statements for side in statement[1:]]
    called = {
        node.value
        for tree in (*trees, *other.outputs.values())
        for node in tree.walk()
        if node.kind == "call"
    }
    functions = called - second.inputs.keys() - other.parameters.keys()
    clashes = (first.given.keys() | declared.parameters.keys()) & (second.given.keys() | functions)
    clashes |= declared.parameters.keys() & second.inputs.keys()
    clashes |= declared.ends.keys() & (second.given.keys() | second.inputs.keys() | other.parameters.keys())
    for name in sorted(clashes):
        raise EquationError(f"{name} is {first.role(name)} and {second.role(name)}", "rename one of them")
    for name in sorted(second.inputs.keys() & (first.given.keys() | first.inputs.keys())):
        shapes = [{**first.inputs, **first.given}[name], second.inputs[name]]
        if shapes[0] != shapes[1]:
            here, there = (f"{name}({', '.join(map(str, own))}) of size {size}" for size, own in shapes)
            raise EquationError(
                f"{first.role(name)} is {here}, but {second.role(name)} is {there}",
                "give both the same variables, and the same size with sizes=",
            )


def _with_outputs(source: Source, names: list[str], parts: Sequence[_Signals]) -> Source:
    given = {name: own for part in parts for name, (_, own) in part.given.items()}
    if strangers := [name for name in names if name not in given]:
        raise EquationError(
            f"outputs= names {strangers[0]}, which is no output or state", f"those are: {', '.join(given)}"
        )
    declared = source.declarations
    kept = {name: declared.outputs.get(name) or _signal(name, given[name], declared) for name in names}
    return _keeping(source, kept)


def _keeping(source: Source, outputs: Mapping[str, Node]) -> Source:
    """Return the source with these outputs. The sizes of the others go, unless they are states as well."""
    declared = source.declarations
    gone = {name for name, tree in declared.outputs.items() if name not in outputs and tree.value != name}
    sizes = {name: size for name, size in declared.sizes.items() if name not in gone}
    return attrs.evolve(source, declarations=attrs.evolve(declared, outputs=outputs, sizes=sizes))


def names_in(system: System) -> set[str]:
    """Return every name that the system has taken."""
    declared = system._source.declarations
    names = {*system.states, *system.inputs, *system.outputs, *system.vectors}
    return names | {*declared.parameters, *declared.ends}


def space_name(system: System) -> str:
    """Return the name of the space variable as it was typed."""
    return next(iter(system._source.declarations.ends), "x")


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
    too, so that the equations can use it. The `dropped` outputs go. A component stands for its whole vector.
    """
    solved, measured, dropped = ({vector_of(name) for name in names} for names in (solved, measured, dropped))
    old = _opened(system, solved, measured, set())
    old = _keeping(
        old, {name: tree for name, tree in old.declarations.outputs.items() if name not in dropped}
    )
    more = declared_scope(*map(declared.get, ("domain", "parameters", "inputs", "sizes")))
    ours = system.scope
    scope = attrs.evolve(
        ours if ours.space or not more.space else more,
        declared=(ours.declared - solved) | more.declared,
        constants=ours.constants | more.constants,
        arrays=ours.arrays or more.arrays,
        conventions=False,
    )
    items = tokenized(equations, scope.declared)
    scope = with_notation(items, scope)
    added, ranges = with_clauses(read_sentences(items, scope), declare(**declared, scope=scope), scope)
    return System._of(read_source(_joined([old, added]), ranges))


def _opened(system: System, solved: set[str], measured: set[str], dynamic: set[str]) -> Source:
    """Return the source with these inputs and outputs as states."""
    source, model = system._source, system.model
    declared = source.declarations
    vocabulary = vocabulary_of(source.statements, declared)
    signatures = {vector_of(name): variables for name, variables in {**model.states, **model.inputs}.items()}
    in_time = {name for name, variables in signatures.items() if variables == (t,)}

    def explicit(tree: Any) -> Any:
        """A bare name would be read as a function of x once it is a state of a system with a domain."""
        return with_arguments(tree, in_time, vocabulary) if isinstance(tree, Node) else tree

    statements = [s._replace(lhs=explicit(s.lhs), rhs=explicit(s.rhs)) for s in source.statements]
    outputs = {name: explicit(tree) for name, tree in declared.outputs.items()}
    for name in sorted(measured - signatures.keys()):
        signal = _signal(name, _output_variables(system, name), declared)
        statements.append(
            Statement(f"{tree_text(signal)} = {tree_text(outputs[name])}", signal, outputs[name])
        )
        outputs[name] = signal
    declarations = attrs.evolve(
        declared,
        parameters={name: explicit(value) for name, value in declared.parameters.items()},
        inputs=tuple(name for name in declared.inputs if name not in solved),
        outputs=outputs,
        history={
            **dict.fromkeys(sorted(set(_delayed(system)) & solved - dynamic), integer(0)),
            **declared.history,
        },
        sizes={**declared.sizes, **{name: len(names) for name, names in model.vectors.items()}},
    )
    return Source(tuple(statements), declarations)


def _signal(name: str, variables: Variables, declared: Declarations) -> Node:
    names = {symbol: typed for typed, symbol in declared.space.items()}
    return Node("call", name, tuple(Node("name", names.get(v, v.name)) for v in variables))


def _output_variables(system: System, name: str) -> Variables:
    symbols = set().union(*(system.outputs[each].free_symbols for each in system.model.components(name)))
    variables = (*(axis for axis in system.space if axis in symbols), *([] if system.steady else [t]))
    return variables or tuple(system.space)


def _all_unknowns(system: System) -> Iterator[Unknown]:
    return (unknown for expr in system.model.formulas() for unknown in unknowns(expr))


def _delayed(system: System) -> Iterator[str]:
    return (vector_of(u.name) for u in _all_unknowns(system) if u.place(t) not in (None, t))


def _with_rates(system: System) -> set[str]:
    """Return the states that have a past of their own."""
    names = {u.name for u in _all_unknowns(system) if u.order(t)} | system.history.keys()
    return set(map(vector_of, names & system.states.keys()))


def _joined(sources: Sequence[Source]) -> Source:
    parts = [source.declarations for source in sources]
    declarations = Declarations(
        ends=next((part.ends for part in parts if part.ends), {}),
        parameters=_union([part.parameters for part in parts], "parameter"),
        inputs=tuple(dict.fromkeys(name for part in parts for name in part.inputs)),
        outputs=_union([part.outputs for part in parts], "output"),
        history=_union([part.history for part in parts], "history of"),
        intervals=_union([part.intervals for part in parts], "interval of"),
        sizes=_union([part.sizes for part in parts], "size of"),
    )
    check_roles(declarations)
    return Source(tuple(statement for source in sources for statement in source.statements), declarations)


def _union(mappings: Sequence[Mapping[str, Any]], role: str) -> dict[str, Any]:
    union: dict[str, Any] = {}
    for name, value in (item for mapping in mappings for item in mapping.items()):
        if union.setdefault(name, value) != value:
            raise EquationError(f"the {role} {name} has two different values", "rename it in one system")
    return union
