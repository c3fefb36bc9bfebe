"""The questions that can be asked of a system."""

from opvar.lpi.budget import DEFAULT_BUDGET, Budget
from pde.pie import Pie
from pde.proofs import gains, lyapunov
from pde.proofs.options import check_work, positive
from pde.proofs.plant import Names
from pde.proofs.results import Bound, Stability
from pde.proofs.subject import Subject
from pde.system import System


def stability(
    system: System | Pie,
    *,
    dual: bool = False,
    decay_rate: bool | float | None = None,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
) -> Stability:
    """Try to prove that any two solutions with the same inputs approach each other exponentially.

    ``decay_rate=True`` finds the highest rate that can be proved, and a number asks for that rate. `dual`
    uses the inequality of the adjoint system. `budget` limits the work, in nominal seconds.

    >>> stability(System("u_t = u_xx + 9*u; u(0, t) = 0; u(1, t) = 0", domain=(0, 1)))
    Certified: exponential stability in the L2 norm of u.
    """
    check_work(budget, solver)
    subject = Subject(system, "stability")
    if decay_rate is True:
        return lyapunov.fastest(subject, bool(dual), Budget(budget), solver)
    rate = None if decay_rate is None or decay_rate is False else positive("decay_rate", decay_rate)
    return lyapunov.prove(subject, bool(dual), rate, Budget(budget), solver)


def hinf_gain(
    plant: System | Pie,
    *,
    inputs: Names = None,
    outputs: Names = None,
    rtol: float = 5e-4,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
) -> Bound:
    """Bound the ratio of the outputs to the inputs in L2 over time, from rest. All count by default."""
    check_work(budget, solver)
    return gains.hinf(
        Subject(plant, "hinf_gain"), inputs, outputs, positive("rtol", rtol, 1), Budget(budget), solver
    )


def h2_norm(
    plant: System | Pie,
    *,
    inputs: Names = None,
    outputs: Names = None,
    rtol: float = 5e-4,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
) -> Bound:
    """Bound the root of the energy of the outputs, summed over a unit impulse in each input."""
    check_work(budget, solver)
    return gains.h2(
        Subject(plant, "h2_norm"), inputs, outputs, positive("rtol", rtol, 1), Budget(budget), solver
    )
