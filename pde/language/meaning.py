"""What the names and calls of the equation language mean in SymPy."""

from typing import Any

import sympy
from sympy.core.symbol import Str

from opvar.expressions import guarded, s, t
from opvar.expressions.builder import require_count
from opvar.expressions.syntax import Node
from opvar.expressions.trees import holds
from pde.errors import EquationError
from pde.language.definitions import ParameterBuilder
from pde.language.derivatives import nesting, partial_of
from pde.language.names import MAX_ORDER, OPERATIONS, Word, undeclared_advice
from pde.terms import Fractional, Unknown, expand_partials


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
            return partial_of(self.value(operands[0]), [self.vocabulary.variables[v] for v in variables])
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

    def _unknown(self, word: Word, point: list[sympy.Expr] | None) -> sympy.Expr:
        variables = self.signatures[word.stem]
        derivatives = self._derivatives(word, variables)
        if stray := set(derivatives) - set(variables):
            raise EquationError(f"{word.stem} does not depend on {stray.pop()}")
        if point is not None:
            require_count(word.stem, point, len(variables))
            if any(holds(place, Unknown) for place in point):
                raise EquationError(
                    f"the arguments of {word.stem} hold a state; for a product write {word.stem}*(...)"
                )
            point = self._space_first(point, variables)
            if variables == (t,) and point[0].has(*self.variables[:-1]):
                raise self.undeclared(word.stem)
        return Unknown.of(word.stem, variables, point, [derivatives.count(v) for v in variables])

    def _diff(self, operands: tuple[Node, ...]) -> sympy.Expr:
        require_count("diff(expression, variable, order)", operands, 2, 3)
        order = self.value(operands[2]) if len(operands) == 3 else sympy.S.One
        if not (order.is_Integer and 0 <= order <= MAX_ORDER):
            raise EquationError(f"the order of diff is a whole number up to the limit of {MAX_ORDER}")
        return partial_of(self.value(operands[0]), [self._variable(operands[1])] * int(order))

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
        deepest = max(len(self.vocabulary.declarations.ends), 1) + 1
        if nesting(integrand, sympy.Integral) >= deepest:
            raise EquationError(f"integrals are nested deeper than the limit of {deepest}")
        # An integral of unknowns runs over s, unless an integral inside has taken s.
        is_plain = integrand.has(Unknown) and not sympy.Tuple(integrand, *limits, *self.variables).has(s)
        renamed = s if is_plain else sympy.Symbol(f"s_{nesting(integrand, sympy.Integral) + 1}'")
        return sympy.Integral(integrand.xreplace({variable: renamed}), (renamed, *limits))
