"""What a design returns."""

from __future__ import annotations

import math

import attrs

from opvar import Opvar
from pde.proofs.results import Bound, Stability
from pde.system import System


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Design(Bound):
    """A `law`, the `closed_loop` that it gives, and the proofs of that loop's norm and `stability`.

    `optimum` is the least norm that any law can give, by a discretization and so not proved. `gain` is the
    law as an operator, from the `sources` to the `targets`. Output feedback has a `controller`. An observer
    has an `estimator`, which is `combined` with the plant, and its closed loop is the system of the errors.
    """

    optimum: float = math.inf
    law: str = ""
    closed_loop: System | None = None
    stability: Stability | None = None
    gain: Opvar | None = None
    sources: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    controller: System | None = None
    estimator: System | None = None
    combined: System | None = None
