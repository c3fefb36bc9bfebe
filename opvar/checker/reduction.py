"""Exact changes of a symmetric form that keep its sign, until it can be coercive.

``T* P A + A* P T`` is compact, so no margin fits under it. After integration by parts it is a form in, say,
``u_x`` and the boundary values, and without its null vectors it can have a margin there.
"""

import flint
import numpy as np

from opvar.checker.errors import Negative, NotPosed
from opvar.checker.forms import Form, block_matrix, finite_rank_form
from opvar.checker.polynomials import at_one, derivative, hilbert, product
from opvar.checker.rationals import Rationals, powers_of_two

# A Mersenne prime of one machine word. Ranks modulo it only tell where to look for null vectors.
_PRIME = 2**61 - 1
# Each round lowers the degree of some rows, so this is past the degree of any kernel that can be checked.
_MAX_ROUNDS = 128


def integrated(F: Form) -> Form:
    """Integrate by parts until the multiplier vanishes identically in no constant direction.

    Functions whose rows are zero are dropped on the way.
    """
    for _ in range(_MAX_ROUNDS):
        used = np.any([block.nonzero.any(axis=(0, 1, 3)) for block in F[2:]], axis=0)
        if not used.all():
            F = F.restricted(np.ones(F.finite, bool), used)
        if not F.functions:
            return F
        directions = F.R.reshape(-1, F.functions).null_space()
        if not directions.shape[0]:
            return F
        directions, pivots = directions.echelon()
        chosen = np.isin(range(F.functions), pivots)
        if directions.nonzero.sum() > len(pivots):
            others = Rationals.identity(F.functions)[~chosen]
            F = F.congruent(Rationals.joined([directions, others], 0).transpose()[None, None])
        else:
            F = F.on_both_sides(lambda form, rows=chosen: _rows_by_parts(form, rows))  # type: ignore[misc]
    raise NotPosed(f"its multiplier is still singular after {_MAX_ROUNDS} integrations by parts")


def _rows_by_parts(F: Form, chosen: np.ndarray) -> Form:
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


def deflated(F: Form) -> Form:
    """Remove the polynomial null vectors. The result holds only where the multiplier is definite.

    Adding a null vector n does not change the form. So a finite component of n can be made zero; and if it
    has none, ``∫ n' R v`` can be, whose square is therefore added.
    """
    null, pivots = _null_vectors(F)
    finite, functions = F.finite, F.functions
    dropped = [pivot for pivot in pivots if pivot < finite]
    if len(dropped) < len(pivots):
        n = null[len(dropped) :, finite:].reshape(len(pivots) - len(dropped), -1, functions)
        n = n.transpose(1, 2, 0)[:, None]
        image = product(F.R, n)
        moments = image.along(0, hilbert(n.shape[0], image.shape[0]))
        squares = (moments * n).rearranged(lambda array: array.sum(axis=(0, 1, 2)))
        columns = (image * powers_of_two(-squares.exponents() // 2)).reshape(-1, n.shape[3])
        F = F._replace(W=F.W + finite_rank_form(columns @ columns.transpose(), 0, functions).W)
    return F.restricted(~np.isin(range(finite), dropped), np.ones(functions, bool)) if dropped else F


def _null_vectors(F: Form) -> tuple[Rationals, list[int]]:
    """Return those of a degree up to that of the kernels, in echelon form, and their pivots."""
    numbers, function = F.images(max(*F.S.shape[:2], *F.W.shape[:2], F.Q2.shape[0]) + 1)
    matrix = block_matrix(F.P, numbers, F.Q2, function)
    width = matrix.shape[1]
    reduced, rank = flint.nmod_mat(matrix.matrix(), _PRIME).rref()
    if rank == width:
        return Rationals.zeros(0, width), []
    # Null vectors end at the last column without a pivot.
    row = end = 0
    for column in range(width):
        if row < rank and reduced[row, column] != 0:
            row += 1
        else:
            end = column + 1
    null = matrix[:, :end].null_space()
    return null.padded((null.shape[0], width)).echelon() if null.shape[0] else (null, [])
