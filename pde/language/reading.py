"""From statements and declarations to a Model whose constant parameters are still symbols."""

from collections.abc import Mapping

import sympy

from opvar.expressions import t
from opvar.expressions.syntax import Node
from pde.equation import Equation, naming
from pde.errors import EquationError
from pde.language.classify import check_determined, in_equation_order, role
from pde.language.declarations import Definition
from pde.language.initial import initial_data
from pde.language.meaning import EquationBuilder
from pde.language.names import differentiated_in_time
from pde.language.vectors import ScalarForm
from pde.model import Interval, Model, Variables
from pde.terms import Unknown, expand_partials


def read_model(
    scalars: ScalarForm, constants: frozenset[str], space: Mapping[sympy.Symbol, Interval]
) -> Model:
    """Give the statements their meaning and sort them."""
    statements, vocabulary, states, inputs = (
        scalars.statements,
        scalars.vocabulary,
        scalars.states,
        scalars.inputs,
    )
    declarations = vocabulary.declarations
    for name in declarations.intervals:
        if states.get(name, (t,)) == (t,):
            raise EquationError(
                f"intervals= names {name}, which is not a state that depends on x",
                f"the states are: {', '.join(states)}",
            )
    ranges = {v: (float(a), float(b)) for v, (a, b) in space.items() if a.is_number and b.is_number}
    builder = EquationBuilder(
        vocabulary,
        {**states, **inputs},
        constants,
        ranges,
        lambda: differentiated_in_time(statements, vocabulary),
    )
    groups: dict[str, list[Equation]] = {"interior": [], "pointwise": [], "initial": []}
    evolving = []
    for text, lhs, rhs in statements:
        with naming(text):
            equation = Equation(text, builder.formula(lhs), builder.formula(rhs))
            kind = role(equation, states, tuple(space))
            if kind == "initial":
                equation = Equation(text, expand_partials(equation.lhs), expand_partials(equation.rhs))
            else:
                evolving.append(equation)
        groups[kind].append(equation)
    check_determined(groups["interior"], groups["pointwise"], states, tuple(space), declarations.parameters)
    outputs = {}
    for name, tree in declarations.outputs.items():
        with naming(f"output {name}"):
            outputs[name] = builder.formula(tree)
        if name in states and outputs[name] != Unknown.of(name, states[name]):
            raise EquationError(f"{name} is both a state and an output", "rename the output")
    history = {}
    for name, definition in declarations.history.items():
        with naming(f"the history of {name}"):
            history[name] = _history(builder, name, definition, {**states, **inputs})
    return Model(
        in_equation_order(states, evolving),
        inputs,
        tuple(groups["interior"]),
        tuple(groups["pointwise"]),
        initial_data(groups["initial"]),
        history,
        outputs,
        vectors=scalars.vectors,
    )


def _history(
    builder: EquationBuilder, name: str, definition: Definition, signatures: Mapping[str, Variables]
) -> sympy.Expr:
    variables = signatures.get(name, ())
    if t not in variables:
        raise EquationError(f"{name} is not a state or an input that depends on t")
    if isinstance(definition, Node):
        past = expand_partials(builder.formula(definition))
    else:
        past = builder.defined(name, definition, list(variables))
    if past.has(Unknown, *(set(builder.variables) - set(variables))):
        raise EquationError(f"a history is a known function of {', '.join(map(str, variables))}")
    return past
