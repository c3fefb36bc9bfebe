"""Write equations with vectors and matrices as one scalar equation for each component.

The components of z are called z[0], z[1], and so on. A state or input takes its size from the matrices and
vectors that it meets, and is a scalar if it meets none.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import attrs

from opvar.expressions.callables import value_shape
from opvar.expressions.limits import MAX_NODES
from opvar.expressions.syntax import Node, operation, tree_size
from pde.equation import naming
from pde.errors import EquationError
from pde.language.arrays import Array, is_zero
from pde.language.components import (
    CallableEntry,
    Expander,
    SizeError,
    definition_of,
    entry_names,
    shown,
    spread,
)
from pde.language.declarations import Declarations, Definition, body_of
from pde.language.names import Vocabulary, find_unknowns
from pde.language.statements import Statement
from pde.model import Variables

MAX_COMPONENTS = 10_000


@attrs.frozen
class ScalarForm:
    """A system without vectors: its statements and names, and the variables of its states and inputs."""

    statements: tuple[Statement, ...]
    vocabulary: Vocabulary
    states: Mapping[str, Variables]
    inputs: Mapping[str, Variables]
    vectors: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)


def scalar_form(statements: tuple[Statement, ...], vocabulary: Vocabulary) -> ScalarForm:
    form = ScalarForm(statements, vocabulary, *find_unknowns(statements, vocabulary))
    declared = vocabulary.declarations
    definitions = (*declared.parameters.values(), *declared.history.values(), *declared.outputs.values())
    trees = [body_of(each) for each in definitions]
    trees += [side for statement in statements for side in statement[1:]]
    if declared.sizes or any(has_arrays(tree) for tree in trees if isinstance(tree, Node)):
        return _by_components(form)
    return form


def has_arrays(tree: Node) -> bool:
    return any(
        node.kind == "index" or (node.kind in ("list", "operator") and node.value in ("[", "{", "@", "T"))
        for node in tree.walk()
    )


def _by_components(form: ScalarForm) -> ScalarForm:
    declared, signatures = form.vocabulary.declarations, {**form.states, **form.inputs}
    if strangers := sorted(declared.sizes.keys() - signatures.keys() - declared.outputs.keys()):
        raise EquationError(
            f"sizes= names {strangers[0]}, which is no state, input or output",
            f"those are: {', '.join([*signatures, *declared.outputs])}",
        )
    expander = Expander(form.vocabulary, signatures)
    statements, outputs, history = _settled(expander, form.statements, signatures)
    trees = {component: tree for each in outputs.values() for component, tree in each.items()}
    if len(statements) > MAX_COMPONENTS:
        raise EquationError(f"written by components, the equations pass the limit of {MAX_COMPONENTS}")
    for name in (name for name in declared.parameters if name not in expander.called_with):
        with naming(f"the parameter {name}"):
            expander.parameter(name)
    formulas = [each for each in (*expander.entries.values(), *history.values()) if isinstance(each, Node)]
    sides = (side for statement in statements for side in statement[1:])
    if tree_size(operation("+", *sides, *trees.values(), *formulas)) > MAX_NODES:
        raise EquationError(f"written by components, the equations pass the limit of {MAX_NODES} symbols")
    names = {name: tuple(expander.components(name)) for name in signatures}
    names |= {name: tuple(components) for name, components in outputs.items()}

    def by_component(values: Mapping[str, Any]) -> dict[str, Any]:
        return {component: value for name, value in values.items() for component in names.get(name, (name,))}

    def scalars(ends: Mapping[str, tuple[Node, Node]]) -> dict[str, tuple[Node, Node]]:
        return {
            name: (expander.scalar(a, "an end"), expander.scalar(b, "an end"))
            for name, (a, b) in ends.items()
        }

    inputs, intervals = by_component(form.inputs), by_component(scalars(declared.intervals))
    declarations = Declarations(
        scalars(declared.ends), expander.entries, tuple(inputs), trees, history, intervals
    )
    vectors = {name: components for name, components in names.items() if len(components) > 1}
    vocabulary = Vocabulary(declarations, form.vocabulary.variables)
    return ScalarForm(tuple(statements), vocabulary, by_component(form.states), inputs, vectors)


def _settled(
    expander: Expander, typed: Sequence[Statement], signatures: Mapping[str, Variables]
) -> tuple[list[Statement], dict[str, dict[str, Node]], dict[str, Definition]]:
    """Expand the equations, outputs and histories until a pass finds no new size, and then report errors."""
    errors: list[SizeError] = []

    @contextmanager
    def attempt(text: str) -> Iterator[None]:
        try:
            with naming(text):
                yield
        except SizeError as error:
            errors.append(error)

    while True:
        before = dict(expander.sizes)
        statements, outputs, history = list[Statement](), {}, dict[str, Definition]()
        for statement in typed:
            with attempt(statement.text):
                statements += _rows(expander, statement)
        for name, tree in expander.declared.outputs.items():
            with attempt(f"output {name}"):
                value = _vector(expander, tree, name)
                outputs[name] = dict(zip(entry_names(name, value.shape), value.entries, strict=True))
        for name, past in expander.declared.history.items():
            with attempt(f"the history of {name}"):
                history |= (
                    _history(expander, name, past, signatures[name]) if name in signatures else {name: past}
                )
        if expander.sizes == before:
            expander.sizes = {**expander.least, **before}
        if expander.sizes == before:
            break
        errors.clear()
        expander.forget_callables()
    if errors:
        raise EquationError(errors[0].cause, errors[0].remedy)
    return statements, outputs, history


def _rows(expander: Expander, statement: Statement) -> list[Statement]:
    """A row that says 0 = 0, as a matrix of boundary conditions may give, is left out."""
    text, *sides = statement
    shape, (left, right) = expander.matched(sides, strict=True)
    _require_vector(shape)
    if not shape:
        return [Statement(text, left.entries[0], right.entries[0])]
    rows = enumerate(zip(spread(left, shape), spread(right, shape), strict=True))
    return [Statement(f"{text}, row {k}", *row) for k, row in rows if not all(map(is_zero, row))]


def _vector(expander: Expander, tree: Node, name: str) -> Array:
    size = expander.sizes.get(name)
    value = (expander.grown(tree, size) if size else expander.expand(tree)).flattened()
    _require_vector(value.shape)
    if size and len(value.entries) != size:
        raise SizeError(f"{shown(tree)} is {value.size}, but {name} has size {size}")
    return value


def _history(expander: Expander, name: str, past: Definition, variables: Variables) -> dict[str, Definition]:
    """A scalar serves every component."""
    tree, components = body_of(past), expander.components(name)
    if not isinstance(tree, Node):
        point = [*expander.probe()[: len(variables) - 1], 0.0]
        if tree is None or len(components) == 1 or not (shape := value_shape(tree, name, point)):
            return dict.fromkeys(components, past)
        if math.prod(shape) != len(components):
            raise SizeError(f"it returns {math.prod(shape)} numbers, but {name} has size {len(components)}")
        return {
            each: CallableEntry(tree, name, (len(components),), (k,)) for k, each in enumerate(components)
        }
    value = expander.expand(tree).flattened()
    if value.shape:
        expander.sizes.setdefault(name, len(value.entries))
        value, components = _vector(expander, tree, name), expander.components(name)
    entries = spread(value, (len(components),))
    return {each: definition_of(entry, past) for each, entry in zip(components, entries, strict=True)}


def _require_vector(shape: tuple[int, ...]) -> None:
    if len(shape) > 1:
        raise SizeError(
            "a {} by {} matrix stands where a vector belongs".format(*shape),
            "multiply it by a vector, with @",
        )
