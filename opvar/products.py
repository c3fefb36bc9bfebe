"""Inner products."""

from __future__ import annotations

from typing import Any

from opvar.application import Image, inner_product
from opvar.errors import OpvarError
from opvar.measures import hilbert_schmidt_product
from opvar.operators import Opvar
from opvar.spaces import to_interval


def inner(first: Any, second: Any, *, domain: Any = None) -> Any:
    """Return the inner product, which conjugates its first argument.

    The arguments are functions (formulas or callables, in a list if there are several), tuples ``(z, u)``,
    or two operators for the Hilbert-Schmidt product. The domain is that of an operator's result among them,
    or else (0, 1). Formulas give SymPy.

    >>> inner("x", "x^2")
    1/4
    """
    if isinstance(first, Opvar) and isinstance(second, Opvar):
        return hilbert_schmidt_product(first._blocks, second._blocks)
    if isinstance(first, Opvar) or isinstance(second, Opvar):
        raise OpvarError(
            "an inner product takes two functions or two operators; apply the operator with op(u)"
        )
    if domain is None:
        functions = (v[-1] if isinstance(v, tuple) and v else v for v in (first, second))
        domain = next((u._blocks.P.domain for u in functions if isinstance(u, Image)), (0, 1))
    return inner_product(first, second, to_interval(domain))
