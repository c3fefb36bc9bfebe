"""The options that a user may set, checked."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from galerkin.errors import GalerkinError, MethodError
from galerkin.methods.elements.survey import distinct
from galerkin.options import Options, refuse_stepping
from opvar.errors import ExpressionError
from opvar.expressions import parse_expression, x
from opvar.expressions.callables import Call
from opvar.support.arguments import is_whole
from pde.system import System

_HIGHEST_DEGREE, _MOST_ELEMENTS, _MOST_STEPS = 256, 100_000, 1e6


def check_options(system: System, options: Options) -> None:
    """Refuse the common options that the method cannot honour."""
    if options.t_end == math.inf:
        raise MethodError(
            'method "elements" needs a finite t_end; for the final state, solve the steady problem'
        )
    if system.steady:
        refuse_stepping(options)
    if options.integrator not in (None, "radau"):
        raise MethodError(f'method "elements" has only the integrator "radau", not {options.integrator!r}')
    if options.dt is not None and options.t_end is not None and options.t_end > _MOST_STEPS * options.dt:
        raise GalerkinError(f"dt = {options.dt:g} asks for more than {_MOST_STEPS:.0f} steps; leave it out")


def chosen_mesh(
    breaks: np.ndarray, elements: Any, degree: int | None, degrees: Any
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the user's edges, which include the `breaks`, and degrees; None for what is left open."""
    if degree is not None and degrees is not None:
        raise GalerkinError("give degree or degrees, not both")
    own = _degrees(degrees if degree is None else [degree])
    if (isinstance(elements, str) and elements == "auto") or (elements is None and own is None):
        if degrees is not None:
            raise GalerkinError('with elements="auto" give one degree for all, as in degree=8')
        return None, own
    edges = breaks if elements is None else _edges(breaks, elements)
    if own is not None and degrees is not None and len(own) != len(edges) - 1:
        listed = np.array2string(edges, precision=6, separator=", ", threshold=12)
        raise GalerkinError(
            f"there are {len(own)} degrees for {len(edges) - 1} element(s), with edges {listed}"
        )
    return edges, own


def _degrees(given: Any) -> np.ndarray | None:
    if given is None:
        return None
    whole = np.iterable(given) and all(isinstance(each, numbers.Integral) for each in given)
    if not whole or not len(given) or not all(2 <= each <= _HIGHEST_DEGREE for each in given):
        raise GalerkinError(
            f"the degree of each element is a whole number from 2 to {_HIGHEST_DEGREE}, not {given!r:.60}; "
            "for more points, use more elements"
        )
    return np.array(given, int)


def _edges(breaks: np.ndarray, elements: Any) -> np.ndarray:
    lower, upper = breaks[0], breaks[-1]
    if is_whole(elements, 1, _MOST_ELEMENTS):
        places = np.linspace(lower, upper, int(elements) + 1)
    else:
        try:
            places = np.array(elements, float)
        except (TypeError, ValueError):
            places = np.zeros(())
    if places.ndim != 1 or not 0 < len(places) <= _MOST_ELEMENTS + 1:
        raise GalerkinError(
            f'elements is "auto", a count from 1 to {_MOST_ELEMENTS} or a list of edges, not {elements!r:.60}'
        )
    slack = 1e-12 * (upper - lower)
    if not ((np.diff(places) > 0).all() and lower - slack <= places[0] and places[-1] <= upper + slack):
        raise GalerkinError(f"the edges of the elements must rise, within the domain [{lower:g}, {upper:g}]")
    # An edge that differs from a jump by rounding is that jump.
    apart = np.abs(places[:, None] - breaks).min(axis=1) > slack
    return distinct([*breaks, *places[apart]], (lower, upper))


def checked_guess(system: System, guess: Any) -> dict[tuple[str, int], sympy.Expr]:
    """Return the guess as if it were initial data."""
    if not system.steady:
        raise GalerkinError("guess is for steady problems; this one starts from its initial data")
    if not isinstance(guess, Mapping) or not guess.keys() <= system.states.keys():
        raise GalerkinError(f"guess is a dict by state, with keys among: {', '.join(system.states)}")
    return {(name, 0): _formula(system, name, value) for name, value in guess.items()}


def _formula(system: System, name: str, value: Any) -> sympy.Expr:
    try:
        if isinstance(value, str):
            return parse_expression(value, {**system.parameters, "x": x})
        if isinstance(value, sympy.Expr) and {each.name for each in value.free_symbols} <= {"x"}:
            return value.xreplace(dict.fromkeys(value.free_symbols, x))
    except ExpressionError as error:
        raise GalerkinError(f"the guess of {name} is a function of x: {error}") from None
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        return sympy.S.One * value
    if callable(value):
        return Call.of(value, f"the guess of {name}", [x])
    raise GalerkinError(f"the guess of {name} is a number, a formula in x or a callable, not {value!r:.60}")
