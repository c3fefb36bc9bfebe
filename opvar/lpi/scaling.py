"""Scale the rows of the constraints, so that the answer does not depend on the units of the problem."""

from collections.abc import Sequence

import numpy as np

from opvar.lpi.affine import Affine
from opvar.numerics.balancing import balancing_logs


def row_scales(
    operators: Sequence[Affine], symmetric: Sequence[bool], groups: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return powers of two for the rows and the columns of each operator; the same two if it is symmetric."""
    count = int(groups.max()) + 1
    places, sizes, spans = [np.zeros((0, 3), int)], [np.zeros(0)], []
    for operator, same in zip(operators, symmetric, strict=True):
        by_group = np.zeros((groups.max() + 1, sum(operator.range), sum(operator.source)))
        np.maximum.at(by_group, groups, operator.magnitudes(len(groups)))
        rows = count + np.arange(by_group.shape[1])
        columns = rows if same else count + len(rows) + np.arange(by_group.shape[2])
        count += len(rows) + (not same) * len(columns)
        group, row, column = by_group.nonzero()
        places.append(np.column_stack([group, rows[row], columns[column]]))
        sizes.append(by_group[group, row, column])
        spans.append((rows, columns))
    scales = np.exp2(
        np.round(balancing_logs(np.vstack(places), np.concatenate(sizes), count, weak_couplings=True))
    )
    return [(scales[rows], scales[columns]) for rows, columns in spans]


def scaled(operator: Affine, rows: np.ndarray, columns: np.ndarray) -> Affine:
    return Affine.diagonal(rows, operator.range) @ operator @ Affine.diagonal(columns, operator.source)
