"""What the names and calls of the equation language mean in SymPy."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import sympy
from sympy.core.symbol import Str

from opvar.expressions import guarded, s, t
from opvar.expressions.builder import Builder, require_count
from opvar.expressions.callables import Call, Range
from opvar.expressions.limits import MAX_CHARACTERS
from opvar.expressions.syntax import Node
from pde.errors import EquationError
from pde.language.declarations import Definition
from pde.language.from_sympy import tree_of
from pde.language.names import MAX_ORDER, OPERATIONS, Variables, Vocabulary, Word, undeclared_advice
from pde.terms import Fractional, Partial, Unknown, expand_partials, unknowns

MAX_NESTED_INTEGRALS = 2
# The s of a parameter such as "exp(x - s)", until the parameter is used under an integral.
_KERNEL_S = sympy.Dummy("s")


class EquationBuilder(Builder):
    """Adds unknowns, parameters, derivatives and integrals to plain formulas.

    A parameter in `constants` stays a symbol, so that a new value needs no new reading; any other is
    written out in place.
    """

    lazy = True

    def __init__(
        self,
        vocabulary: Vocabulary,
        signatures: Mapping[str, Variables],
        constants: frozenset[str],
        ranges: Mapping[sympy.Symbol, Range],
    ) -> None:
        super().__init__({}, count_terms=len(vocabulary.declarations.ends) < 2)
        self.vocabulary, self.signatures, self.constants, self.ranges = (
            vocabulary,
            signatures,
            constants,
            ranges,
        )
        self.parameters = vocabulary.declarations.parameters
        self.variables: Variables = max(signatures.values(), key=len, default=())
        self.bound: dict[str, sympy.Expr] = {}
        self.definitions: dict[str, sympy.Expr] = {}
        self.written_out = 0

    @contextmanager
    def _binding(self, names: Mapping[str, sympy.Expr]) -> Iterator[None]:
        outer, self.bound = self.bound, dict(names)
        try:
            yield
        finally:
            self.bound = outer

    def name(self, name: str) -> sympy.Expr:
        if name in self.bound:
            return self.bound[name]
        if name in self.vocabulary.variables:
            return self.vocabulary.variables[name]
        word = self.vocabulary.word(name)
        if word.stem in self.signatures:
            if self._under_integral:
                raise EquationError(f"inside this integral {name} needs its arguments, as in {name}(s, t)")
            return self._unknown(word, None)
        if word.stem in self.parameters:
            return self._parameter(word, None)
        return super().name(name)

    def undeclared(self, name: str) -> Any:
        known = {*self.parameters, *self.signatures, *self.vocabulary.variables, *self.bound, "pi"}
        known |= {f"{state}_{suffix}" for state in self.signatures for suffix in ("t", "x", "xx", "tt")}
        return EquationError(undeclared_advice(name, known, self.signatures))

    def call(self, name: str, operands: tuple[Node, ...]) -> sympy.Expr:
        word = self.vocabulary.word(name)
        if name in self.bound or name in self.vocabulary.variables:
            raise EquationError(f"{name} is not a function; for a product write {name}*(...)")
        if word.stem in self.signatures:
            return self._unknown(word, [self.value(operand) for operand in operands])
        if word.stem in self.parameters:
            return self._parameter(word, [self.value(operand) for operand in operands])
        if variables := self.vocabulary.operator_variables(name):
            require_count(name, operands, 1)
            return _partial(self.value(operands[0]), [self.vocabulary.variables[v] for v in variables])
        if name not in OPERATIONS:
            return super().call(name, operands)
        if name == "integral":
            return self._integral(operands)
        if name == "diff":
            return self._diff(operands)
        require_count(name, operands, 3)
        if name == "subs":
            return self._subs(*operands)
        variable = self._variable(operands[1])
        return Fractional(Str(name), self.value(operands[0]), variable, self.value(operands[2]))

    def _variable(self, node: Node) -> sympy.Symbol:
        variable = self.value(node)
        if variable not in self.variables and variable not in self.bound.values():
            raise EquationError(f"{variable} is not one of the variables {self.variables}")
        return variable

    def _derivatives(self, word: Word, variables: Variables) -> list[sympy.Symbol]:
        if word.primes and len(variables) != 1:
            raise EquationError(f"a prime on {word.stem} is ambiguous; write {word.stem}_x or {word.stem}_t")
        return [self.vocabulary.variables[name] for name in word.derivatives] + [*variables[:1]] * word.primes

    def _unknown(self, word: Word, point: list[sympy.Expr] | None) -> sympy.Expr:
        variables = self.signatures[word.stem]
        derivatives = self._derivatives(word, variables)
        if stray := set(derivatives) - set(variables):
            raise EquationError(f"{word.stem} does not depend on {stray.pop()}")
        if point is not None:
            require_count(word.stem, point, len(variables))
            if any(place.has(Unknown) for place in point):
                raise EquationError(
                    f"the arguments of {word.stem} hold a state; for a product write {word.stem}*(...)"
                )
            point = self._space_first(point, variables)
            if variables == (t,) and point[0].has(*self.variables[:-1]):
                raise self.undeclared(word.stem)
        return Unknown.of(word.stem, variables, point, [derivatives.count(v) for v in variables])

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
            raise EquationError(f"{name} is a callable; write its arguments, as in {name}(x) or {name}(x, t)")
        if not word.derivatives and not word.primes:
            return self.defined(name, definition, arguments)
        slots = self.variables if len(arguments) == len(self.variables) else tuple(arguments)
        if not all(slot in self.variables for slot in slots):
            raise EquationError(f"the variable of this derivative of {name} is unclear; write dx({name}(x))")
        return self._taken_at(word, self.defined(name, definition, list(slots)), slots, arguments)

    def _formula_parameter(
        self, word: Word, body: sympy.Expr, arguments: list[sympy.Expr] | None
    ) -> sympy.Expr:
        """The arguments stand for all of the system's variables, or else for those in the formula."""
        name, is_kernel = word.stem, body.has(_KERNEL_S)
        in_order = sorted((*self.variables, _KERNEL_S), key=lambda variable: variable == t)
        slots = tuple(variable for variable in in_order if body.has(variable))
        if arguments and any(argument.has(Unknown) for argument in arguments) and body.has(Unknown):
            slots = tuple(dict.fromkeys(unknowns(body)))
            if set(slots) <= set(arguments) <= {*slots, *self.variables}:  # as k(u) or k(x, u)
                slots = tuple(arguments)
        elif arguments is None and is_kernel and "s" in self.bound:
            slots, arguments = (_KERNEL_S,), [self.bound["s"]]
        elif arguments is None and (is_kernel or self._under_integral):
            raise EquationError(f"here {name} needs its arguments, as in {name}(s) or {name}(x, s)")
        elif arguments is None:
            return _partial(body, self._derivatives(word, slots))
        elif slots == (_KERNEL_S,) and len(arguments) == 2:
            slots = (self.variables[0], _KERNEL_S)
        elif len(arguments) == len(self.variables) and not is_kernel:
            slots, arguments = self.variables, self._space_first(arguments, self.variables)
        return self._taken_at(word, body, slots, arguments)

    def _taken_at(
        self, word: Word, body: sympy.Expr, slots: Variables, arguments: list[sympy.Expr]
    ) -> sympy.Expr:
        require_count(word.stem, arguments, len(slots))
        body = expand_partials(_partial(body, self._derivatives(word, slots)))
        return guarded.substitute(body, dict(zip(slots, arguments, strict=True)))

    @property
    def _under_integral(self) -> bool:
        return any(symbol not in (*self.variables, _KERNEL_S) for symbol in self.bound.values())

    def defined(self, name: str, definition: Definition, arguments: list[sympy.Expr]) -> sympy.Expr:
        """Return the formula of a definition; a function is taken at `arguments`."""
        if isinstance(definition, sympy.Lambda):
            require_count(name, arguments, len(definition.variables))
            with self._binding(dict(zip(map(str, definition.variables), arguments, strict=True))):
                return self.value(tree_of(definition.expr))
        if isinstance(definition, sympy.FunctionClass):
            return guarded.apply(definition, arguments)
        if callable(definition):
            return Call.of(definition, name, arguments, [self.ranges.get(argument) for argument in arguments])
        if definition is None:
            raise EquationError(f"{name} needs a value")
        if name not in self.definitions:
            with self._binding({"s": _KERNEL_S}):
                self.definitions[name] = self.formula(definition)
        self.written_out += sum(1 for _ in sympy.preorder_traversal(self.definitions[name]))
        if self.written_out > MAX_CHARACTERS:
            raise EquationError(
                f"with {name} written out, the equations pass the limit of {MAX_CHARACTERS} symbols"
            )
        return self.definitions[name]

    def _diff(self, operands: tuple[Node, ...]) -> sympy.Expr:
        require_count("diff(expression, variable, order)", operands, 2, 3)
        order = self.value(operands[2]) if len(operands) == 3 else sympy.S.One
        if not (order.is_Integer and 0 <= order <= MAX_ORDER):
            raise EquationError(f"the order of diff is a whole number up to the limit of {MAX_ORDER}")
        return _partial(self.value(operands[0]), [self._variable(operands[1])] * int(order))

    def _subs(self, body: Node, variable: Node, value: Node) -> sympy.Expr:
        symbol = self._dummy(variable)
        with self._binding({**self.bound, variable.value: symbol}):
            expr = expand_partials(self.value(body))
        return guarded.substitute(expr, {symbol: self.value(value)})

    def _dummy(self, node: Node) -> sympy.Symbol:
        if node.kind != "name" or node.value in self.signatures:
            raise EquationError("the second argument names the variable, as in integral(u(s, t), s, 0, 1)")
        return self.vocabulary.variables.get(node.value) or sympy.Dummy(node.value)

    def _integral(self, operands: tuple[Node, ...]) -> sympy.Expr:
        require_count("integral(integrand, s, lower, upper)", operands, 4)
        variable = self._dummy(operands[1])
        limits = [self.value(operand) for operand in operands[2:]]
        if any(limit.has(Unknown) for limit in limits):
            raise EquationError("the limits of an integral cannot depend on a state")
        with self._binding({**self.bound, operands[1].value: variable}):
            integrand = expand_partials(self.value(operands[0]))
        if _depth(integrand, sympy.Integral) >= MAX_NESTED_INTEGRALS:
            raise EquationError(f"integrals are nested deeper than the limit of {MAX_NESTED_INTEGRALS}")
        # An integral of unknowns runs over s, unless an integral inside has taken s.
        is_plain = (
            integrand.has(Unknown) and not integrand.has(s) and not any(limit.has(s) for limit in limits)
        )
        renamed = s if is_plain else sympy.Symbol(f"s_{len(integrand.atoms(sympy.Integral)) + 1}'")
        return sympy.Integral(integrand.xreplace({variable: renamed}), (renamed, *limits))


def _partial(expr: sympy.Expr, variables: Sequence[sympy.Symbol]) -> sympy.Expr:
    for variable in variables:
        expr = expr._eval_derivative(variable) if isinstance(expr, Unknown) else Partial(expr, variable)
    if (
        variables
        and max([_depth(expr, Partial), *(sum(unknown.orders) for unknown in unknowns(expr))]) > MAX_ORDER
    ):
        raise EquationError(f"the order of a derivative is above the limit of {MAX_ORDER}")
    return expr


def _depth(expr: sympy.Basic, kind: type) -> int:
    own = len(expr.limits) if isinstance(expr, sympy.Integral) else 1
    return own * isinstance(expr, kind) + max((_depth(argument, kind) for argument in expr.args), default=0)


def _constant(word: Word, arguments: list[sympy.Expr]) -> sympy.Expr:
    """k(x) or f(x, t) may have been given a constant value; but k(1 - x) is a product that lacks its *."""
    if any(argument.has(Unknown) for argument in arguments) or (
        len(arguments) == 1 and not arguments[0].is_Atom
    ):
        raise EquationError(f"{word.stem} is a constant; for a product write {word.stem}*(...)")
    return sympy.S.Zero if word.derivatives or word.primes else sympy.Symbol(word.stem)
