"""What the names and calls of the equation language mean in SymPy."""

import functools
from typing import Any

import sympy
from sympy.core.symbol import Str

from opvar.expressions import guarded, s, t, to_text
from opvar.expressions.builder import require_count
from opvar.expressions.functions import OPERATIONS
from opvar.expressions.syntax import Node
from opvar.expressions.trees import holds
from pde.errors import EquationError
from pde.language.definitions import ParameterBuilder
from pde.language.derivatives import nesting, partial_of
from pde.language.mistakes import not_a_variable, not_declared, product_or_value
from pde.language.names import Word
from pde.terms import Fractional, Partial, Unknown, expand_partials, unknowns


@functools.lru_cache(maxsize=256)
def _dummy_at(name: str, depth: int) -> sympy.Dummy:
    """One symbol for each name and depth, so that SymPy's cache serves the next system too."""
    return sympy.Dummy(name)


class EquationBuilder(ParameterBuilder):
    """Adds unknowns, derivatives and integrals to formulas with parameters."""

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
        return not_declared(name, known, self.signatures)

    def call(self, name: str, operands: tuple[Node, ...]) -> sympy.Expr:
        word = self.vocabulary.word(name)
        if name in self.bound or name in self.vocabulary.variables:
            raise EquationError(
                f"{name} is a variable, and no function",
                f"for a product write {name}*(...), and give a state another name",
            )
        if word.stem in self.signatures:
            point = [self.value(operand) for operand in operands]
            if held := [node for node, place in zip(operands, point, strict=True) if holds(place, Unknown)]:
                raise product_or_value(name, held[0], self.signatures[word.stem])
            return self._unknown(word, point)
        if word.stem in self.parameters:
            return self._parameter(word, [self.value(operand) for operand in operands])
        if variables := self.vocabulary.operator_variables(name):
            require_count(name, operands, 1)
            return partial_of(self.value(operands[0]), [self.vocabulary.variables[v] for v in variables])
        if name not in OPERATIONS:
            return super().call(name, operands)
        if name == "integral":
            return self._integral(operands)
        if name == "diff":
            order = self.order(operands)
            return partial_of(self.value(operands[0]), [self._variable(operands[1])] * order)
        if name == "DiracDelta":
            require_count("delta", operands, 1)
            return self._delta(self.value(operands[0]))
        require_count(name, operands, 3)
        if name == "subs":
            return self._subs(*operands)
        variable = self._variable(operands[1])
        return Fractional(Str(name), self.value(operands[0]), variable, self.value(operands[2]))

    def _variable(self, node: Node) -> sympy.Symbol:
        if node.kind == "name" and node.value not in self.bound and self.vocabulary.is_free(node.value):
            raise not_a_variable(node.value)
        variable = self.value(node)
        if variable not in self.variables and variable not in self.bound.values():
            raise EquationError(f"{variable} is not one of the variables {self.variables}")
        return variable

    def _unknown(self, word: Word, point: list[sympy.Expr] | None) -> sympy.Expr:
        variables = self.signatures[word.stem]
        derivatives = self._derivatives(word, variables)
        if stray := set(derivatives) - set(variables):
            raise EquationError(f"{word.stem} does not depend on {stray.pop()}")
        if point is not None:
            require_count(word.stem, point, len(variables))
            point = self._space_first(point, variables)
            if variables == (t,) and point[0].has(*self.variables[:-1]):
                raise self.undeclared(word.stem)
        key = word, point and tuple(point)
        if key not in self.unknowns:
            self.unknowns[key] = Unknown.of(
                word.stem, variables, point, list(map(derivatives.count, variables))
            )
        return self.unknowns[key]

    def primed(self, expr: sympy.Expr) -> sympy.Expr:
        variables = tuple(variable for variable in self.variables if variable in expr.free_symbols)
        names = {unknown.name for unknown in unknowns(expr)}
        return partial_of(
            expr, [self._prime_variable(f"({to_text(expr)})", names, variables or self.variables)]
        )

    def _delta(self, argument: sympy.Expr) -> sympy.Expr:
        """The delta of a x + b is the derivative of a step at -b/a, over |a|."""
        variable = next((v for v in self.variables if v in argument.free_symbols), None)
        slope = argument.diff(variable) if variable else sympy.S.Zero
        if self._under_integral or holds(argument, Unknown) or slope == 0 or slope.has(*self.variables):
            raise EquationError(
                f"delta({to_text(argument)}) is no point source",
                "write delta(x - c) outside integrals, and u(c, t) for the value at a point",
            )
        step = guarded.apply(
            sympy.Heaviside, [variable + argument.xreplace({variable: sympy.S.Zero}) / slope]
        )
        return Partial(step, variable) / abs(slope)

    def _subs(self, body: Node, variable: Node, value: Node) -> sympy.Expr:
        symbol = self._dummy(variable)
        with self._binding({**self.bound, variable.value: symbol}):
            expr = expand_partials(self.value(body))
        return guarded.substitute(expr, {symbol: self.value(value)})

    def _dummy(self, node: Node) -> sympy.Symbol:
        if node.kind != "name" or node.value in self.signatures:
            raise EquationError("the second argument names the variable, as in integral(u(s, t), s, 0, 1)")
        return self.vocabulary.variables.get(node.value) or _dummy_at(node.value, self.depth)

    def _integral(self, operands: tuple[Node, ...]) -> sympy.Expr:
        require_count("integral(integrand, s, lower, upper)", operands, 4)
        variable = self._dummy(operands[1])
        limits = [self.value(operand) for operand in operands[2:]]
        if any(limit.has(Unknown) for limit in limits):
            raise EquationError("the limits of an integral cannot depend on a state")
        with self._binding({**self.bound, operands[1].value: variable}):
            integrand = expand_partials(self.value(operands[0]))
        deepest = max(len(self.vocabulary.declarations.ends), 1) + 1
        if nesting(integrand, sympy.Integral) >= deepest:
            raise EquationError(f"integrals are nested deeper than the limit of {deepest}")
        # An integral of unknowns runs over s, unless an integral inside has taken s.
        is_plain = integrand.has(Unknown) and not sympy.Tuple(integrand, *limits, *self.variables).has(s)
        renamed = s if is_plain else sympy.Symbol(f"s_{nesting(integrand, sympy.Integral) + 1}'")
        return sympy.Integral(integrand.xreplace({variable: renamed}), (renamed, *limits))
