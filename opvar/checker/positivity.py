"""Decide whether ``Re <v, F v> >= 0`` for all v."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import attrs

from opvar.checker.enclosed import BoundedTerm, Enclosed, to_enclosed
from opvar.checker.forms import Form
from opvar.checker.matrices import is_pointwise_positive, matrix_work
from opvar.checker.operators import Remainder, SplitOperator, Square, is_zero, split
from opvar.checker.rationals import Rationals
from opvar.checker.reading import FormBall, read
from opvar.checker.reduction import deflated, integrated, null_vectors
from opvar.checker.sections import prove_coercive
from opvar.checker.squares import without_squares
from opvar.checker.verdicts import (
    Negative,
    NegativeMultiplier,
    NotPosed,
    Unproved,
    Unresolved,
    Verdict,
    weakest,
)
from opvar.errors import OpvarError
from opvar.operators import Opvar
from opvar.support.budget import Budget

MAX_DEGREE = 256
# Bareiss's elimination of polynomials is too slow past this many functions.
_MAX_POINTWISE = 16
# Past this degree it is quicker to take squares out first, and keep these numbers of their moments.
_PLAIN_DEGREE, _MOMENTS = 64, (4, 12, 32)


class _Task(NamedTuple):
    strict: bool
    max_degree: int
    budget: Budget


def check_positive(
    F: Opvar | SplitOperator | Enclosed,
    *,
    remainders: Sequence[Remainder] = (),
    squares: Sequence[Square] = (),
    strict: bool = False,
    max_degree: int | None = None,
    budget: Budget | None = None,
) -> Verdict:
    """Try to prove ``Re <v, F v> >= 0``, whatever the remainders that are added to it.

    `strict` asks for ``>= ε |v|²`` with some ``ε > 0``. The `squares` are subtracted first, which helps where
    the multiplier nearly vanishes. Work past the budget raises `OverBudget`.

    >>> V = Opvar(R1=1)
    >>> check_positive(1 - 2.467 * V.H @ V).rigor, check_positive(1 - 2.468 * V.H @ V).refuted
    ('exact', True)
    """
    local = to_enclosed(F)
    operator = split(local.polynomial)
    if operator.range != operator.source:
        raise OpvarError(f"an operator from {operator.source} to {operator.range} has no sign")
    for remainder in remainders:
        operator -= remainder.bound()
    for square in squares:
        operator -= square.operator()
    rigor = weakest(local.rigor, "enclosed" if remainders else "exact")
    task = _Task(strict, MAX_DEGREE if max_degree is None else max_degree, budget or Budget())
    try:
        ball = read(operator, task.budget)
        if local.terms:
            bounded = _less_terms(operator, local.terms, _shape(ball), task.budget)
            if not (bounded or all(term.is_tiny for term in local.terms)):
                raise NotPosed("a formula is not resolved, and its remainder has no bound in the form's norm")
            ball, rigor = (bounded, rigor) if bounded else (ball, "floating")
        degree = _prove(ball, task)
    except Unproved as error:
        return (
            attrs.evolve(error.verdict, refuted=False, posed=False) if rigor == "floating" else error.verdict
        )
    return Verdict(True, weakest(rigor, "enclosed" if ball.deviations else "exact"), degree=degree)


def check_zero(F: Enclosed) -> Verdict:
    """Decide ``F == 0``. That cannot be posed where a formula leaves a remainder."""
    if F.terms:
        return Verdict(False, reason="it holds a formula that is no polynomial", posed=False)
    return Verdict(True, F.rigor) if is_zero(F.polynomial) else Verdict(False, reason="its sides differ")


def _less_terms(
    operator: SplitOperator, terms: Sequence[BoundedTerm], shape: Any, budget: Budget
) -> FormBall | None:
    """Subtract bounds on the terms. Return None if those are in a stronger norm than the form itself."""
    for by_parts in (False, True):
        ball = read(operator - sum(term.remainder(by_parts).bound() for term in terms), budget)
        if _shape(ball) == shape:
            return ball
    return None


def _shape(ball: FormBall) -> tuple[int, int, int] | None:
    """Return the sizes of the reduced form, and the number of its null vectors."""
    with suppress(Unproved):
        ball = integrated(ball)
        return ball.centre.finite, ball.centre.functions, null_vectors(ball).shape[0]
    return None


def _prove(ball: FormBall, task: _Task) -> int:
    reduced = ball if task.strict else integrated(ball)
    F = reduced.centre
    if not F.finite + F.functions:
        return 0
    try:
        return _prove_coercive((reduced if task.strict else deflated(reduced)).lower_bound(), task)
    except Unproved as error:
        in_multiplier = isinstance(error, NegativeMultiplier | NotPosed)
        if task.strict or not F.functions:
            raise
        if reduced.deviations and in_multiplier:
            # No multiple of the identity fits under a multiplier that vanishes somewhere.
            return max(_prove(FormBall(vertex), task) for vertex in reduced.vertices())
        if reduced.deviations or isinstance(error, Negative) or F.functions > _MAX_POINTWISE:
            raise
        # A multiplier that is only semidefinite can still be left out.
        if not is_pointwise_positive(F.R):
            raise NegativeMultiplier from None
        with suppress(Unproved):
            return _prove(FormBall(F._replace(R=Rationals.zeros(1, 1, F.functions, F.functions))), task)
        raise


def _prove_coercive(F: Form, task: _Task) -> int:
    if task.max_degree > _PLAIN_DEGREE and F.functions <= _MAX_POINTWISE:
        with suppress(Unresolved):
            return prove_coercive(F, *task._replace(max_degree=_PLAIN_DEGREE))
        for count in _MOMENTS:
            task.budget.spend(matrix_work(4 * F.functions * count, count))
            try:
                return prove_coercive(without_squares(F, count), *task._replace(max_degree=2 * _PLAIN_DEGREE))
            except Unproved as error:
                if not isinstance(error, Negative):
                    break
    return prove_coercive(F, *task)
