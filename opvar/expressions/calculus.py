"""The notations for derivatives and integrals. Each becomes a name such as u_x, or diff, subs or integral."""

import re
from collections.abc import Callable, Sequence
from itertools import accumulate, groupby, pairwise, zip_longest

import attrs

from opvar.errors import ExpressionError
from opvar.expressions import dialects
from opvar.expressions.grammar import FACTOR, LOOSEST, SUM, Grammar, times
from opvar.expressions.limits import MAX_NODES, MAX_ORDER
from opvar.expressions.scope import Scope, differential, integration_variables, is_mathematica
from opvar.expressions.syntax import Node, call, integer, operation, shallow, tree_size
from opvar.expressions.text import tree_text
from opvar.expressions.tokens import BRACKETS, NO_GAP, Token, closing, spelled, two_meanings

# With these variables the Laplacian may be that of polar coordinates.
_POLAR = frozenset({"r", "rho", "theta", "phi"})
_AFTER_NUMERATOR = frozenset({"", "+", "-", "*", "=", ",", "∂"})


def parse_tokens(tokens: Sequence[Token], scope: Scope) -> Node:
    """Return the tree of one formula."""
    return Parser(tokens, scope).tree()


def scope_for(tokens: Sequence[Token], scope: Scope, latex: bool) -> Scope:
    """Return the scope with what the text itself tells: its variables of integration and its notation."""
    texts = {token.text for token in tokens}
    if texts.isdisjoint(("[", "∫", "integral", *dialects.INTEGRALS)) and not (latex or "{" in texts):
        return scope
    return attrs.evolve(
        scope,
        dummies=scope.dummies | (integration_variables(tokens) - scope.declared - scope.states),
        latex=latex or any(a.text == "^" and b.text == "{" for a, b in pairwise(tokens)),
        mathematica=scope.mathematica or (not latex and is_mathematica(tokens, scope.variables)),
    )


class Parser(Grammar):
    """The whole grammar."""

    def __init__(self, tokens: Sequence[Token], scope: Scope) -> None:
        plain = not scope.conventions and not scope.open
        super().__init__(tokens if plain else scope.respelled(tokens), scope)
        self.open_integrals = 0

    def special(self) -> Node | None:
        text = self.peek()
        if text in BRACKETS:
            return self._bracketed_derivative()
        if text == "∫":
            with self.deeper():
                return self._integral()
        if text == "∇" or (text == "Delta" and self._at_laplacian()):
            with self.deeper():
                return self._nabla()
        if text in ("D", "Derivative") and self.scope.is_free(text) and (node := self._by_position()):
            return node
        if text == "∂" or (text[:1] == "d" and self._at_leibniz(self.position)):
            with self.deeper():
                start = self.position
                return self._applied(start, *self._derivative())
        return None

    def at_factor(self) -> bool:
        return super().at_factor() and not (self.open_integrals and self._differential())

    def at_derivative(self) -> bool:
        place = self.position + (self.peek() in BRACKETS)
        text = self.tokens[place].text
        return text in ("∂", "∇") or (text[:1] == "d" and self._at_leibniz(place))

    def suffix(self, node: Node) -> Node | None:
        text = self.peek()
        if text == "_":
            self.position += 1
            return self._with_arguments(self.differentiated(node, self._subscript()))
        if self.take("'"):
            return operation("'", node)
        if text == "." and self.peek(1) in ("diff", "subs", "dot") and self.peek(2) == "(":
            self.position += 2
            return self.called("." + self.peek(-1), (node, *self.arguments()))
        return super().suffix(node)

    def evaluated(self, factor: Node) -> Node | None:
        """Read ``u|_{x = 0}``."""
        if self.peek() != "|" or self.peek(1) != "_" or self.in_bars:
            return None
        self.position += 2
        place = self.bracket() if self.peek() in BRACKETS else factor
        rules = [dialects.equality(rule) for rule in (place.operands if place.kind == "list" else [place])]
        if not all(rules) or self.peek() == "^":
            raise ExpressionError(
                "a bar takes the place at which a term is evaluated", "write u|_{x=0}, or u(0, t)"
            )
        inverse = factor[:2] == ("operator", "/")
        for rule in rules:
            factor = call("subs", factor.operands[0] if inverse else factor, *rule)
            factor = operation("/", factor) if inverse else factor
        return shallow(factor)

    def tree(self) -> Node:
        """Mathematica's ``f /. x -> 0`` may close a formula."""
        tree = self.formula(LOOSEST)
        while self.peek() == "/.":
            tree = self._replaced(tree)
        if self.peek():
            raise self.unexpected()
        return tree

    def enclosed(self, in_bars: bool = False) -> Node:
        outer, self.open_integrals = self.open_integrals, 0
        node = super().enclosed(in_bars)
        while self.peek() == "/.":
            node = self._replaced(node)
        self.open_integrals = outer
        return node

    def _replaced(self, node: Node) -> Node:
        self.position += 1
        variable = self.simple()
        if not self.take("->"):
            raise ExpressionError("/. takes one rule", "write f /. x -> 0")
        return shallow(call("subs", node, variable, self.formula(SUM)))

    def called(self, name: str, arguments: tuple[Node, ...]) -> Node:
        """A name that follows a dot is a function, whatever the user has declared."""
        is_function = name[0] == "." or (name == "D" and len(arguments) > 1 and self.scope.mathematica)
        name = name.lstrip(".")
        is_alias = name in dialects.ALIASES and (is_function or self.scope.is_alias(name))
        if not (
            is_alias or (name in ("diff", "subs", "integral") and (is_function or self.scope.is_free(name)))
        ):
            return Node(
                "call", name, self._point(arguments) if self.scope.may_be_unknown(name) else arguments
            )
        if name in dialects.DERIVATIVES:
            return self._diff(name, arguments)
        if name in dialects.LAPLACIANS | dialects.GRADIENTS | dialects.DIVERGENCES:
            return self._vector_calculus(name, arguments[0], arguments[1:])
        return shallow(dialects.translated(name, arguments))

    def _point(self, arguments: tuple[Node, ...]) -> tuple[Node, ...]:
        """Read ``u(x = 0, t)``, if the variables are in their usual order."""
        names = [*self.scope.space, "t"]
        return tuple(
            sides[1] if (sides := dialects.equality(node)) and sides[0] == Node("name", name) else node
            for node, name in zip_longest(arguments, names[: len(arguments)])
        )

    # Derivatives.

    def differentiated(self, node: Node, variables: Sequence[str]) -> Node:
        """Return the derivative. That of ``u(0, t)`` in x is ``u_x(0, t)``, as on paper."""
        if len(variables) > MAX_ORDER:
            raise ExpressionError(f"the order of a derivative is above the limit of {MAX_ORDER}")
        if node.kind == "index":
            return node._replace(
                operands=(self.differentiated(node.operands[0], variables), *node.operands[1:])
            )
        for variable, group in groupby(variables):
            order = len(list(group))
            name = f"{node.value}_{variable * order}"
            if self._takes_suffix(node, variable) and "'" not in name and name not in self.scope.declared:
                node = node._replace(value=name)
            else:
                node = call("diff", node, Node("name", variable), *[integer(order)] * (order > 1))
        return shallow(node)

    def _takes_suffix(self, node: Node, variable: str) -> bool:
        """Return whether the node is a function by name, at a point that does not depend on the variable."""
        scope = self.scope
        if node.kind not in ("name", "call") or variable not in scope.variables:
            return False
        point = [
            part.value for each in node.operands for part in each.walk() if part.kind in ("name", "call")
        ]
        is_fixed = all(name in scope.constants or name == "pi" or scope.is_variable(name) for name in point)
        is_function = scope.may_be_unknown(node.value) or node.value in scope.declared - scope.constants
        return is_function and is_fixed and variable not in point

    def _diff(self, name: str, arguments: tuple[Node, ...]) -> Node:
        """Read the variables as ``x, 2``, ``x, x``, ``(x, 2)`` or ``{x, 2}``."""
        node, *rest = arguments
        if not rest or rest[0].kind == "constant":
            shown = tree_text(node)
            raise ExpressionError(
                f"{name}({shown}, ...) needs its variable", f"write diff({shown}, x, 2) or u_xx"
            )
        steps: list[tuple[Node, ...]] = []
        for item in rest:
            is_variable = item.kind == "name" and item.value not in self.scope.declared
            if item.kind == "list":
                steps.append(item.operands)
            elif steps and len(steps[-1]) == 1 and not is_variable:
                steps[-1] += (item,)
            else:
                steps.append((item,))
        if len(steps) > MAX_ORDER:
            raise ExpressionError(f"the order of a derivative is above the limit of {MAX_ORDER}")
        for step in steps:
            node = call("diff", node, *step)
        return shallow(node) if len(steps) > 1 else node

    def _by_position(self) -> Node | None:
        """Read Mathematica's ``Derivative[1, 0][u][0, t]``, and Maple's ``D[1](u)(0, t)`` and ``D(u)(0)``."""
        head = "".join(token.text for token in self.tokens[self.position : self.position + 24])
        match = re.match(r"(Derivative|D)(?:\[(\d(?:,\d)*)\])?[(\[][^\W\d]\w*[)\]][(\[]", head)
        if not match:
            return None
        self.position += 1
        numbers = [int(node.value) for node in self.arguments()] if match[2] else [1]
        (function,), point = self.arguments(), self.arguments()
        names = [*self.scope.space, "t"][: len(point)] if len(point) > 1 else ["'"]
        if len(names) > 1 and (point[0] == Node("name", "t") or point[-1].value == names[-2]):
            names = [names[-1], *names[:-1]]  # time comes first
        if match[1] == "D":  # Maple lists the places of the variables, and Mathematica their orders.
            orders = [numbers.count(place) for place in range(1, len(names) + 1)]
            numbers = orders if sum(orders) == len(numbers) else []
        if not len(numbers) == len(names) == len(point) or sum(numbers) > MAX_ORDER:
            raise ExpressionError(
                f"the derivative of {function.value} does not match its arguments", "write u_x(0, t)"
            )
        suffix = "".join(name * order for name, order in zip(names, numbers, strict=True))
        return Node("call", function.value + "_" * (len(point) > 1 and bool(suffix)) + suffix, point)

    def _shorten(self, count: int) -> None:
        """Drop the first letters of the present name, which have been read."""
        token = self.token
        lengths = accumulate(len(spelled(letter)) for letter in token.typed)
        if typed := token.typed[sum(length <= count for length in lengths) :]:
            kind = "number" if typed.isdigit() else "name"
            self.tokens[self.position] = token._replace(
                kind=kind, text=spelled(typed), typed=typed, gap=NO_GAP
            )
        else:
            self.position += 1

    def _subscript(self) -> list[str]:
        """Read the variables of a subscript. A name that runs on, as in ``∂_xu``, is left to be read."""
        if self.token.kind != "name":
            raise ExpressionError(
                "a subscript names the variables of a derivative", "write (...)_x or (...)_xx"
            )
        variables, rest = self.scope.leading_variables(self.peek())
        if not variables:  # The builder says that this is no variable.
            variables, rest = (self.peek().rstrip("'") if len(set(self.peek())) > 1 else self.peek()[0],), ""
        self._shorten(len(self.peek()) - len(rest))
        return list(variables)

    def _order(self) -> int:
        """Read the power on a sign of differentiation."""
        if not self.take("^"):
            return 1
        order = self.simple().value
        if not getattr(order, "is_Integer", False) or not 0 < order <= MAX_ORDER:
            raise ExpressionError(
                f"the order of a derivative is a whole number up to the limit of {MAX_ORDER}",
                "for a fractional order write caputo(u, t, 0.5) or rl(u, x, 1.5)",
            )
        return int(order)

    def _slash(self, place: int) -> int:
        """Return where the numerator that begins here meets a denominator of the same sign, or 0."""
        sign = self.tokens[place].text[0]
        for _ in range(MAX_ORDER):
            place = closing(self.tokens, place + 1)
            if place >= len(self.tokens) - 1 or self.tokens[place].text == "/":
                break
            if self.tokens[place].text in _AFTER_NUMERATOR:
                return 0
        below = [token.text for token in self.tokens[place : place + 3]] + ["", ""]
        return place if below[0] == "/" and below[1 + (below[1] == "(")][:1] == sign else 0

    def _at_leibniz(self, place: int) -> bool:
        """Return whether a d begins a derivative, and no quotient of the user's own names."""
        if not (slash := self._slash(place)):
            return False
        scope, above, following = self.scope, self.tokens[place].text, self.tokens[place + 1].text
        end = slash + 1 + (self.tokens[slash + 1].text == "(")
        below = self.tokens[end].text
        if below == "d" and self.tokens[end + 1].kind == "name":
            end += 1
            below += self.tokens[end].text
        variables = scope.leading_variables(below[1:])
        is_wrong_variable = scope.conventions and not scope.open and len(self.tokens[end].typed) <= 2
        if not scope.is_free(below) or not (
            (re.fullmatch(r"\d?|d.+", variables[1]) and variables[0]) or is_wrong_variable
        ):
            return False
        if above == "d":
            # With a parameter d, d/dx(u) is d over u_x; and in a kernel, dx is a parameter too.
            is_quotient = slash == place + 1 and self.tokens[end + 1].text == "(" and "d" in scope.declared
            return not is_quotient and not (scope.open and self._is_quotient(place, slash, end))
        is_operator = following == "(" and scope.spells(above[1:])
        return scope.is_free(above) and not scope.open and not is_operator

    def _is_quotient(self, place: int, slash: int, end: int) -> bool:
        """Return whether ``d/dx`` or ``d^2/dx^2``, which ends at `end`, has nothing to act on."""
        if self.tokens[end + 1].text == "^":
            end = closing(self.tokens, end + 2)
        after = [token for token in self.tokens[end + 1 : end + 3] if token.text not in (")", "}")][:1]
        has_operand = bool(after) and (after[0].kind == "name" or after[0].text in BRACKETS)
        return not (
            has_operand or (self.tokens[slash - 1].text == ")" and self.tokens[place + 1].text != "^")
        )

    def _derivative(self) -> tuple[Node | None, list[str]]:
        """Read ``∂u/∂x``, ``d²/dx²`` or ``∂_x``: the operand, if it stands inside, and the variables."""
        start, slash = self.position, self._slash(self.position)
        sign = self.peek()[0]
        self._shorten(1)
        order = self._copied_order() or self._order()
        if not slash or self.peek()[:1] == "_":
            if not self._underscore() and not self.scope.leading_variables(self.peek())[0]:
                raise ExpressionError("this ∂ has no variable", "write ∂u/∂x, ∂_x u or u_x")
            return None, self._subscript() * order * self._order()
        factors = []
        while self.position < slash:
            factors.append(self.power())
        self.position += 1
        bracketed, variables = self.take("("), list[str]()
        while len(variables) < order and self.peek()[:1] == sign:
            variables += self._denominator()
        if len(variables) != order or (bracketed and not self.take(")")):
            raise ExpressionError(
                f"in {self.since(start)} the orders above and below differ",
                f"write {sign}^2u/{sign}x^2 for a second derivative, and ({sign}u/{sign}x)^2 for a square",
            )
        return (times(*factors) if factors else None), variables

    def _denominator(self) -> list[str]:
        self._shorten(1)
        variables = self._subscript()
        return variables + variables[-1:] * ((self._copied_order() or self._order()) - 1)

    def _copied_order(self) -> int:
        """Read an order in ``∂2u/∂x2``, where copying has lost the superscripts; else return 0."""
        digit = self.peek()[:1]
        if self.token.gap or digit not in ("2", "3", "4"):
            return 0
        self._shorten(1)
        return int(digit)

    def _applied(self, start: int, operand: Node | None, variables: list[str]) -> Node:
        if operand is not None:
            return self._with_arguments(self.differentiated(operand, variables))
        return self._prefixed(start, lambda node: self.differentiated(node, variables))

    def _prefixed(self, start: int, apply: Callable[[Node], Node]) -> Node:
        """Apply an operator to the next factor, unless a reader could take it to reach further."""
        if not self.at_factor():
            raise ExpressionError(
                f"{self.since(start)} has nothing to act on", "write it on each term, as in u_t + c*u_x"
            )
        bracketed, operand = self.peek() in BRACKETS, self.power()
        if not bracketed and operand[:2] == ("operator", "^"):
            base, exponent = operand.operands
            meanings = apply(operand), operation("^", apply(base), exponent)
            raise two_meanings(self.since(start), *map(tree_text, meanings))
        names = [node.value for node in operand.walk() if node.kind in ("name", "call")]
        if not any(map(self.scope.may_be_unknown, names)) and (self.peek() == "*" or self.at_factor()):
            self.take("*")
            factor = self.formula(FACTOR)
            meanings = times(apply(operand), factor), apply(times(operand, factor))
            raise two_meanings(self.since(start), *map(tree_text, meanings))
        if not bracketed and self.at_factor():
            self.require_end(start, apply, operand)
        return apply(operand)

    def _with_arguments(self, node: Node) -> Node:
        """Read the point in ``∂u/∂x(0, t)``."""
        inner = node.operands[0] if node.kind == "index" else node
        if inner.kind != "name" or self.peek() != "(":
            return node
        inside = self.tokens[self.position + 1 : closing(self.tokens, self.position)]
        if any(token.kind == "name" and self.scope.may_be_unknown(token.text) for token in inside):
            return node
        inner = Node("call", inner.value, self.arguments())
        return node._replace(operands=(inner, *node.operands[1:])) if node.kind == "index" else inner

    def _bracketed_derivative(self) -> Node | None:
        """Read ``(d/dx)(...)`` and ``(∂u/∂x)(0, t)``."""
        if self.peek(1) == "∇" or not self.at_derivative():
            return None
        start = self.position
        inside = "".join(token.text for token in self.tokens[start + 1 : closing(self.tokens, start)])
        variables = "|".join(map(re.escape, self.scope.variables | self.scope.dummies))
        power = r"(\^[({]?\d[)}]?)?"
        if not re.fullmatch(f"[∂d]{power}(/([∂d]({variables}){power})+|_({variables})+{power})", inside):
            return self._with_arguments(self.bracket())
        self.position += 1
        with self.deeper():
            operand, names = self._derivative()
            if not self.take(*BRACKETS.values()):
                raise self.unexpected()
            return self._applied(start, operand, names)

    # The gradient, the divergence and the Laplacian.

    def _at_laplacian(self) -> bool:
        following = self.tokens[self.position + 1]
        is_operator = self.scope.conventions and not self.scope.open and self.scope.is_free("Delta")
        return is_operator and (following.kind == "name" or following.text in ("^", *BRACKETS))

    def _nabla(self) -> Node:
        start, is_nabla = self.position, self.peek() == "∇"
        self.position += 1
        if is_nabla and self.take("·", "."):
            return self._prefixed(start, lambda node: self._vector_calculus("div", node))
        order = self._order() * (1 if is_nabla else 2)
        if order == 1:
            return self._prefixed(start, lambda node: self._vector_calculus("grad", node))
        if order % 2:
            raise ExpressionError(f"∇^{order} has no one meaning", "write the derivatives out, as u_xxx")

        def repeated(node: Node) -> Node:
            if not is_nabla and node.kind == "name" and not self.scope.may_be_unknown(node.value):
                raise ExpressionError(
                    f"Δ{node.value} is not declared", "give it in parameters=, or write a Laplacian with ∇^2"
                )
            for _ in range(order // 2):
                node = self._vector_calculus("laplacian", node)
            return node

        return self._prefixed(start, repeated)

    def _vector_calculus(self, name: str, node: Node, rest: Sequence[Node] = ()) -> Node:
        axes = self.scope.space
        if not axes:
            raise ExpressionError(f"the {name} needs the space variables", "give them, as in domain=(0, 1)")
        if rest and [tree_text(axis) for axis in (rest[0].operands or rest)] != list(axes):
            raise ExpressionError(
                f"the {name} is taken in all the space variables", "write the derivatives out"
            )
        if (polar := _POLAR.intersection(axes)) and (len(axes) > 1 or name not in dialects.GRADIENTS):
            r = min(polar, key=len)
            raise ExpressionError(
                f"with the variable {r}, the {name} may be that of a line, a cylinder or a sphere",
                f"write it out, as u_{r}{r}, u_{r}{r} + u_{r}/{r} or u_{r}{r} + 2*u_{r}/{r}",
            )
        if tree_size(node) * len(axes) > MAX_NODES // 10:
            raise ExpressionError(f"written out, the {name} passes the limit of {MAX_NODES // 10} symbols")
        if name in dialects.DIVERGENCES and len(axes) > 1:
            parts = [Node("index", None, (node, integer(slot))) for slot in range(len(axes))]
            terms = [call("diff", part, Node("name", axis)) for part, axis in zip(parts, axes, strict=True)]
            # This term is zero, and fixes the size of the vector.
            zeros = Node("list", "[", (integer(0),) * len(axes))
            terms.append(times(zeros, operation("@", node)))
        else:
            terms = [self.differentiated(node, [axis] * (1 + (name in dialects.LAPLACIANS))) for axis in axes]
        if len(terms) == 1:
            return terms[0]
        return Node("list", "[", tuple(terms)) if name in dialects.GRADIENTS else operation("+", *terms)

    # Integrals.

    def _differential(self) -> str:
        variable = differential(self.tokens, self.position)
        return (
            variable
            if variable and self.scope.is_free("d" + variable) and not self._slash(self.position)
            else ""
        )

    def _integral(self) -> Node:
        """Read ``∫_a^b f ds``."""
        self.position += 1
        limits: dict[str, Node] = {}
        while len(limits) < 2 and (sign := self.take("^") or self._underscore()):
            upper, _, lower = self.peek().partition("_")
            if sign == "^" and lower and not limits:  # as in ∫^x_0
                self._shorten(len(upper))
                limits[sign] = Node("name", upper)
            else:
                limits[sign] = self.simple()
        advice = "write ∫_0^1 f(s) ds, or integral(f(s), s, 0, 1)"
        if len(limits) < 2:
            raise ExpressionError("an integral needs both its limits", advice)
        self.open_integrals += 1
        integrand = integer(1) if self._differential() else self.formula(SUM)
        self.open_integrals -= 1
        if not (variable := self._differential()):
            raise ExpressionError("an integral must end in its differential", advice)
        self.position += 1 + (self.peek() == "d")
        return call("integral", integrand, Node("name", variable), limits["_"], limits["^"])

    def _underscore(self) -> str:
        """Read the sign of a subscript. After an exponent it is the start of a name."""
        if self.peek()[:1] != "_":
            return ""
        self._shorten(1)
        return "_"
