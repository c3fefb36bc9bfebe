"""Pair rows with columns, and find which of them are linked."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

Node = TypeVar("Node", bound=Hashable)


def best_matching(weights: np.ndarray) -> list[int] | None:
    """Return each row's column in the heaviest pairing, or None if every pairing holds a ``-inf``."""
    if not weights.size:
        return []
    columns = weights.argmax(axis=1).tolist()
    if len(set(columns)) == len(columns):
        return columns if np.isfinite(weights.max(axis=1)).all() else None
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    try:
        return linear_sum_assignment(-weights)[1].tolist()
    except ValueError:
        return None


def linked_groups(nodes: Sequence[Node], links: Iterable[tuple[Node, Node]]) -> list[list[Node]]:
    """Return the connected components of a graph, each in the order of `nodes`."""
    group = {node: {node} for node in nodes}
    for first, second in links:
        if group[first] is not group[second]:
            joined = group[first] | group[second]
            group.update(dict.fromkeys(joined, joined))
    found: dict[int, list[Node]] = {}
    for node in nodes:
        found.setdefault(id(group[node]), []).append(node)
    return list(found.values())
