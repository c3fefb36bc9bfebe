"""Programs ``map(X) = offset + columns @ y`` with ``X ⪰ 0`` and free y, brought to standard form."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from opvar.lpi.errors import Unsolved
from opvar.lpi.sdp import Answer, MatrixMap, Sdp, without_equalities
from opvar.lpi.solvers import Solver

# A direction of y that moves the operators less than this is left at zero: using it would cost the digits.
_IDLE = 1e-8
# Shares of the cost along such directions, and of the constant in the equalities, that are more than noise.
_IDLE_COST, _CONSTANT_SHARE = 1e-4, 1e-3
_UNBOUNDED = "the objective is unbounded"


class Optimum(NamedTuple):
    y: np.ndarray
    answer: Answer


class Conic:
    """The equalities with y eliminated."""

    def __init__(self, map: MatrixMap, columns: np.ndarray) -> None:
        left, sizes, right = full_svd(columns)
        rank = int((sizes > _IDLE * sizes.max(initial=0)).sum())
        self.map, self.mixing = map, np.ascontiguousarray(left[:, rank:])
        self.inverse, self.idle = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T, right[rank:]

    def minimize(
        self, cost: np.ndarray, offset: np.ndarray, solver: Solver, gap: float, trace_penalty: float = 0
    ) -> Optimum:
        """Minimize ``cost @ y + trace_penalty trace(X)``; the penalty bounds X where it costs nothing."""
        if np.linalg.norm(self.idle @ cost) > _IDLE_COST * np.linalg.norm(cost):
            raise Unsolved(_UNBOUNDED)
        weights, target = cost @ self.inverse, offset @ self.mixing
        if np.linalg.norm(target) > _CONSTANT_SHARE * np.linalg.norm(offset):
            # Folding in the constant makes the solver's relative gap that of the true objective.
            weights = weights - (weights @ offset) / (target @ target) * (self.mixing @ target)
        matrices = [matrix + trace_penalty * np.eye(len(matrix)) for matrix in self.map.adjoint(weights)]
        sdp = Sdp(self.map, self.mixing, target, matrices, gap)
        answer = solver(sdp) if len(target) else without_equalities(matrices)
        if answer.status == "unbounded":
            raise Unsolved(_UNBOUNDED)
        if not answer.primal or not all(np.isfinite(matrix).all() for matrix in answer.primal):
            raise Unsolved("the solver found no operators that meet the inequalities")
        return Optimum(self.inverse @ (self.map(answer.primal) - offset), answer)


def maximize_margin(
    map: MatrixMap, columns: np.ndarray, identity: np.ndarray, solver: Solver, gap: float
) -> Optimum:
    """Maximize the margin t in ``map(X) + t identity = columns @ y``, with ``trace(X) + t = 1``.

    The last entry of the y returned is t. This program is strictly feasible whether or not the inequalities
    are, which solvers need.
    """
    columns = np.block([[columns, -identity[:, None]], [np.zeros(columns.shape[1]), -1]])
    cost, offset = np.zeros(columns.shape[1]), np.zeros(len(columns))
    cost[-1], offset[-1] = -1, 1
    return Conic(map.with_trace(), columns).minimize(cost, offset, solver, gap)


def full_svd(matrix: np.ndarray, full_matrices: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices)
    except np.linalg.LinAlgError:  # The quick driver fails on some matrices with many equal singular values.
        return scipy.linalg.svd(matrix, full_matrices, lapack_driver="gesvd")
