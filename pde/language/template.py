"""From the arguments of a System to a Model in which the constant parameters are still symbols."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import sympy

from opvar.expressions import t
from opvar.expressions.dialects import ALIASES
from opvar.expressions.functions import ENTIRE
from opvar.expressions.scope import Scope, undotted
from opvar.expressions.syntax import Node
from opvar.expressions.tokens import Tokenized, spelled
from pde.binding import Binding
from pde.equation import naming
from pde.errors import EquationError, PdeError, UnsupportedError
from pde.language.classify import lacks_odes
from pde.language.clauses import Range, check_ends, check_ranges, with_clauses
from pde.language.declarations import Lambda, declare, declared_scope
from pde.language.names import likely_states, vocabulary_of
from pde.language.parameters import binding_of
from pde.language.reading import read_model
from pde.language.source import Source
from pde.language.statements import MAX_EQUATIONS, Statement, read_sentences, tokenized, with_notation
from pde.language.values import require_raw_string
from pde.language.vectors import ScalarForm, scalar_form
from pde.linear import LinearForm, split_model
from pde.model import Model, vector_of
from pde.terms import Partial, unknowns

_LOW_POWER = 4  # Up to this power, no double comes near the limit on the size of exact numbers.
_NU = re.compile("(?<![A-Za-z])nu|ν")


@attrs.frozen(eq=False)
class Template:
    """The symbolic work, shared by all systems that differ only in the values of constants."""

    scalars: ScalarForm
    constants: frozenset[str]
    model: Model

    @cached_property
    def linear_form(self) -> LinearForm | None:
        try:
            return split_model(self.model)
        except UnsupportedError:
            return None

    @cached_property
    def has_delays(self) -> bool:
        """Whether the system is linear, and some function of x is taken at another time than t."""
        found = (unknown for expr in self.model.formulas() for unknown in unknowns(expr))
        return any(len(u.point) > 1 and u.place(t) not in (None, t) for u in found) and bool(self.linear_form)

    @cached_property
    def checked(self) -> tuple[frozenset[str], frozenset[str]]:
        """The constants for which some number could be refused, and those for which only 0 could.

        Any other stands in sums, products and entire functions of the variables alone.
        """
        declared = self.scalars.vocabulary.declarations
        trees: list[Any] = [declared.parameters[name] for name in self.constants]
        trees += [tree for ends in (*declared.ends.values(), *declared.intervals.values()) for tree in ends]
        nodes = (node for tree in filter(None, trees) for node in tree.walk())
        risky, divisors = {node.value for node in nodes if node.kind in ("name", "call")}, set()
        pending = [*self.model.formulas(), *self.model.initial.values(), *self.model.history.values()]
        for expr in pending:
            if expr.is_Pow and expr.base.is_Symbol and expr.exp in range(-_LOW_POWER, 0):
                divisors.add(expr.base.name)
            elif self._takes_any_number(expr):
                pending += expr.args
            elif isinstance(expr, sympy.Integral):
                pending += [expr.function, sympy.Tuple(*expr.limits)]
            elif not expr.is_Atom:
                risky |= {symbol.name for symbol in expr.free_symbols}
        return self.constants & risky, self.constants & divisors

    def _takes_any_number(self, expr: sympy.Basic) -> bool:
        if isinstance(expr, ENTIRE):  # exp(k) may overflow, but exp(k*x) is not evaluated
            return expr.args[0].is_Mul and any(
                symbol.name not in self.constants for symbol in expr.free_symbols
            )
        is_low_power = expr.is_Pow and expr.exp in range(_LOW_POWER + 1)
        return expr.is_Add or expr.is_Mul or is_low_power or isinstance(expr, Partial)


class Reading(NamedTuple):
    """A system as typed, its template, and the values of its constants."""

    source: Source
    template: Template
    binding: Binding


def read_source(source: Source, ranges: Sequence[Range] = ()) -> Reading:
    """Give a source its meaning."""
    if not source.statements:
        raise EquationError("there are no equations", "write one on each line, as in u_t = u_xx")
    vocabulary = vocabulary_of(source.statements, source.declarations)
    check_ranges(ranges, vocabulary)
    scalars = scalar_form(source.statements, vocabulary)
    binding = binding_of(scalars.vocabulary)
    check_ends(ranges, vocabulary, binding)
    constants = frozenset(symbol.name for symbol in binding.values)
    return Reading(
        source, Template(scalars, constants, read_model(scalars, constants, binding.space)), binding
    )


def read_arguments(equations: Any, arguments: Mapping[str, Any]) -> Reading:
    """Read the arguments of a System.

    Every undeclared name is first taken as the user's own. Only if that gives no system do names such as e,
    delta, Δu and αu have their usual meaning, so that these conventions never change what a text means.
    """
    scope = declared_scope(*map(arguments.get, ("domain", "parameters", "inputs", "sizes")))
    items = tokenized(equations, scope.declared)
    _require_raw_strings(items, scope, arguments)
    scope = with_notation(items, scope)
    source, ranges = _typed(items, arguments, scope)
    try:
        first: Reading | PdeError = read_source(source, ranges)
    except PdeError as error:
        first = error
    if isinstance(first, Reading) and not lacks_odes(
        first.template.model.pointwise, first.template.model.states
    ):
        return first
    try:
        second = _typed(items, arguments, _by_convention(scope, source, items))
        if second != (source, ranges):
            return read_source(*second)
    except PdeError:
        if isinstance(first, PdeError):
            raise
    if isinstance(first, PdeError):
        raise first
    return first


def _typed(
    items: Sequence[Tokenized | Statement], arguments: Mapping[str, Any], scope: Scope
) -> tuple[Source, list[Range]]:
    return with_clauses(read_sentences(items, scope), declare(**arguments, scope=scope), scope)


def _by_convention(scope: Scope, source: Source, items: Sequence[Tokenized | Statement]) -> Scope:
    """Return the scope in which the states are the likely ones that are no products of other names."""
    governed, called = likely_states(source.statements, vocabulary_of(source.statements, source.declarations))
    scope = attrs.evolve(scope, conventions=True)
    typed = {token.typed for item in items if isinstance(item, Tokenized) for token in item.tokens}
    # A letter with a dot above it is the derivative of a state.
    dotted = {
        name: scope.stem(plain) for name in typed if (plain := spelled(undotted(name))) != spelled(name)
    }
    names = (governed | (called - ALIASES)) - {scope.stem(spelled(name)) for name in dotted}
    names |= set(dotted.values()) - scope.declared
    products = set()
    for name in sorted(typed - dotted.keys()) if len(names) <= 2 * MAX_EQUATIONS else ():
        if (stem := scope.stem(spelled(name))) in names:
            with naming(name):
                if len(attrs.evolve(scope, states=frozenset(names - {stem})).factors(name)) > 1:
                    products.add(stem)
    return attrs.evolve(scope, states=frozenset(names - products))


def _require_raw_strings(
    items: Sequence[Tokenized | Statement], scope: Scope, arguments: Mapping[str, Any]
) -> None:
    if "nu" not in scope.declared:
        return
    texts = [item.text for item in items]
    for mapping in map(arguments.get, ("parameters", "outputs", "history")):
        values = mapping.values() if isinstance(mapping, Mapping) else ()
        texts += [str(value) for value in values if isinstance(value, str | sympy.Expr)]
    is_used = any(map(_NU.search, texts))
    for item in items:
        require_raw_string(item.text, scope, is_used)


def scope_of(reading: Reading) -> Scope:
    """Return the names that a further formula about the system may use."""
    declared, model = reading.source.declarations, reading.template.model
    scope = declared_scope(declared.ends or None, declared.parameters, declared.inputs, model.vectors)
    states = frozenset(vector_of(name) for name in model.states)
    return attrs.evolve(scope, states=states, dummies=frozenset("s") - states, conventions=True)


def holds_callable(source: Source) -> bool:
    definitions = (*source.declarations.parameters.values(), *source.declarations.history.values())
    return any(
        any(node.kind == "callable" for node in each.walk()) if isinstance(each, Node) else callable(each)
        for each in definitions
        if not isinstance(each, Lambda)
    )
