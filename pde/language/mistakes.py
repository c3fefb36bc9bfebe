"""The errors for a name that is not declared or is misused, each with what may have been meant."""

import re
from collections.abc import Collection, Iterable, Sequence

from opvar.expressions import t, x
from opvar.expressions.builder import suggestion
from opvar.expressions.functions import FUNCTION_NAMES
from opvar.expressions.latex import GREEK
from opvar.expressions.syntax import Node
from opvar.expressions.text import tree_text
from pde.errors import EquationError
from pde.model import Variables


def wrong_arguments(name: str, variables: Variables, given: Sequence[Node], used_once: bool) -> EquationError:
    if used_once and len(given) < len(variables):
        return not_declared(name)
    cause = f"{name} takes the argument{'s' * (len(variables) > 1)} ({', '.join(map(str, variables))})"
    if len(given) > len(variables):
        domain = "(0, 1)" if variables == (t,) and len(given) == 2 else '{"x": (0, 1), "y": (0, 1)}'
        return EquationError(
            f"{cause}, not {len(given)}",
            f"each space variable needs its interval, as in domain={domain}, and a known function belongs in "
            "parameters=",
        )
    if len(given) == 1 and given[0].kind == "operator":
        return product_or_value(name, given[0], variables, cause)
    if variables == (x, t):
        cause += f": write {name}(0, t) for the value at x = 0, and {name}(x, 0) for the initial data"
    return EquationError(cause)


def product_or_value(name: str, argument: Node, variables: Variables, cause: str = "") -> EquationError:
    """Return the error for ``u(1 - u)``."""
    inner, point = tree_text(argument), ", ".join(map(str, variables))
    return EquationError(
        f"{name}({inner}) has two meanings, a product or a value of {name} at a point"
        + f" ({cause})" * bool(cause),
        f"write {name}*({inner}) for the product, or a value as {name}({point}), with no state in the point",
    )


def not_declared(name: str, known: Iterable[str] = (), states: Iterable[str] = ()) -> EquationError:
    """Say that a name is not declared, what may have been meant, and how to declare it."""
    name = forgotten_factor(name, {*known, *states}) or name
    others = {other for other in (*known, *states, *FUNCTION_NAMES) if not f"{other}_".startswith(f"{name}_")}
    hint = suggestion(name, others)
    for state in states:
        if re.fullmatch(f"d2?{re.escape(state)}(_?d[xt]2?)?|{re.escape(state)}[xt]+", name):
            hint = f" (write a derivative as {state}_t or {state}_xx, and a product as {state}*x)"
        suffix = re.fullmatch(f"{re.escape(state)}_[xt]*?([a-su-z]|{'|'.join(GREEK)})\\1*[xt]*", name)
        if suffix:
            error = not_a_variable(suffix[1])
            cause = f"{name} is no derivative of {state}: {error.cause}"
            return EquationError(cause, f"{error.remedy}, or {name} in parameters=")
    return EquationError(
        f"the name {name} is not declared{hint}",
        f'give it in parameters={{"{name}": ...}} or inputs=["{name}"]',
    )


def forgotten_factor(name: str, known: Collection[str]) -> str:
    """Return an unknown Greek letter that stands before a known name, as alpha in ``αu``."""
    letters = (letter for letter in GREEK if name.startswith(letter) and letter not in known)
    return next((letter for letter in letters if name.removeprefix(letter) in known), "")


def not_a_variable(name: str) -> EquationError:
    remedy = f'declare it with its interval, as in domain={{"{name}": (0, 1)}}'
    normal = ", or write a normal derivative as u_x or -u_x" if name in ("n", "nu") else ""
    return EquationError(f"{name} is not a variable", remedy + normal)
