"""What a parameter means where it is used: a constant, a formula or a callable at some arguments."""

import functools
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager

import sympy

from opvar.expressions import guarded, t, to_text
from opvar.expressions.builder import Builder, require_count
from opvar.expressions.callables import Call, Range
from opvar.expressions.limits import MAX_CHARACTERS
from opvar.expressions.syntax import Node
from opvar.expressions.trees import nodes
from pde.errors import EquationError
from pde.language.declarations import Definition, Lambda
from pde.language.derivatives import partial_of
from pde.language.names import Vocabulary, Word
from pde.model import Variables, vector_of
from pde.terms import Unknown, expand_partials, unknowns

# The s of a parameter such as "exp(x - s)", until the parameter is used under an integral.
_KERNEL_S = sympy.Dummy("s")


class ParameterBuilder(Builder):
    """Adds parameters to plain formulas, and keeps track of the names that are bound.

    A parameter in `constants` stays a symbol, so that a new value needs no new reading; any other is
    written out in place. `in_time` gives the names that are differentiated with a t.
    """

    lazy = True

    def __init__(
        self,
        vocabulary: Vocabulary,
        signatures: Mapping[str, Variables],
        constants: frozenset[str],
        ranges: Mapping[sympy.Symbol, Range],
        in_time: Callable[[], Set[str]],
    ) -> None:
        super().__init__({}, count_terms=len(vocabulary.declarations.ends) < 2)
        self.vocabulary, self.signatures = vocabulary, signatures
        self.constants, self.ranges = constants, ranges
        self.parameters = vocabulary.declarations.parameters
        used = {variable for variables in signatures.values() for variable in variables}
        self.variables = tuple(variable for variable in vocabulary.variables.values() if variable in used)
        self.bound: dict[str, sympy.Expr] = {}
        self.definitions: dict[str, sympy.Expr] = {}
        self.unknowns: dict[object, Unknown] = {}
        self.in_time = functools.cache(in_time)
        self.depth = 0  # of the bindings
        self.written_out = 0

    @contextmanager
    def _binding(self, names: Mapping[str, sympy.Expr]) -> Iterator[None]:
        outer, self.bound = self.bound, dict(names)
        self.depth += 1
        try:
            yield
        finally:
            self.bound, self.depth = outer, self.depth - 1

    def _derivatives(self, word: Word, variables: Variables) -> list[sympy.Symbol]:
        named = [self.vocabulary.variables[name] for name in word.derivatives]
        if not word.primes:
            return named
        return named + [self._prime_variable(word.stem, {word.stem}, variables)] * word.primes

    def _prime_variable(self, label: str, names: Set[str], variables: Variables) -> sympy.Symbol:
        """A prime is for the only variable, or for x where the derivative in time is written otherwise."""
        if len(variables) == 1 or (len(variables) == 2 and t in variables and names & self.in_time()):
            return variables[0]
        meanings = " or ".join(f"{label}_{variable}" for variable in variables) or "the derivative out"
        raise EquationError(f"a prime on {label} has more than one meaning", f"write {meanings}")

    @staticmethod
    def _space_first(point: list[sympy.Expr], variables: Variables) -> list[sympy.Expr]:
        """Read u(t, 0) as u(0, t), and u(0, x) as u(x, 0)."""
        if len(variables) < 2 or variables[-1] != t or point[-1].has(t) or point[0].has(*variables[:-1]):
            return point
        return [*point[1:], point[0]] if point[0].has(t) or point[-1].has(*variables[:-1]) else point

    def _parameter(self, word: Word, arguments: list[sympy.Expr] | None) -> sympy.Expr:
        name, definition = word.stem, self.parameters[word.stem]
        if name in self.constants:
            return _constant(word, arguments or [])
        if isinstance(definition, Node):
            return self._formula_parameter(word, self.defined(name, definition, []), arguments)
        if arguments is None:
            raise EquationError(
                f"{name} is a callable", f"write its arguments, as in {name}(x) or {name}(x, t)"
            )
        if not word.derivatives and not word.primes:
            return self.defined(name, definition, arguments)
        slots = self.variables if len(arguments) == len(self.variables) else tuple(arguments)
        if not all(slot in self.variables for slot in slots):
            raise EquationError(
                f"the variable of this derivative of {name} is unclear", f"write dx({name}(x))"
            )
        return self._taken_at(word, self.defined(name, definition, list(slots)), slots, arguments)

    def _formula_parameter(
        self, word: Word, body: sympy.Expr, arguments: list[sympy.Expr] | None
    ) -> sympy.Expr:
        """The arguments stand for all of the system's variables, or else for those in the formula."""
        name, whole = word.stem, self._whole(word.stem, body)
        is_kernel = whole.has(_KERNEL_S)
        in_order = sorted((*self.variables, _KERNEL_S), key=lambda variable: variable == t)
        slots = tuple(variable for variable in in_order if whole.has(variable))
        if arguments and any(argument.has(Unknown) for argument in arguments) and whole.has(Unknown):
            slots = tuple(dict.fromkeys(unknowns(whole)))
            if set(slots) <= set(arguments) <= {*slots, *self.variables}:  # as k(u) or k(x, u)
                slots = tuple(arguments)
        elif arguments is None and is_kernel and "s" in self.bound:
            slots, arguments = (_KERNEL_S,), [self.bound["s"]]
        elif arguments is None and (is_kernel or self._under_integral):
            raise EquationError(f"here {name} needs its arguments, as in {name}(s) or {name}(x, s)")
        elif arguments is None:
            return partial_of(body, self._derivatives(word, slots))
        elif slots == (_KERNEL_S,) and len(arguments) == 2:
            slots = (self.variables[0], _KERNEL_S)
        elif len(arguments) == len(self.variables) and not is_kernel:
            slots, arguments = self.variables, self._space_first(arguments, self.variables)
        return self._taken_at(word, body, slots, arguments)

    def _whole(self, name: str, body: sympy.Expr) -> sympy.Basic:
        """Return all the formulas of the array that `name` is an entry of: they share its arguments."""
        if (array := vector_of(name)) == name:
            return body
        if array not in self.definitions:
            entries = {key: value for key, value in self.parameters.items() if vector_of(key) == array != key}
            formulas = [
                self.defined(key, value, []) for key, value in entries.items() if isinstance(value, Node)
            ]
            self.definitions[array] = sympy.Tuple(*formulas)
        return self.definitions[array]

    def _taken_at(
        self, word: Word, body: sympy.Expr, slots: Variables, arguments: list[sympy.Expr]
    ) -> sympy.Expr:
        require_count(word.stem, arguments, len(slots))
        body = expand_partials(partial_of(body, self._derivatives(word, slots)))
        return guarded.substitute(body, dict(zip(slots, arguments, strict=True)))

    @property
    def _under_integral(self) -> bool:
        return any(symbol not in (*self.variables, _KERNEL_S) for symbol in self.bound.values())

    def defined(self, name: str, definition: Definition, arguments: list[sympy.Expr]) -> sympy.Expr:
        """Return the formula of a definition; a function is taken at `arguments`."""
        if isinstance(definition, Lambda):
            require_count(name, arguments, len(definition.arguments))
            with self._binding(dict(zip(definition.arguments, arguments, strict=True))):
                return self.value(definition.body)
        if isinstance(definition, sympy.FunctionClass):
            return guarded.apply(definition, arguments)
        if callable(definition):
            return Call.of(definition, name, arguments, [self.ranges.get(argument) for argument in arguments])
        if definition is None:
            raise EquationError(f"{name} needs a value")
        if name not in self.definitions:
            with self._binding({"s": _KERNEL_S}):
                self.definitions[name] = self.formula(definition)
        self.written_out += len(nodes(self.definitions[name]))
        if self.written_out > MAX_CHARACTERS:
            raise EquationError(
                f"with {name} written out, the equations pass the limit of {MAX_CHARACTERS} symbols"
            )
        return self.definitions[name]


def _constant(word: Word, arguments: list[sympy.Expr]) -> sympy.Expr:
    """k(x) or f(x, t) may have been given a constant value; but k(1 - x) is a product that lacks its *."""
    is_unclear = len(arguments) == 1 and not arguments[0].is_Atom
    if "[" not in word.stem and (is_unclear or any(argument.has(Unknown) for argument in arguments)):
        name, inner = word.stem, ", ".join(map(to_text, arguments))
        raise EquationError(
            f"{name} is a constant, so {name}({inner}) has two meanings",
            f"write {name}*({inner}) for the product, or {name} alone for its value",
        )
    return sympy.S.Zero if word.derivatives or word.primes else sympy.Symbol(word.stem)
