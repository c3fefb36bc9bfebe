"""Exact changes of a symmetric form that keep its sign, until it can be coercive.

``T* P A + A* P T`` is compact, so no margin fits under it. After integration by parts it is a form in, say,
``u_x`` and the boundary values, and without its null vectors it can have a margin there.
"""

from functools import partial

import flint
import numpy as np

from opvar.checker.forms import Form, block_matrix, finite_rank_form
from opvar.checker.polynomials import at_one, derivative, hilbert, product
from opvar.checker.rationals import Rationals, powers_of_two
from opvar.checker.reading import FormBall
from opvar.checker.verdicts import Negative, NotPosed

# A Mersenne prime of one machine word. Ranks modulo it only tell where to look for null vectors.
_PRIME = 2**61 - 1
# Each round lowers the degree of some rows, so this is past the degree of any kernel that can be checked.
_MAX_ROUNDS = 128


def integrated(ball: FormBall) -> FormBall:
    """Integrate by parts until the multipliers vanish identically in no common constant direction.

    Functions whose rows are zero are dropped on the way.
    """
    for _ in range(_MAX_ROUNDS):
        used = np.any([block.nonzero.any(axis=(0, 1, 3)) for F in ball.forms for block in F[2:]], axis=0)
        if not used.all():
            ball = ball.map(
                partial(Form.restricted, finite=np.ones(ball.centre.finite, bool), functions=used)
            )
        if not (size := ball.centre.functions):
            return ball
        directions = Rationals.joined([F.R.reshape(-1, size) for F in ball.forms], 0).null_space()
        if not directions.shape[0]:
            return ball
        directions, pivots = directions.echelon()
        chosen = np.isin(range(size), pivots)
        if directions.nonzero.sum() > len(pivots):
            change = Rationals.joined([directions, Rationals.identity(size)[~chosen]], 0).transpose()
            ball = ball.map(partial(Form.congruent, g=change[None, None]))
        else:
            ball = ball.map(partial(Form.on_both_sides, on_rows=partial(rows_by_parts, chosen=chosen)))
    raise NotPosed(f"its multiplier is still singular after {_MAX_ROUNDS} integrations by parts")


def rows_by_parts(F: Form, chosen: np.ndarray) -> Form:
    """Write ``v = w'`` with ``w(0) = 0`` in some rows: ``∫ w' y = w(1) y(1) - ∫ w y'``.

    ``w(1)`` becomes a finite variable. That loses nothing, as the pairs ``(w(1), w)`` are dense.
    """
    if not F.R[:, :, chosen].is_zero:
        # What is left is w' J w with a skew J, which takes either sign at high frequencies.
        raise Negative("it has a term of odd order that nothing outweighs")
    rows = chosen[:, None]
    Q2, S, W = (block.where(~rows) - derivative(block.where(rows)) for block in (F.Q2, F.S, F.W))
    P = Rationals.joined([F.P, at_one(F.Q2[:, :, chosen])], 2)
    Q1 = Rationals.joined([F.Q1, at_one(F.S[:, :, chosen]) + at_one(F.W[:, :, chosen])], 2)
    return Form(P, Q1, Q2, F.R - F.jump.where(rows), S, W)


def deflated(ball: FormBall) -> FormBall:
    """Remove k polynomial null vectors. If the result is coercive, the form was positive.

    Each vector n gives a functional: a finite component, which is set to zero, or ``∫ n' R v``, whose square
    is added. By coercivity only the null vector 0 makes all k vanish. So some null vector can be added to
    any v to make them vanish, and that does not change the form.
    """
    null, F = null_vectors(ball), ball.centre
    finite, functions = F.finite, F.functions
    dropped = [pivot for row in null.nonzero if (pivot := row.argmax()) < finite]
    if count := null.shape[0] - len(dropped):
        n = null[len(dropped) :, finite:].reshape(count, -1, functions).transpose(1, 2, 0)[:, None]
        image = product(F.R, n)
        moments = image.along(0, hilbert(n.shape[0], image.shape[0]))
        squares = (moments * n).rearranged(lambda array: array.sum(axis=(0, 1, 2)))
        columns = (image * powers_of_two(-squares.exponents() // 2)).reshape(-1, count)
        ball = ball._replace(
            centre=F._replace(W=F.W + finite_rank_form(columns @ columns.transpose(), 0, functions).W)
        )
    kept = ~np.isin(range(finite), dropped)
    return ball.map(lambda form: form.restricted(kept, np.ones(functions, bool))) if dropped else ball


def null_vectors(ball: FormBall) -> Rationals:
    """Return the common ones of a degree up to that of the kernels, as rows in echelon form."""
    count = max(max(*F.S.shape[:2], *F.W.shape[:2], F.Q2.shape[0]) for F in ball.forms) + 1

    def on_monomials(F: Form) -> Rationals:
        numbers, function = F.images(count)
        return block_matrix(F.P, numbers, F.Q2, function)

    matrix = on_monomials(ball.centre)
    width = matrix.shape[1]
    reduced, rank = flint.nmod_mat(matrix.matrix(), _PRIME).rref()
    if rank == width:
        return Rationals.zeros(0, width)
    # Null vectors end at the last column without a pivot.
    row = end = 0
    for column in range(width):
        if row < rank and reduced[row, column] != 0:
            row += 1
        else:
            end = column + 1
    null = matrix[:, :end].null_space()
    null = null.padded((null.shape[0], width))
    if ball.deviations and null.shape[0]:
        images = [on_monomials(F) @ null.transpose() for F in ball.deviations]
        null = Rationals.joined(images, 0).null_space() @ null
    return null.echelon()[0] if null.shape[0] else null
